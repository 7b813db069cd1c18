"""What the protocol does to the indices: a missing shell, and few directions.

Run as ``python -m benchmarks.protocols``.
"""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import nibabel as nib
import numpy as np

from benchmarks import memento, real_scan
from benchmarks.common import data_folder, mudi_acquisition, print_table, verdict
from benchmarks.head import make_head
from mcshore_bids import Acquisition, MCShoreModel
from mcshore_bids.arrays import Array
from mcshore_bids.model.identifiability import supported_order
from mcshore_bids.model.methods import SHORE

_WHOLE_HEADS = {
    "Toshiba, 12 directions": "bids-real/sub-wholebrain/dwi/sub-wholebrain_acq-straight_dwi",
    "Prisma, 20 directions": "bids-real-pair/sub-prisma/dwi/sub-prisma_dir-AP_dwi",
}


def without_high_shells(
    acquisition: Acquisition, signals: Array, highest: float, regions: dict[str, Array]
) -> Iterator[list]:
    """Yield the % by which RTOP, and the indices limited to b = `highest`, change by region."""
    kept = acquisition.bvals < 1.1 * highest
    fits = [MCShoreModel(acquisition[v]).fit(signals[:, v]) for v in (slice(None), kept)]
    signal = "total" if acquisition.inversion_times is None else "iew"
    whole, cut = (
        np.array([part.rtop(), *(index(highest) for index in (part.rtop, part.rtap, part.rtpp))])
        for part in (getattr(fit, signal) for fit in fits)
    )
    for name, where in regions.items():
        yield [name, highest, *100 * (np.nanmedian((cut / whole)[:, where], axis=1) - 1)]


def held_out(acquisition: Acquisition, signals: Array, folds: list[Array]) -> list[float]:
    """Compare radial order 6 with the order that the gradients alone determine.

    Each fold marks the volumes to fit. Returns that lower order, the ratio of the two MSEs on the
    other weighted volumes, and the median GFA and noise at each order.
    """
    errors, found = np.zeros(2), np.zeros((2, 2))
    for fitted in folds:
        lower = supported_order(acquisition[fitted], 6)
        left_out = ~fitted & ~acquisition.b0_mask
        tensor = MCShoreModel(acquisition[fitted]).fit_tensor(signals[:, fitted])
        for row, method in enumerate((SHORE, replace(SHORE, has_prior=False))):
            model = MCShoreModel(acquisition[fitted])
            model.method = method
            fit = model.fit(signals[:, fitted], tensor=tensor)
            residuals = np.abs(fit.predict(acquisition[left_out])) - signals[:, left_out]
            errors[row] += np.nanmean(residuals**2)
            found[row] = np.nanmedian(fit.total.gfa()), fit.metadata["NoiseSigma"]
    return [lower, errors[0] / errors[1], *found[:, 0], found[0, 1]]


def main() -> None:
    """Print both tables, with the targets of the first."""
    folder, head, mudi = data_folder(), make_head(), mudi_acquisition()
    bvals, bvecs, signals, _ = real_scan.load(folder)
    two_shells = Acquisition(bvals, bvecs)
    fa = MCShoreModel(two_shells).fit_tensor(signals).fa
    tissues = {"simulated WM": head.white, "simulated GM": head.grey}
    simulated = [*without_high_shells(mudi, head.scan(mudi)[head.mask], 2000, tissues)]
    real = [
        *without_high_shells(two_shells, signals, 1000, {"real WM": fa > 0.35, "real GM": fa < 0.2})
    ]
    parts = [memento.load(folder, "shells", part) for part in ("provided", "unprovided")]
    for part, highest in zip(parts, (2000, 3000), strict=True):
        real += without_high_shells(*part, highest, {"MEMENTO, five voxels": slice(None)})
    header = ["", "cut to b", "RTOP %", "band-limited RTOP %", "RTAP %", "RTPP %", "target"]
    rows = [[*row, f"≤ 1.5, {verdict(abs(row[3]) <= 1.5)}"] for row in simulated]
    print_table(header, rows + [[*row, f"≤ 4, {verdict(abs(row[3]) <= 4)}"] for row in real])

    rows, rng, white = [], np.random.default_rng(0), signals[fa > 0.35]
    for count in (12, 18, 30, 60):
        chosen = rng.choice(np.flatnonzero(~two_shells.b0_mask), count, replace=False)
        fold = two_shells.b0_mask | np.isin(np.arange(len(bvals)), chosen)
        rows.append([f"two shells, WM, {count} directions", *held_out(two_shells, white, [fold])])
    for name, stem in _WHOLE_HEADS.items():
        acquisition, bright = _bright_voxels(folder / stem)
        folds = [np.arange(len(acquisition)) != volume for volume in (2, 5, 8, 11)]
        rows.append([name, *held_out(acquisition, bright, folds)])
    header = ["", "lower order", "held-out MSE, order 6 over it", "GFA, order 6", "lower", "noise"]
    print_table(header, rows)


def _bright_voxels(stem: Path) -> tuple[Acquisition, Array]:
    """Return a scan's table, and every tenth voxel of those that are bright when weighted."""
    data = nib.load(f"{stem}.nii.gz").get_fdata(dtype=np.float32)
    acquisition = Acquisition(np.loadtxt(f"{stem}.bval"), np.loadtxt(f"{stem}.bvec").T)
    weighted = data[..., ~acquisition.b0_mask].mean(axis=-1)
    return acquisition, data[weighted > 0.6 * np.percentile(weighted, 95)][::10]


if __name__ == "__main__":
    main()
