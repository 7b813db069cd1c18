"""``mcshore demo``: a small simulated study, taken through both levels."""

import argparse
import logging
import shutil
from dataclasses import replace
from pathlib import Path
from typing import Any

from mcshore_bids.engine.preload import preload_module
from mcshore_bids.errors import InputError
from mcshore_bids.settings import Settings

logger = logging.getLogger(__name__)

#: Enough for a significant voxel, and few enough for two minutes on two cores.
_SUBJECTS = 8
#: In mm. In coarser voxels the correction of motion fails.
_VOXEL_SIZE = 6.0
#: A radius in mm that takes in most of the genu, and enough free water for so few subjects.
_EFFECT_RADIUS, _EFFECT_SIZE = 20.0, 0.25
#: The study's own regions, which need no atlas: balls around these points of MNI space, in mm.
_REGIONS = {
    "Genu": (0, 26, 6),
    "Splenium": (0, -40, 16),
    "Left centrum semiovale": (-26, -14, 34),
    "Right centrum semiovale": (26, -14, 34),
}
_REGION_RADIUS = 16.0
_SPACE = "MNI152NLin2009aSym"


def add_parser(subparsers: Any) -> None:
    """Add the ``demo`` tool.

    Parameters
    ----------
    subparsers
        Those of the ``mcshore`` command.
    """
    summary = "simulate a small study of two groups, run both levels, and name the reports"
    parser = subparsers.add_parser("demo", help=summary, description=summary)
    parser.add_argument(
        "out", type=Path, metavar="OUT", help="a new or empty folder, or that of an earlier demo"
    )
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> int:
    """Simulate the study into ``OUT/bids``, and analyse it into ``OUT/derivatives``.

    Parameters
    ----------
    args
        ``out`` and ``verbose``.

    Returns
    -------
    int
        The exit status.
    """
    preload_module("engine.runner")
    from mcshore_bids.engine import runner

    out = args.out.resolve()
    _simulate(out)
    settings = Settings(bids_dir=out / "bids", output_dir=out / "derivatives", verbose=args.verbose)
    participant = replace(settings, atlases=("tissue",), atlas_labels=_write_regions(out))
    group = replace(settings, analysis_level="group", group_by="group", output_spaces=(_SPACE,))
    status = runner.run(participant) or runner.run(group)
    if status == 0:
        print("The patients have more free water in the genu of the corpus callosum. Open:")
        for report in sorted(settings.output_dir.glob("*.html")):
            print(f"  {report}")
    return status


def _write_regions(out: Path) -> Path:
    import numpy as np

    from mcshore_bids.io.atlases.spaces import SPACES
    from mcshore_bids.io.formats.atomic import write_image, write_text

    path, points = out / "regions.nii.gz", SPACES[_SPACE].points()
    if path.exists():
        return path
    labels, lines = np.zeros(points.shape[:3], np.uint8), ["index\tname\n"]
    for index, (name, centre) in enumerate(_REGIONS.items(), 1):
        labels[np.linalg.norm(points - centre, axis=-1) < _REGION_RADIUS] = index
        lines.append(f"{index}\t{name}\n")
    write_text(out / "regions.tsv", "".join(lines))
    return write_image(path, labels, SPACES[_SPACE].grid)


def _simulate(out: Path) -> None:
    from mcshore_bids.io.formats.atomic import write_text
    from mcshore_bids.simulate.brain import Effect
    from mcshore_bids.simulate.protocol import stock_protocol
    from mcshore_bids.simulate.study import simulate_study

    marker, partial = out / ".mcshore-demo", out / ".partial-bids"
    if out.exists() and not marker.exists() and (not out.is_dir() or any(out.iterdir())):
        raise InputError(out, "it exists and is not an empty folder", "Name a new folder.")
    write_text(marker, "")
    if (out / "bids").exists():
        logger.info("Using the study that was simulated before.")
        return
    shutil.rmtree(partial, ignore_errors=True)
    simulate_study(
        partial,
        stock_protocol(),
        subjects=_SUBJECTS,
        groups=2,
        effect=Effect(radius=_EFFECT_RADIUS, free_water=_EFFECT_SIZE),
        voxel_size=_VOXEL_SIZE,
        motion=True,
        distortion=True,
        eddy=True,
        shading=True,
    )
    partial.rename(out / "bids")
