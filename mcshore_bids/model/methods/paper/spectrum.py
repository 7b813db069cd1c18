"""The T1 spectrum and proton density of the b = 0 volumes, which choose the compartments."""

import logging
from bisect import bisect_left
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import sparse

from mcshore_bids.arrays import Array
from mcshore_bids.errors import ModelError
from mcshore_bids.model.acquisition import Acquisition
from mcshore_bids.model.fit_data import FitData
from mcshore_bids.model.kernel import recovery, t1_grid
from mcshore_bids.model.methods.paper.spijn import JointProblem
from mcshore_bids.model.voxels import Rows

_logger = logging.getLogger(__name__)

#: Myelin water has a shorter T1, in seconds. At diffusion echo times it gives no signal.
_SHORTEST_T1 = 0.2
_LAMBDAS = np.geomspace(1e-3, 10, 17).tolist()
_PAPER_LAMBDA = 1.0


@dataclass(frozen=True)
class Spectrum:
    """Each voxel's amplitudes on a grid of T1 values: the f_b0 of equation 11.

    Attributes
    ----------
    grid : (T1 values,) ndarray
        In seconds.
    atoms : (k,) ndarray
        The places in `grid` that some voxel uses.
    amplitudes : (rows, k) ndarray
        In the scan's working units. They sum to the proton density.
    efficiency : float
        Of the inversion.
    weight : float
        The λ of the joint sparsity penalty.
    """

    grid: Array
    atoms: Array
    amplitudes: Array
    efficiency: float
    weight: float

    @property
    def t1(self) -> Array:
        """The T1 of each atom in use, (k,), in seconds."""
        return np.asarray(self.grid[self.atoms])

    def predict(self, acquisition: Acquisition, rows: Rows) -> Array:
        """Return the signal without diffusion weighting.

        Parameters
        ----------
        acquisition : Acquisition
        rows : slice or ndarray

        Returns
        -------
        (rows, volumes) ndarray
            Signed, in the scan's working units.
        """
        return np.asarray(self.amplitudes[rows] @ recovery(acquisition, self.t1, self.efficiency))

    def maps(self, fw_threshold: float) -> dict[str, Array]:
        """Return the `spectrum_maps`, with free water above a T1 of `fw_threshold` seconds."""
        amplitudes = np.zeros((len(self.amplitudes), len(self.grid)), np.float32)
        amplitudes[:, self.atoms] = self.amplitudes
        return spectrum_maps(amplitudes, self.grid, fw_threshold)


def spectrum_maps(amplitudes: Array, grid: Array, fw_threshold: float) -> dict[str, Array]:
    """Summarise T1 spectra. The proton density is their sum (equation 11).

    Parameters
    ----------
    amplitudes : (rows, T1 values) ndarray
    grid : (T1 values,) ndarray
        In seconds.
    fw_threshold : float
        A longer T1 is free water, in seconds.

    Returns
    -------
    dict of ndarray
        ``pd``, ``fwf`` and ``t1``, each (rows,), and ``t1spectrum``, whose rows sum to 1. ``t1``
        is the mean over the tissue's part of the spectrum, and NaN where that is empty.
    """
    tissue, pd = grid <= fw_threshold, amplitudes.sum(axis=1)
    with np.errstate(invalid="ignore"):
        return {
            "pd": pd,
            "fwf": amplitudes[:, ~tissue].sum(axis=1) / pd,
            "t1": amplitudes[:, tissue] @ grid[tissue] / amplitudes[:, tissue].sum(axis=1),
            "t1spectrum": (amplitudes / pd[:, None]).astype(np.float32),
        }


def find_spectrum(scan: FitData) -> Spectrum:
    """Solve for the b = 0 volumes of all voxels together, by SPIJN.

    Parameters
    ----------
    scan : FitData

    Returns
    -------
    Spectrum

    Raises
    ------
    ModelError
        If those volumes hold no signal.
    """
    unweighted = scan.acquisition.b0_mask
    grid, efficiency = t1_grid(scan.options.t1_points), scan.calibration.efficiency
    signals = scan.workers.gather(lambda rows: scan.signed(rows)[:, unweighted], len(scan))
    dictionary = recovery(scan.acquisition[unweighted], grid, efficiency)
    problem = JointProblem(dictionary, signals, scan.workers)
    weight = scan.options.spectrum_lambda
    if weight is None:
        weight, solution = _without_short_t1(problem, grid)
    else:
        solution = problem.solve(weight)
    amplitudes = problem.amplitudes(solution)
    atoms = np.unique(amplitudes.indices)
    if not atoms.size:
        raise ModelError("the b = 0 volumes hold no signal, so they give no T1 spectrum")
    listed = ", ".join(f"{t1:.2f}" for t1 in grid[atoms])
    _logger.info(f"The b = 0 volumes show compartments with T1 = {listed} s (λ = {weight:.2g}).")
    dense = amplitudes[:, atoms].astype(np.float32).toarray()
    return Spectrum(grid, atoms, dense, efficiency, weight)


def _without_short_t1(problem: JointProblem, grid: Array) -> tuple[float, sparse.csr_array]:
    """Find by bisection the smallest λ that leaves no component under `_SHORTEST_T1`."""
    solve = cache(problem.solve)
    place = bisect_left(
        _LAMBDAS, True, key=lambda weight: bool((grid[solve(weight).indices] >= _SHORTEST_T1).all())
    )
    if place < len(_LAMBDAS):
        return _LAMBDAS[place], solve(_LAMBDAS[place])
    _logger.warning(
        f"No λ up to {_LAMBDAS[-1]:g} clears the T1 spectrum of components under "
        f"{_SHORTEST_T1:g} s, so the paper's λ = {_PAPER_LAMBDA:g} is used. There may be too few "
        "voxels, or the inversion efficiency may be wrong."
    )
    return _PAPER_LAMBDA, solve(_PAPER_LAMBDA)
