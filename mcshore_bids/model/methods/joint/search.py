"""Choosing each voxel's compartments with a low-order diffusion model."""

from dataclasses import replace

import numpy as np
from scipy.special import chdtri

from mcshore_bids.arrays import Array
from mcshore_bids.model.acquisition import Acquisition
from mcshore_bids.model.basis import B_UNIT
from mcshore_bids.model.calibration import Calibration
from mcshore_bids.model.methods.joint.penalty import TYPICAL_T1_RATIO
from mcshore_bids.model.methods.joint.signal import Compartments
from mcshore_bids.model.methods.joint.solver import GaussNewton, Linearised
from mcshore_bids.model.noise import Samples
from mcshore_bids.model.polarity import Polarity
from mcshore_bids.model.tensor import Tensors

SEARCH_ORDER = 4
#: The share of single-tissue voxels in which a second tissue is tried by chance.
_FALSE_ALARMS = 0.02
#: Two tissues are kept if each has this share of their signal and their T1s this ratio.
_SMALLEST_SHARE, _SMALLEST_T1_RATIO = 0.1, 1.15


class Search:
    """Finds T1 values, free water and the tissue's scale for chunks of voxels.

    Parameters
    ----------
    acquisition, calibration
    order
        That of the later fit. The search uses at most `SEARCH_ORDER`.
    """

    def __init__(self, acquisition: Acquisition, calibration: Calibration, order: int) -> None:
        self.order = min(order, SEARCH_ORDER)
        self.solver = GaussNewton(acquisition, calibration, self.order)
        self._polarity = Polarity(acquisition, calibration.efficiency, signed=calibration.signed)

    def one_tissue(self, samples: Samples, tensors: Tensors, *, bounded: bool = True) -> Linearised:
        """Fit one tissue and free water to each voxel.

        Parameters
        ----------
        samples
        tensors
            Of the same voxels, to start from.
        bounded
            Keep free water from going negative.

        Returns
        -------
        Linearised
        """
        solver = self.solver
        signed, t1 = self._polarity.restore(samples.values)
        voxels = solver.start(tensors.pd, tensors.md * B_UNIT, t1)
        # The start predicts the wrong signs, so the first guess trusts the restored ones.
        voxels = solver.first_guess(voxels, samples.as_signed(signed), bounded=bounded)
        voxels = solver.rescaled(voxels, self.order, samples.noise.sigma)
        return solver.improve(voxels, samples, 1, bounded=bounded).reached

    def needs_second_tissue(self, fitted: Linearised, samples: Samples) -> Array:
        """Test whether T1 varies with direction or with b, or spreads (Rao's score test)."""
        solver, voxels, found, sigma = self.solver, fitted.voxels, fitted.found, samples.noise.sigma
        precision = found.robust(sigma, solver.bands)
        (residual, misfit), weights = found.score(precision), found.information(precision)
        parameters, penalty = solver.parameters(voxels), solver.penalty(voxels, sigma)
        own, in_t1 = len(parameters), fitted.jacobian.columns[0]
        anisotropic = replace(voxels, polynomial=voxels.polynomial * (solver.basis.ell > 0))
        jacobian = fitted.jacobian.extended(
            solver.linearise(anisotropic)[1].columns[0],
            in_t1 * solver.b,
            in_t1 * np.float32(solver.acquisition.inversion_times),
        )
        gradient = jacobian.project(residual)
        gradient[:own] -= penalty.gradient(parameters)
        evidence = penalty.factor(jacobian, weights).whiten(gradient)[own:] ** 2
        variance = np.maximum(misfit / np.maximum(samples.count - own, 1), sigma**2)
        # Fibres beside grey matter show in the first test, so it also counts alone.
        limits = variance * chdtri([[1], [3]], _FALSE_ALARMS / 2)
        return np.asarray((evidence[0] > limits[0]) | (evidence.sum(axis=0) > limits[1]))

    def two_tissues(self, voxels: Compartments, samples: Samples) -> tuple[Compartments, Array]:
        """Split each voxel's tissue in two. Also returns where two distinct tissues result."""
        pair = voxels.with_tissues(2)
        pair.polynomial[:] = voxels.polynomial / 2
        pair.t1 *= TYPICAL_T1_RATIO ** np.array([-0.5, 0.5], np.float32)
        at = self.solver.evaluate(pair, samples)
        for first in (True, False, False):
            at = self.solver.improve(at, samples, 1, first=first).reached
        pair, amplitudes = at.voxels, at.voxels.amplitudes
        distinct = pair.t1.max(axis=1) > _SMALLEST_T1_RATIO * pair.t1.min(axis=1)
        return pair, distinct & (
            amplitudes.min(axis=1) > _SMALLEST_SHARE * np.abs(amplitudes).sum(axis=1)
        )
