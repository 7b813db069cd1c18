"""The bias of free water in white and grey matter, on every phantom and from SNR 10 to 60.

Run as ``python -m benchmarks.phantoms``.
"""

from collections.abc import Iterator

import numpy as np

from benchmarks.common import mudi_acquisition, print_table, verdict
from benchmarks.head import make_head
from benchmarks.phantom import KINDS, make_phantom
from benchmarks.scoring import summarise, trial
from mcshore_bids import Acquisition, MCShoreModel
from mcshore_bids.arrays import Array
from mcshore_bids.simulate.brain import make_brain

SNRS = (10, 15, 30, 60)


def errors(acquisition: Acquisition, snr: float) -> Iterator[tuple[str, Array, Array, Array]]:
    """Yield each phantom's name, its errors of free water, and its white and grey matter."""
    model, head = MCShoreModel(acquisition), make_head(3.0, (15, 27))
    found = model.fit(head.scan(acquisition, snr), head.mask).fw_fraction[head.mask]
    yield "stick-like head", found - head.fw_fraction, head.white, head.grey

    brain = make_brain(3.0, shape=(50, 62, 3))
    truth, mask = brain.truth(acquisition), brain.mask
    error = model.fit(brain.scan(acquisition, snr=snr).data, mask).fw_fraction - truth["fwf"]
    yield "mcshore simulate", error[mask], truth["wm"][mask] > 0.8, truth["gm"][mask] > 0.8

    phantom = make_phantom(14, seed=400)
    fit, voxels = trial(phantom, acquisition, snr=snr, efficiency=0.92)
    kind = np.array(KINDS)[phantom.kind.ravel()]
    error = (fit.fw_fraction - phantom.fw_fraction).ravel()
    name = f"Gaussian pools (RTOP error {summarise(voxels)['RTOP %']:.1f}%)"
    yield name, error, np.isin(kind, KINDS[:2]), kind == KINDS[2]


def main() -> None:
    """Print each phantom's mean absolute error and its median errors, and then the targets."""
    acquisition = mudi_acquisition()
    rows = [
        [name, snr, np.nanmean(np.abs(error)), *(np.nanmedian(error[where]) for where in tissues)]
        for snr in SNRS
        for name, error, *tissues in errors(acquisition, snr)
    ]
    print_table(["", "SNR", "FW error", "bias WM", "GM"], sorted(rows))
    sticks = [row for row in rows if row[0] == "stick-like head"]
    targets = [
        ("stick-like WM, SNR 15 to 60", max(abs(row[3]) for row in sticks if row[1] > 10), 0.006),
        ("any phantom, SNR 10", np.abs([row[3:] for row in rows if row[1] == 10]).max(), 0.015),
    ]
    rows = [[name, value, f"≤ {top}", verdict(value <= top)] for name, value, top in targets]
    print_table(["worst bias", "measured", "target", ""], rows)


if __name__ == "__main__":
    main()
