"""Draw ``demo-maps.png``, beside this file, from the first subject in ``OUT/derivatives``.

Simulate ``OUT/bids`` with ``--voxel-size 4``, fit it, and run ``python demo_maps.py OUT``.
"""

import argparse
from pathlib import Path

import numpy as np
from PIL import Image

from mcshore_bids.io.derivatives.record import read_records
from mcshore_bids.reports.drawings import map_tiles_of, odf_glyphs
from mcshore_bids.reports.mosaic import draw_mosaic
from mcshore_bids.reports.outputs import Outputs
from mcshore_bids.reports.style import render

MODEL = "mcshore"
PARAMS = ["t1", "fwf", "rtop", "gfa", "msd"]


def main() -> None:
    """Stack one slice of the main maps on the ODF glyphs."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("out", type=Path, metavar="OUT", help="the study's folder")
    outputs = Outputs(read_records(parser.parse_args().out / "derivatives")[0])
    tiles = map_tiles_of(outputs, MODEL, PARAMS)
    parts = [
        render(lambda: draw_mosaic(outputs.slicer, tiles, columns=4)),
        render(lambda: odf_glyphs(outputs, MODEL)),
    ]
    picture = Image.fromarray(np.vstack(parts))
    picture.save(Path(__file__).with_name("demo-maps.png"), optimize=True)


if __name__ == "__main__":
    main()
