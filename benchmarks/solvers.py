"""Speed and memory of the paper's methods: ``python -m benchmarks.solvers``.

All times are processor times on one core, for a simulated brain with the real MUDI table.
"""

import argparse
import re
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.common import cpu_seconds, dipy_seconds, mudi_acquisition, print_table, verdict
from benchmarks.literal import iterate, objective
from mcshore_bids import Acquisition, MCShoreModel
from mcshore_bids.arrays import Array
from mcshore_bids.model.methods import METHODS
from mcshore_bids.model.methods.paper.admm import ADMM
from mcshore_bids.model.methods.paper.estimator import reduced_dictionary
from mcshore_bids.simulate.brain import make_brain

LAMBDA = 1e-2
#: Axial slices through the ventricles, with a twelfth of the voxels.
SLAB = slice(27, 30)
_METHODS = [method for method in METHODS if method != "joint"]


def against_literal(
    acquisition: Acquisition, data: Array, mask: Array, method: str, count: int
) -> tuple[float, float]:
    """Return the seconds a voxel of the literal and the tuned solver, at equal λ and objective.

    The tuned time is that of the whole fitting stage. The literal algorithm gets `count` of the
    same problems ready made, and stops when it reaches the tuned objective, if not before.
    """
    edge, lambda2 = (1, 0.0) if method == "s" else (3, LAMBDA)
    model = MCShoreModel(acquisition, method, lambda1=LAMBDA, lambda2=lambda2)
    tensor = model.fit_tensor(data, mask)
    stages = {"tensor": tensor, "spectrum": model.fit_spectrum(data, mask, tensor=tensor)}
    fit = model.fit(data, mask, **stages)
    tuned = cpu_seconds(lambda: model.fit(data, mask, **stages)) / mask.sum()

    signed = data * np.sign(fit.predict()) * tensor.gain
    zeta, spectrum, literal = fit.zeta, fit.t1_spectrum, 0.0
    for block in _full_blocks(zeta > 0, edge, count):
        t1 = fit.t1_grid[spectrum[block].any(axis=(0, 1, 2))]
        efficiency = tensor.calibration.efficiency
        dictionary = reduced_dictionary(acquisition, 6, zeta[block].max(), t1, efficiency)
        literal += _literal_seconds(dictionary, signed[block].reshape(edge**3, -1), lambda2)
    return literal / (count * edge**3), tuned


def _full_blocks(fitted: Array, edge: int, count: int) -> list[tuple[slice, ...]]:
    corners = np.argwhere(fitted[::edge, ::edge, ::edge]) * edge
    blocks = [tuple(slice(start, start + edge) for start in corner) for corner in corners]
    full = [block for block in blocks if fitted[block].sum() == edge**3]
    return [full[place] for place in np.random.default_rng(0).permutation(len(full))[:count]]


def _literal_seconds(dictionary: Array, signals: Array, lambda2: float) -> float:
    signals, lambdas = signals.astype(float), np.array([[LAMBDA, lambda2]])
    found = ADMM(dictionary).solve(signals[None], lambdas, fused=lambda2 > 0)[0][0]
    goal = objective(dictionary, signals, found, LAMBDA, lambda2)
    seconds, start = 0.0, time.process_time()
    for coefficients in iterate(dictionary, signals, LAMBDA, lambda2):
        seconds += time.process_time() - start
        if objective(dictionary, signals, coefficients, LAMBDA, lambda2) <= goal:
            break
        start = time.process_time()
    return seconds


def whole_method(folder: Path, method: str, slices: slice) -> tuple[int, float, float]:
    """Fit some axial slices and make all maps. Return the voxels, seconds and peak gigabytes.

    The peak is that of the process, which must be a new one.
    """
    data, mask = np.load(folder / "data.npy"), np.load(folder / "mask.npy")
    model, inside = MCShoreModel(mudi_acquisition(), method), np.zeros_like(mask)
    inside[..., slices] = mask[..., slices]
    # Numba compiles or loads its loops on first use.
    model.fit(data[30:32, 40:42, 27:29])
    seconds = cpu_seconds(lambda: sum(1 for _ in model.fit(data, inside).maps()))
    # Unlike getrusage, this does not count the parent's memory.
    peak = re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())
    return int(inside.sum()), seconds, int(peak[1]) * 1024 / 1e9 if peak else np.nan


def print_ratios(acquisition: Acquisition, data: Array, mask: Array) -> None:
    """Print the ratios to the literal algorithm."""
    rows, slab = [], (data[:, :, SLAB], mask[:, :, SLAB])
    for method, count, target in (("s", 60, 30), ("wl", 2, 300)):
        literal, tuned = against_literal(acquisition, *slab, method, count)
        ratio = literal / tuned
        rows.append(
            [method, 1e3 * literal, 1e3 * tuned, round(ratio), target, verdict(ratio >= target)]
        )
    print_table([f"λ = {LAMBDA}", "Literal, ms a voxel", "Tuned", "Ratio", "Target", ""], rows)


def print_brain(acquisition: Acquisition, data: Array, mask: Array, whole: list[str]) -> None:
    """Print each method's time for the brain, and the ratio of ``s`` to DIPY.

    The methods in `whole` fit it all, and the time of the others is projected from `SLAB`.
    """
    rows, rates = [], {}
    pool = ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1)
    with TemporaryDirectory() as name, pool:
        np.save(Path(name, "data.npy"), data)
        np.save(Path(name, "mask.npy"), mask)
        for method in _METHODS:
            slices = slice(None) if method in whole else SLAB
            voxels, seconds, size = pool.submit(whole_method, Path(name), method, slices).result()
            rates[method] = rate = seconds / voxels
            total = rate * mask.sum()
            met = total <= 600 and size <= 2.5
            memory = size if method in whole else ""
            rows.append([method, voxels, 1e3 * rate, total, memory, verdict(met)])
    brain = f"Seconds for {mask.sum()}"
    print_table(["Method", "Voxels fitted", "ms a voxel", brain, "GB", "10 minutes, 2.5 GB"], rows)
    ours, theirs = rates["s"], dipy_seconds(acquisition, data[mask][::100])
    print_table(
        ["DIPY's ShoreModel, ms a voxel", "The whole of s", "Ratio", "Target", ""],
        [[1e3 * theirs, 1e3 * ours, theirs / ours, 1.5, verdict(theirs >= 1.5 * ours)]],
    )


def main() -> None:
    """Print the tables."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--whole",
        nargs="*",
        choices=_METHODS,
        default=["s", "l", "wl"],
        help="methods that fit the whole brain; the others fit three slices of it",
    )
    whole = parser.parse_args().whole
    acquisition, brain = mudi_acquisition(), make_brain()
    data = brain.scan(acquisition).data
    with threadpool_limits(1):
        print_ratios(acquisition, data, brain.mask)
        print_brain(acquisition, data, brain.mask, whole)


if __name__ == "__main__":
    main()
