"""The first stage of ``joint``: choosing one tissue or two for each voxel, at low radial order."""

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
#: The significance level of the test for a second tissue.
_ALPHA = 0.02
#: Two tissues are kept if each has at least this fraction of their joint signal, and their T1s
#: differ by at least this ratio. Otherwise the data cannot tell them from one.
_MIN_FRACTION, _MIN_T1_RATIO = 0.1, 1.15


class Search:
    """Finds the T1 values, the free water and the tissue's diffusivity for chunks of voxels.

    `order` is the radial order of the later fit. The search uses at most `SEARCH_ORDER`.
    """

    def __init__(self, acquisition: Acquisition, calibration: Calibration, order: int) -> None:
        self.order = min(order, SEARCH_ORDER)
        self.solver = GaussNewton(acquisition, calibration, self.order)
        self._polarity = Polarity(acquisition, calibration.efficiency, signed=calibration.signed)

    def one_tissue(self, samples: Samples, tensors: Tensors, *, bounded: bool = True) -> Linearised:
        """Fit one tissue and free water, starting from the voxels' `tensors`.

        With `bounded`, free water cannot go negative.
        """
        solver = self.solver
        signed, t1 = self._polarity.restore(samples.values)
        voxels = solver.start(tensors.pd, tensors.md * B_UNIT, t1)
        # The start may predict the wrong signs, so the first step fits the restored ones.
        voxels = solver.first_guess(voxels, samples.as_signed(signed), bounded=bounded)
        voxels = solver.rescaled(voxels, self.order, samples.noise.sigma)
        return solver.improve(voxels, samples, 1, bounded=bounded).model

    def needs_second_tissue(self, fitted: Linearised, samples: Samples) -> Array:
        """Mark the voxels in which one T1 does not explain the data, by Rao's score test.

        Three parameters are added to the fit of one tissue: its anisotropic part has another T1,
        T1 changes with b, and T1 is a distribution. No refit is needed to test whether they are 0.
        """
        solver, voxels, sigma = self.solver, fitted.voxels, samples.noise.sigma
        weights = fitted.residuals.robust(sigma, solver.bands)
        residual, rss = fitted.residuals.score(weights)
        parameters, penalty = solver.parameters(voxels), solver.penalty(voxels, sigma)
        count, in_log_t1 = len(parameters), fitted.jacobian.columns[0]
        anisotropic = replace(voxels, polynomial=voxels.polynomial * (solver.basis.ell > 0))
        jacobian = fitted.jacobian.extended(
            solver.linearise(anisotropic)[1].columns[0],
            in_log_t1 * solver.b,
            in_log_t1 * np.float32(solver.acquisition.recovery_times),
        )
        gradient = jacobian.project(residual)
        gradient[:count] -= penalty.gradient(parameters)
        factor = penalty.factor(jacobian, fitted.residuals.information(weights))
        # Under the null hypothesis these are three independent χ² variables, times the variance.
        scores = factor.whiten(gradient)[count:] ** 2
        variance = np.maximum(rss / np.maximum(samples.count - count, samples.count / 2), sigma**2)
        # Fibres beside grey matter show in the first, so it is tested alone too. Each gets α/2.
        limits = variance * chdtri([[1], [3]], _ALPHA / 2)
        return np.asarray((scores[0] > limits[0]) | (scores.sum(axis=0) > limits[1]))

    def two_tissues(self, voxels: Compartments, samples: Samples) -> tuple[Compartments, Array]:
        """Split each voxel's tissue in two and refit. Also mark where the two stay distinct."""
        pair = voxels.with_tissues(2)
        pair.polynomial[:] = voxels.polynomial / 2
        pair.t1 *= TYPICAL_T1_RATIO ** np.array([-0.5, 0.5], np.float32)
        model = self.solver.evaluate(pair, samples)
        for first in (True, False, False):
            model = self.solver.improve(model, samples, 1, first=first).model
        pair, amplitudes = model.voxels, model.voxels.amplitudes
        different = pair.t1.max(axis=1) > _MIN_T1_RATIO * pair.t1.min(axis=1)
        present = amplitudes.min(axis=1) > _MIN_FRACTION * np.abs(amplitudes).sum(axis=1)
        return pair, different & present
