"""``joint`` and ``s`` with more noise, fewer volumes, other protocols and a broken model.

Run as ``python -m benchmarks.robustness``.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from benchmarks.common import mudi_acquisition, print_table
from benchmarks.phantom import make_phantom
from benchmarks.scoring import summarise, trial
from mcshore_bids import MCShoreModel
from mcshore_bids.model.kernel import FW_DIFFUSIVITY
from mcshore_bids.simulate.brain import make_brain
from mcshore_bids.simulate.protocol import zebra_protocol

EFFICIENCY = 0.92
_FOR_S = ("FW error", "MSE")


def main() -> None:
    """Print one row a case."""
    phantom, rows = make_phantom(14, seed=400), []
    usual = {"phantom": phantom, "acquisition": mudi_acquisition(), "efficiency": EFFICIENCY}
    for name, changes in _cases(usual):
        joint, paper = (summarise(trial(method=m, **usual | changes)[1]) for m in ("joint", "s"))
        del joint["FW in CSF"]
        rows.append([name, *joint.values(), *(paper[key] for key in _FOR_S)])
    print_table(["case", *joint, *(f"s: {key}" for key in _FOR_S)], rows)
    _print_brain()


def _print_brain() -> None:
    """Print signed errors on the simulated brain, whose fibres hold a nearly stick-like pool."""
    acquisition, brain, rows = mudi_acquisition(), make_brain(4.0, shape=(36, 44, 4)), []
    truth, data = brain.truth(acquisition), brain.scan(acquisition).data
    for method in ("joint", "s"):
        fit = MCShoreModel(acquisition, method).fit(data, brain.mask)
        maps = {"msd": fit.iew.msd(), "rtop": fit.iew.rtop(), "t1": fit.t1}
        for tissue in ("wm", "gm"):
            inside = brain.mask & (truth[tissue] > 0.8)
            ratios = [np.nanmedian(found[inside] / truth[k][inside]) for k, found in maps.items()]
            shift = np.nanmedian((fit.fw_fraction - truth["fwf"])[inside])
            rows.append([method, tissue.upper(), shift, *(100 * (ratio - 1) for ratio in ratios)])
    print_table(["method", "tissue", "FW bias", "MSD bias %", "RTOP bias %", "T1 bias %"], rows)


def _cases(usual: dict[str, Any]) -> Iterator[tuple[str, dict[str, Any]]]:
    phantom, mudi = usual["phantom"], usual["acquisition"]
    for snr in (10, 20, 30, 50, 100):
        yield f"SNR {snr}", {"snr": snr}
    yield "three echoes", {"acquisition": mudi_acquisition(all_echoes=True)}
    yield "no CSF in the mask", {"phantom": make_phantom(14, csf=False, seed=400)}

    # Every second or fourth volume of each shell, in the order of the inversion times.
    ordered = np.lexsort([mudi.inversion_times, mudi.bvals])
    for name, step in [("half", 2), ("a quarter", 4)]:
        yield f"{name} of the volumes", {"acquisition": mudi[np.sort(ordered[::step])]}
    for name, times, shells in [
        ("4 TIs, same directions, 3 shells", 4, [(0, 3), (1000, 20), (2000, 30), (3000, 30)]),
        ("6 TIs, same directions, 2 shells", 6, [(0, 3), (1000, 20), (2500, 30)]),
    ]:
        yield name, {"acquisition": zebra_protocol(inversions=times, repeats=times, shells=shells)}

    for factor in (0.8, 1.2):
        signal = phantom.signal(mudi, EFFICIENCY, fw_diffusivity=factor * FW_DIFFUSIVITY)
        yield f"free-water diffusivity × {factor}", {"signal": signal}
    yield (
        "T1 spread of 25% in each pool",
        {"signal": phantom.signal(mudi, EFFICIENCY, t1_spread=0.25)},
    )
    for place in (0, 14):
        time = np.unique(mudi.inversion_times)[place]
        gain = np.where(mudi.inversion_times == time, 1.2, 1)
        yield f"TI {time:.2f} s scaled by 1.2", {"signal": phantom.signal(mudi, EFFICIENCY) * gain}
    yield "Watson-dispersed sticks", {"phantom": phantom.with_sticks()}


if __name__ == "__main__":
    main()
