"""Scans whose slices each have their own inversion time: accuracy, checks, time and memory.

Run as ``python -m benchmarks.shuffled [accuracy] [cost]``. ``cost`` simulates a brain of MUDI's
size twice, and runs the whole app on it.
"""

import sys
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from nibabel.affines import apply_affine

from benchmarks.common import print_table, verdict
from benchmarks.usage import measure
from mcshore_bids import MCShoreModel
from mcshore_bids.arrays import Array
from mcshore_bids.imaging.correction.motion import correct_motion
from mcshore_bids.imaging.correction.rigid import displacement
from mcshore_bids.imaging.series import Series
from mcshore_bids.model.fit import MCShoreFit
from mcshore_bids.model.slice_groups import SliceGroupModel
from mcshore_bids.model.slice_scheme import SliceScheme
from mcshore_bids.model.slices import SliceTable
from mcshore_bids.parallel import Workers
from mcshore_bids.simulate.brain import Brain, make_brain
from mcshore_bids.simulate.motion import random_motion
from mcshore_bids.simulate.protocol import zebra_protocol
from mcshore_bids.simulate.shuffled import scan_slices, slice_protocol

#: A slab of 24 slices, read two at a time, which a shift of 2 or 3 splits into as many groups.
_VOXEL_SIZE, _SHAPE, _MULTIBAND = 3.0, (56, 68, 24), 2
_EDGE_SLICES = 3
#: Shifts and repeats. In the last case each group of slices has its own third of the directions.
_CASES = ((1, 4), (2, 4), (3, 12), (0, 4), (3, 4))


def sorted_scan(brain: Brain, shift: int, repeats: int, poses: Array | None) -> Series:
    """Simulate and sort a scan in which each direction occurs at `repeats` inversion times."""
    scheme, slices = SliceScheme(multiband=_MULTIBAND, shift=shift), brain.grid.shape[2]
    by_slice = slice_protocol(
        zebra_protocol(inversions=scheme.count(slices), repeats=repeats), scheme, slices
    )
    table = SliceTable.sorting(by_slice)
    data = table.sort(scan_slices(brain, by_slice, motion=poses))
    return Series(data, brain.grid, table.acquisitions[0], slices=table)


def fit_series(series: Series, mask: Array) -> MCShoreFit:
    """Fit a sorted series as the app does."""
    table = series.slice_groups
    model = SliceGroupModel(table) if table else MCShoreModel(series.acquisition)
    return model.fit(series.data, mask, tensor=model.fit_tensor(series.data, mask))


def stripes(errors: Array, where: Array, groups: Array) -> float:
    """Return the range of the groups' median errors. For one group, odd and even slices count."""
    groups = groups if np.ptp(groups) else np.arange(len(groups)) % 2
    # With a group for every few slices, the first and the second half of the groups are compared.
    groups = groups if groups.max() < 4 else 2 * groups // (groups.max() + 1)
    return float(np.ptp([np.nanmedian(errors[where & (groups == g)]) for g in np.unique(groups)]))


def accuracy_row(brain: Brain, shift: int, repeats: int) -> list[object]:
    """Compare a still and a moving head with the truth."""
    mask = brain.mask.copy()
    mask[..., :_EDGE_SLICES] = mask[..., -_EDGE_SLICES:] = False
    still = sorted_scan(brain, shift, repeats, None)
    fit, truth = fit_series(still, mask), brain.truth(still.acquisition)
    white, groups = mask & (truth["wm"] > 0.95), still.slices.groups
    t1 = fit.t1 / truth["t1"] - 1
    worst = max(
        abs(np.median(t1[..., z][white[..., z]])) for z in np.flatnonzero(white.any((0, 1)))
    )
    relative = [t1, fit.iew.msd() / truth["msd"] - 1, fit.iew.fa() / truth["fa"] - 1]
    error = np.nanmean(np.abs(fit.fw_fraction - truth["fwf"])[mask])

    poses = random_motion(len(still.acquisition), translation=2, rotation=2, seed=shift)
    moved, found = correct_motion(
        sorted_scan(brain, shift, repeats, poses), brain.mask, "motion", Workers()
    )
    # The corrected series lies in a pose of its own.
    offsets = np.linalg.inv(poses) @ found
    pose, points = offsets.mean(axis=0), apply_affine(brain.grid.affine, np.argwhere(mask))
    posed = replace(brain, grid=replace(brain.grid, affine=pose @ brain.grid.affine))
    errors = fit_series(moved, mask).fw_fraction - posed.truth(still.acquisition)["fwf"]
    ratio = np.nanmean(np.abs(errors[mask & posed.mask])) / error
    return [
        shift,
        f"{groups.max() + 1}{'' if still.slices.shares_gradients else ', own directions'}",
        100 * worst,
        100 * max(stripes(each, white, groups) for each in relative),
        stripes(fit.fw_fraction - truth["fwf"], mask, groups),
        error,
        np.median(displacement(offsets @ np.linalg.inv(pose), points)),
        ratio,
        verdict(worst <= 0.03 and ratio <= 1.4),
    ]


def accuracy() -> None:
    """Print the errors for a scan that can be sorted, and for some that cannot."""
    with np.errstate(invalid="ignore", divide="ignore"):
        brain = make_brain(_VOXEL_SIZE, shape=_SHAPE, scalp=True, subject_seed=1)
        header = ["shift", "groups", "worst slice's WM T1, %", "stripes in T1, MSD or FA, %"]
        header += ["in FW", "FW error", "moving: pose error, mm", "FW error over still", "3; 1.4"]
        print_table(header, (accuracy_row(brain, *case) for case in _CASES))


def cost() -> None:
    """Print the time and the memory of whole jobs, over those of the sorted scan."""
    schemes = {"sorted": [], **{f"shift {n}": [f"--slice-shift={n}"] for n in (1, 2)}}
    rows = []
    for name, scheme in schemes.items():
        with TemporaryDirectory() as folder:
            bids, faults = Path(folder, "bids"), ["--motion", "--scalp", "--eddy", "--distortion"]
            scheme = [*scheme, *["--multiband-factor=2"] * bool(scheme)]
            measure("mcshore", "simulate", bids, *faults, *scheme)
            command = ["mcshore-bids", bids, Path(folder, "out"), "participant", "--nprocs=2"]
            usage = measure(*command, "--skip-bids-validation")
            rows.append([name, usage.seconds, usage.peak_mb / 1000])
    for row in rows:
        ratios = np.divide(row[1:3], rows[0][1:3])
        row += [*ratios, verdict(ratios.max() <= 1.5)]
    print_table(["scan", "seconds", "GB", "time over sorted", "memory over sorted", "1.5"], rows)


if __name__ == "__main__":
    for part in sys.argv[1:] or ["accuracy"]:
        {"accuracy": accuracy, "cost": cost}[part]()
