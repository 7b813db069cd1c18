"""Distortion, eddy currents and motion together: on a real pair of scans and on simulated heads.

    python -m benchmarks.correction [pair] [simulated] [size]

``pair`` compares with PyHySCO if its command ``pyhysco`` is on the PATH (``pip install pyhysco``).
"""

import json
import resource
import shutil
import subprocess
import sys
import time
from dataclasses import replace
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import nibabel as nib
import numpy as np
import pandas as pd

from benchmarks.common import data_folder, mudi_acquisition, print_table, verdict
from benchmarks.motion import WORKERS, apart
from mcshore_bids.arrays import Array
from mcshore_bids.imaging.correction.combined import correct_series
from mcshore_bids.imaging.correction.motion import correct_motion
from mcshore_bids.imaging.correction.resampling import resample
from mcshore_bids.imaging.correction.rigid import to_poses
from mcshore_bids.imaging.correction.warps import Warps
from mcshore_bids.imaging.mask import brain_mask
from mcshore_bids.imaging.series import Series
from mcshore_bids.io.bids import raw
from mcshore_bids.io.bids.discovery import find_sources
from mcshore_bids.io.bids.encoding import read_encodings
from mcshore_bids.io.bids.reading import Overrides, load_series
from mcshore_bids.io.formats import atomic, store
from mcshore_bids.simulate.artefacts import Artefacts
from mcshore_bids.simulate.brain import make_brain
from mcshore_bids.simulate.motion import random_motion

ALL = Artefacts(distortion=True, eddy=True, shading=True, seed=5)
#: Of the reversed image, in seconds. The series has 1.43 and 1.61.
REVERSED_TI = 1.5
#: Inversion times at which white or grey matter is nulled, in seconds.
NULL = (0.5, 1.0)


def pair() -> None:
    """Correlate the FA maps that the BIDS App gives for one head phase-encoded both ways."""
    bids = data_folder() / "bids-real-pair"
    with TemporaryDirectory() as name:
        folder = Path(name)
        rigid = _score(bids, folder / "rigid", "--preproc", "motion")
        whole = _score(bids, folder / "whole")
        lean = _score(_with_unweighted_only(bids, folder / "lean"), folder / "lean-out")
        rows = [
            ("motion alone", *rigid, "", ""),
            ("default steps", *whole, "0.93, 0.4", verdict(whole[0] >= 0.93 and whole[1] < 0.4)),
            ("given only the other's b = 0", *lean, "0.91", verdict(lean[0] >= 0.91)),
        ]
        for steps in (["motion"], ["eddy", "motion"]) if shutil.which("pyhysco") else ():
            rival = _with_pyhysco(bids, folder / f"rival-{steps[0]}", steps)
            score = _score(rival, folder / f"{rival.name}-out", "--preproc", "none")[0]
            label = f"PyHySCO's field, with our {' and '.join(steps)}"
            rows.append((label, score, "", "below ours", verdict(score < lean[0])))
    print_table(("the real pair", "FA correlation", "mean FD (mm)", "limits", "target"), rows)


def simulated() -> None:
    """Find where each voxel went, in heads of 3.5 mm on the MUDI table."""
    count, rows = len(mudi_acquisition()), []
    for name, artefacts, poses, snr, limit in [
        ("motion, eddy currents, distortion", ALL, random_motion(count, seed=11), 30, 0.3),
        ("the same along i", replace(ALL, direction="i", seed=6), random_motion(count), 15, 0.3),
        ("still, without distortion", Artefacts(), None, 30, 0.1),
    ]:
        series, reverse = _scan(3.5, artefacts, poses, snr)
        errors = _errors(_correct(series, reverse, artefacts), series, artefacts, poses)
        rows.append((name, snr, *errors, limit, verdict(max(errors[:2]) < limit)))
    header = ("median error (mm)", "at the null", "95th percentile")
    print_table(("head", "SNR", *header, "limit", "target"), rows)


def size() -> None:
    """Correct a brain of MUDI's size, in a process of its own and from a file as the stage does."""
    poses = random_motion(len(mudi_acquisition()), seed=14)
    with TemporaryDirectory() as folder:
        path = Path(folder, "scan.joblib")
        apart(partial(_save_scan, path, poses))
        (_, rigid, _), (warps, seconds, peak) = (
            apart(partial(_correct_file, path, everything)) for everything in (False, True)
        )
        errors = _errors(warps, store.load(path)[0], ALL, poses)
    rows = [
        ("median error (mm)", errors[0], 0.3, verdict(errors[0] < 0.3)),
        ("at the null", errors[1], 0.3, verdict(errors[1] < 0.3)),
        ("processor time (s)", seconds, "", ""),
        ("over that of motion alone", seconds / rigid, 2, verdict(seconds <= 2 * rigid)),
        ("peak memory (GB)", peak, 2.5, verdict(peak <= 2.5)),
    ]
    print_table((f"{len(poses)} volumes, 2.5 mm", "value", "limit", "target"), rows)


def _score(bids: Path, out: Path, *options: str) -> tuple[float, float]:
    """Return the correlation of FA within both masks, and the larger mean FD."""
    quick = ["--atlases", "none", "--skip-bids-validation", "--nprocs", "1", *options]
    subprocess.run(
        ["mcshore-bids", bids, out, "participant", *quick], check=True, capture_output=True
    )
    fa, masks = (
        np.array([nib.load(path).get_fdata() for path in sorted(out.rglob(f"*{ending}.nii.gz"))])
        for ending in ("param-fa_dwimap", "desc-brain_mask")
    )
    both = (masks > 0).all(axis=0) & np.isfinite(fa).all(axis=0)
    tables = [pd.read_table(path) for path in out.rglob("*confounds*.tsv")]
    displacement = max((table["framewise_displacement"].mean() for table in tables), default=0)
    return np.corrcoef(fa[:, both])[0, 1], displacement


def _with_unweighted_only(bids: Path, root: Path) -> Path:
    """Copy the pair, and name each direction's b = 0 volume as the other's field map."""
    shutil.copytree(bids, root, copy_function=shutil.copyfile)
    for folder in (root, *(path for path in root.rglob("*") if path.is_dir())):
        folder.chmod(0o755)
    images = sorted(root.rglob("*_dwi.nii.gz"))
    (folder := images[0].parents[1] / "fmap").mkdir()
    for image, other in zip(images, images[::-1], strict=True):
        stem = image.name.removesuffix("_dwi.nii.gz")
        nib.save(nib.load(image).slicer[..., 0], folder / f"{stem}_epi.nii.gz")
        sidecar = json.loads(image.with_name(f"{stem}_dwi.json").read_text())
        atomic.write_json(
            folder / f"{stem}_epi.json", sidecar | {"IntendedFor": f"dwi/{other.name}"}
        )
    return root


def _with_pyhysco(bids: Path, root: Path, steps: list[str]) -> Path:
    """Write the pair with PyHySCO's field in place of ours, in the same single resampling."""
    raw.write_dataset(root, "PyHySCO")
    found = []
    for source in find_sources(bids, "prisma"):
        series, encodings = load_series(source, Overrides()), read_encodings(source.scans)
        mask = brain_mask(series.data, series.acquisition, series.grid.affine)
        aligned = correct_series(series, mask, encodings, WORKERS, steps=steps)
        image = np.nan_to_num(aligned.series.data[..., 0])
        atomic.write_image(root / f"{encodings[0].direction}.nii.gz", image, series.grid)
        found.append((source, series, mask, aligned.warps))
    command = ["pyhysco", "j.nii.gz", "j-.nii.gz", "2", "--output_dir", "./found"]
    subprocess.run(command, cwd=root, check=True, capture_output=True)
    # It gives the first image's shift in mm, between the voxels.
    shifts = nib.load(root / "found-EstFieldMap.nii.gz").get_fdata()
    for source, series, mask, warps in found:
        mm_per_hz = abs(warps.voxels_per_hz[0]) * np.linalg.norm(series.grid.affine[:3, 1])
        field = (shifts[:, 1:] + shifts[:, :-1]) / 2 / mm_per_hz
        corrected = resample(series, replace(warps, field=field), mask, WORKERS)
        raw.write_series(root / "sub-prisma" / "dwi" / f"{source.name}_dwi", corrected)
    return root


def _scan(
    voxel_size: float, artefacts: Artefacts, poses: Array | None, snr: float = 30
) -> tuple[Series, Series]:
    """Return a series, and one reversed b = 0 image with its own inversion time and pose."""
    acquisition = mudi_acquisition()
    brain = make_brain(voxel_size, scalp=True, subject_seed=21)
    scan = partial(brain.scan, snr=snr, workers=WORKERS)
    volume = acquisition[acquisition.b0_mask][:1].replace(inversion_times=REVERSED_TI)
    pose = None if poses is None else to_poses(np.array([[1.5, 1, -1, 1, 0.5, -1]]), np.zeros(3))
    return (
        scan(acquisition, motion=poses, artefacts=artefacts),
        scan(volume, motion=pose, artefacts=artefacts.reversed(), seed=1),
    )


def _correct(
    series: Series, reverse: Series, artefacts: Artefacts, mask: Array | None = None
) -> Warps:
    if mask is None:
        mask = brain_mask(series.data, series.acquisition, series.grid.affine)
    encodings = [artefacts.encoding(series.grid)] * len(series.acquisition)
    opposite = reverse, artefacts.reversed().encoding(series.grid)
    return correct_series(series, mask, encodings, WORKERS, reverse=opposite).warps


def _errors(
    warps: Warps, series: Series, artefacts: Artefacts, poses: Array | None
) -> tuple[float, float, float]:
    """Return quantiles of the distance in mm between where a brain voxel is and where it is sought.

    If the head moved, a shift of all voxels in all volumes along the phase encoding is no error:
    motion between the two scans in that direction cannot be told from a constant field.
    """
    grid, acquisition = series.grid, series.acquisition
    voxels = np.argwhere(make_brain(grid.affine[0, 0], subject_seed=21).mask)[::20].T
    axis, offsets = artefacts.encoding(grid).axis, []
    for volume, gradient in enumerate(np.sqrt(acquisition.bvals)[:, None] * acquisition.bvecs):
        pose = np.eye(4) if poses is None else poses[volume]
        truth = (pose @ grid.affine)[:3, :3] @ voxels + (pose @ grid.affine)[:3, 3:]
        truth[axis] += artefacts.shift(truth, pose, gradient)
        sought = grid.affine[:3, :3] @ warps.locate(volume)[0][:, *voxels] + grid.affine[:3, 3:]
        offsets.append(sought - truth)
    offsets = np.array(offsets)
    if poses is not None:
        offsets[:, axis] -= np.median(offsets[:, axis])
    errors, times = np.linalg.norm(offsets, axis=1), acquisition.inversion_times
    nulled = (times > NULL[0]) & (times < NULL[1])
    return np.median(errors), np.median(errors[nulled]), np.quantile(errors, 0.95)


def _save_scan(path: Path, poses: Array) -> None:
    series, reverse = _scan(2.5, ALL, poses)
    store.save(
        (series, reverse, brain_mask(series.data, series.acquisition, series.grid.affine)), path
    )


def _correct_file(path: Path, everything: bool) -> tuple[Warps | None, float, float]:
    series, reverse, mask = store.load(path)
    start, warps = time.process_time(), None
    if everything:
        warps = _correct(series, reverse, ALL, mask)
    else:
        correct_motion(series, mask, "motion", WORKERS)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    return warps, time.process_time() - start, peak


def main() -> None:
    """Run the parts that the command line names."""
    parts = {part.__name__: part for part in (pair, simulated, size)}
    for name in sys.argv[1:] or parts:
        parts[name]()


if __name__ == "__main__":
    main()
