"""Accuracy, speed and memory of motion correction, on simulated brains with a scalp.

    python -m benchmarks.motion [accuracy] [comparison] [size] [slabs] [echoes]

Without a name it runs the first four. ``echoes`` is ``size`` with all 1344 volumes of MUDI. An
error is the root-mean-square distance by which a volume's brain voxels are misplaced.
"""

import resource
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from nibabel.affines import apply_affine, from_matvec

from benchmarks.common import data_folder, mudi_acquisition, print_table, verdict
from mcshore_bids import Acquisition
from mcshore_bids.arrays import Array
from mcshore_bids.imaging.correction.model_based import estimate_motion_and_eddy
from mcshore_bids.imaging.correction.motion import correct_motion, why_unalignable
from mcshore_bids.imaging.correction.rigid import (
    MIN_SLICES,
    about_median,
    displacement,
    to_poses,
)
from mcshore_bids.imaging.mask import brain_mask
from mcshore_bids.imaging.series import Grid, Series
from mcshore_bids.io.bids.discovery import find_sources
from mcshore_bids.io.bids.encoding import read_encodings
from mcshore_bids.io.bids.reading import Overrides, load_series
from mcshore_bids.io.formats import store
from mcshore_bids.parallel import Workers
from mcshore_bids.simulate.brain import make_brain
from mcshore_bids.simulate.motion import random_motion
from mcshore_bids.simulate.protocol import zebra_protocol

WORKERS = Workers(2)
#: Slabs of one height start this many slices apart, and those of the next height between them.
SLAB_STEP = 5
HEADER = ("median error (mm)", "95th percentile", "largest")


def accuracy() -> None:
    """Recover several kinds of motion on the MUDI protocol, at 3.5 mm."""
    acquisition = mudi_acquisition()
    count, rows = len(acquisition), []
    for name, poses, snr, limits in [
        ("drift and jerks", random_motion(count, seed=11), 30, (0.3, 1)),
        ("drift and jerks", random_motion(count, seed=12), 15, (0.3, 1)),
        ("a new pose in every volume", _restless(count), 30, (0.3, 1)),
        ("none", None, 30, (0.1, 0.2)),
    ]:
        series, mask = _scan(acquisition, 3.5, poses, snr)
        error = _errors(_correct(series, mask, "motion")[0], poses, series, mask)
        met = verdict(error[0] < limits[0] and error[1] < limits[1])
        rows.append((name, snr, *error, "{} and {}".format(*limits), met))
    print_table(("motion", "SNR", *HEADER, "limits", "target"), rows)


def comparison() -> None:
    """Run both methods on one scan, kept small for the sake of ``motion-mi``."""
    acquisition = zebra_protocol(inversions=8)
    poses = random_motion(len(acquisition), seed=13)
    series, mask = _scan(acquisition, 4.5, poses)
    _correct(series, mask, "motion")  # compiles
    results = {}
    for method in ("motion", "motion-mi"):
        found, seconds = _correct(series, mask, method)
        results[method] = (seconds, *_errors(found, poses, series, mask))
    print_table(
        ("128 volumes, 4.5 mm", "processor time (s)", *HEADER),
        [(method, *result) for method, result in results.items()],
    )
    speed, *errors = np.divide(results["motion-mi"], results["motion"])
    rows = [
        ("processor time", speed, 10, verdict(speed >= 10)),
        ("median error", errors[0], 1, verdict(errors[0] >= 1)),
        ("95th percentile", errors[1], 1, verdict(errors[1] >= 1)),
    ]
    print_table(("motion-mi over motion", "ratio", "at least", "target"), rows)


def size(all_echoes: bool = False) -> None:
    """Correct a brain of MUDI's size in a process of its own, from a file as the stage does."""
    acquisition = mudi_acquisition(all_echoes)
    poses = random_motion(len(acquisition), seed=14)
    with TemporaryDirectory() as folder:
        path = Path(folder, "scan.joblib")
        apart(partial(_save_scan, path, acquisition, poses))
        found, processor, wall, gigabytes = apart(partial(_correct_file, path))
        error = _errors(found, poses, *store.load(path))
    seconds, limit = (300, 6) if all_echoes else (100, 2.5)
    rows = [
        (HEADER[0], error[0], 0.3, verdict(error[0] < 0.3)),
        (HEADER[1], error[1], 1, verdict(error[1] < 1)),
        ("processor time (s)", processor, 2 * seconds, verdict(processor < 2 * seconds)),
        ("wall time on two threads (s)", wall, seconds, verdict(wall < seconds)),
        ("peak memory (GB)", gigabytes, limit, verdict(gigabytes < limit)),
    ]
    print_table((f"{len(acquisition)} volumes, 2.5 mm", "value", "limit", "target"), rows)


def slabs() -> None:
    """Correct slabs of every height of the real heads, each with its b-vectors and noise redrawn.

    A slab fails if any volume ends more than a voxel from where the whole head puts it.
    """
    rng, rows = np.random.default_rng(0), []
    for dataset, subject in (("bids-real", "wholebrain"), ("bids-real-pair", "prisma")):
        for source in find_sources(data_folder() / dataset, subject):
            whole, axis = load_series(source, Overrides()), read_encodings(source.scans)[0].axis
            count, errors = whole.grid.shape[2], []
            reference = {model: _estimate(whole, model)[0] for model in (None, axis)}
            for height in range(MIN_SLICES, count):
                for lowest in range(height % SLAB_STEP, count - height + 1, SLAB_STEP):
                    slab, model = _slab(whole, lowest, height, rng), (None, axis)[len(errors) % 2]
                    poses, mask = _estimate(slab, model)
                    if not why_unalignable(slab, mask):
                        errors.append(_errors(poses, reference[model], slab, mask)[2])
            failed = np.sum(np.array(errors) > np.cbrt(abs(np.linalg.det(whole.grid.affine))))
            figures = np.quantile(errors, [0.5, 0.95, 1])
            rows.append((source.name, len(errors), failed, *figures, verdict(not failed)))
    print_table(("worst volume of each slab", "slabs", "failed", *HEADER, "target"), rows)


def _slab(whole: Series, lowest: int, height: int, rng: np.random.Generator) -> Series:
    data = whole.data[:, :, lowest : lowest + height]
    data = data * rng.normal(1, 0.01, data.shape).astype(np.float32)
    grid = Grid(data.shape[:3], whole.grid.affine @ from_matvec(np.eye(3), [0, 0, lowest]))
    bvecs = whole.acquisition.bvecs.round(rng.integers(2, 7))
    return Series(data, grid, whole.acquisition.replace(bvecs=bvecs))


def _estimate(series: Series, axis: int | None) -> tuple[Array, Array]:
    """Return the poses, with eddy currents modelled along `axis` if there is one, and the mask."""
    mask = brain_mask(series.data, series.acquisition, series.grid.affine)
    return estimate_motion_and_eddy(series, mask, axis, Workers())[0], mask


def _restless(count: int) -> Array:
    """Draw each pose by itself, within 4 mm and 3 degrees, so that time tells nothing."""
    limits = np.repeat([4, 50 * np.radians(3)], 3) / np.sqrt(3)
    return to_poses(np.random.default_rng(0).uniform(-1, 1, (count, 6)) * limits, np.zeros(3))


def _scan(
    acquisition: Acquisition, voxel_size: float, poses: Array | None, snr: float = 30
) -> tuple[Series, Array]:
    brain = make_brain(voxel_size, scalp=True, subject_seed=21)
    series = brain.scan(acquisition, snr=snr, motion=poses, workers=WORKERS)
    return series, brain_mask(series.data, acquisition, series.grid.affine)


def _correct(series: Series, mask: Array, method: str) -> tuple[Array, float]:
    start = time.process_time()
    result = correct_motion(series, mask, method, WORKERS)
    assert result is not None
    return result[1], time.process_time() - start


def _errors(found: Array, truth: Array | None, series: Series, mask: Array) -> Array:
    """Return the figures of `HEADER`. A pose that all volumes share is no error."""
    left = about_median(found if truth is None else np.linalg.inv(truth) @ found, np.zeros(3))
    error = displacement(left, apply_affine(series.grid.affine, np.argwhere(mask)))
    return np.quantile(error, [0.5, 0.95, 1])


def _save_scan(path: Path, acquisition: Acquisition, poses: Array) -> None:
    store.save(_scan(acquisition, 2.5, poses), path)


def _correct_file(path: Path) -> tuple[Array, float, float, float]:
    start = time.perf_counter()
    poses, processor = _correct(*store.load(path), "motion")
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    return poses, processor, time.perf_counter() - start, peak


def apart(function: Callable[[], tuple | None]) -> tuple:
    """Call a function in a fresh process, so that its peak memory is its own."""
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(function).result()


def main() -> None:
    """Run the parts that the command line names."""
    parts = {part.__name__: part for part in (accuracy, comparison, size, slabs)}
    for name in sys.argv[1:] or parts:
        (parts | {"echoes": partial(size, all_echoes=True)})[name]()


if __name__ == "__main__":
    main()
