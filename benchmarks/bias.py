"""``joint`` and ``s`` on a head of dispersed sticks: bias, scanner faults, lesions, an infant.

Run as ``python -m benchmarks.bias``.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from benchmarks.common import mudi_acquisition, print_table, verdict
from benchmarks.head import IDEAL, Effects, Head, make_head
from mcshore_bids import Acquisition, MCShoreModel
from mcshore_bids.arrays import Array

SNRS = (15, 30, 60)
TOGETHER = Effects(uneven_noise=True, dropouts=True, transfer=True, drift=True)
EFFECTS = {
    "uneven noise": Effects(uneven_noise=True),
    "four coils": Effects(coils=4),
    "dropouts": Effects(dropouts=True),
    "spikes": Effects(spikes=True),
    "transfer": Effects(transfer=True),
    "uneven inversion and drift": Effects(uneven_inversion=True, drift=True),
    "blood": Effects(blood=True),
    "uneven noise, dropouts, transfer and drift": TOGETHER,
}
#: Each turns a share of the tissue into free water, and scales the properties of the rest.
LESIONS = {
    "free water alone": {"water": 0.15},
    "with loss of axons": {"water": 0.15, "sticks": 0.4, "outer_radial": 1.3, "t1": 1.3},
    "oedema": {"water": 0.3, "sticks": 0.7, "outer_radial": 1.8, "outer_axial": 1.2, "t1": 1.5},
}
#: Few neurites, much room between them, and a long T1.
INFANT = {"sticks": 0.4, "outer_radial": 1.6, "outer_axial": 1.2, "t1": 1.7}
_CENTRES = [
    (side * x, y, 24) for side in (-1, 1) for x, y in ((24, 26), (28, -2), (30, -24), (30, -46))
]


@dataclass(frozen=True)
class Outcome:
    """A fit in the head's voxels. `error` is that of free water, and `msd` a relative error."""

    fraction: Array
    error: Array
    covered: Array
    msd: Array
    rtop: Array


def examine(
    head: Head,
    acquisition: Acquisition,
    snr: float = 30,
    effects: Effects = IDEAL,
    method: str = "joint",
) -> Outcome:
    """Scan the head and fit it. The estimator is given the table, the data and the mask."""
    mask = head.mask
    fit = MCShoreModel(acquisition, method).fit(head.scan(acquisition, snr, effects), mask)
    fraction = np.nan_to_num(fit.fw_fraction[mask])
    error = fraction - head.fw_fraction
    margin = 2 * fit.fw_fraction_se[mask] if method == "joint" else np.nan
    msd = fit.iew.msd()[mask] / head.msd(acquisition.tau) - 1
    return Outcome(fraction, error, np.abs(error) <= margin, msd, fit.iew.rtop()[mask])


def changes(head: Head, plain: Outcome, other: Outcome) -> list[float]:
    """Return how far the medians move: free water in white and grey matter, then RTOP in %."""
    tissues = head.white, head.grey
    water = [np.median(other.fraction[w]) - np.median(plain.fraction[w]) for w in tissues]
    ratios = [np.nanmedian(other.rtop[w]) / np.nanmedian(plain.rtop[w]) for w in tissues]
    return [*water, *(100 * (ratio - 1) for ratio in ratios)]


def lesions(head: Head) -> Array:
    """Return the white matter within eight balls of 1 cm."""
    return np.any([head.near(centre, 10) for centre in _CENTRES], axis=0) & head.white


def main() -> None:
    """Print the errors by SNR, by effect and by lesion, and then the targets."""
    head, acquisition = make_head(), mudi_acquisition()
    ours, paper = (
        {snr: examine(head, acquisition, snr, method=method) for snr in SNRS}
        for method in ("joint", "s")
    )
    infant = head.changed(slice(None), **INFANT)
    cases = {
        **{f"joint, SNR {snr}": found for snr, found in ours.items()},
        **{f"s, SNR {snr}": found for snr, found in paper.items()},
        "joint, infant, SNR 30": examine(infant, acquisition),
    }
    header = ["", "FW error", "FW bias WM", "GM", "MSD bias % WM", "GM", "2 SE cover %"]
    print_table(header, [[name, *_summary(head, found)] for name, found in cases.items()])

    moved = {
        k: changes(head, ours[30], examine(head, acquisition, 30, e)) for k, e in EFFECTS.items()
    }
    print_table(["added", "FW WM", "GM", "RTOP % WM", "GM"], [[k, *v] for k, v in moved.items()])
    planted = list(_planted(head, acquisition, ours[30]))
    print_table(["lesion", "rise planted", "found", "MSD bias %"], planted)

    error = {snr: np.abs(found.error).mean() for snr, found in ours.items()}
    together = np.abs(moved[list(EFFECTS)[-1]])
    targets = [
        ("FW bias in WM", max(abs(np.median(f.error[head.white])) for f in ours.values()), 0.006),
        ("MSD bias in WM, %", abs(100 * np.nanmedian(ours[30].msd[head.white])), 4),
        ("FW error at SNR 30", error[30], 0.02),
        ("FW error over that of s", max(error[n] / np.abs(paper[n].error).mean() for n in SNRS), 1),
        ("change in FW under four effects", together[:2].max(), 0.005),
        ("change in RTOP under them, %", together[2:].max(), 3),
        ("error of a lesion's rise, %", max(100 * abs(r[2] / r[1] - 1) for r in planted), 10),
    ]
    rows = [[name, value, f"≤ {top}", verdict(value <= top)] for name, value, top in targets]
    print_table(["worst case", "measured", "target", ""], rows)


def _summary(head: Head, found: Outcome) -> list[float]:
    tissues = head.white, head.grey
    return [
        np.abs(found.error).mean(),
        *(np.median(found.error[where]) for where in tissues),
        *(100 * np.nanmedian(found.msd[where]) for where in tissues),
        100 * found.covered.mean() or np.nan,
    ]


def _planted(head: Head, acquisition: Acquisition, healthy: Outcome) -> Iterator[list]:
    where = lesions(head)
    for name, damage in LESIONS.items():
        found = examine(head.changed(where, **damage), acquisition)
        rise = np.median(found.fraction[where]) - np.median(healthy.fraction[where])
        yield [name, damage["water"], rise, 100 * np.nanmedian(found.msd[where])]


if __name__ == "__main__":
    main()
