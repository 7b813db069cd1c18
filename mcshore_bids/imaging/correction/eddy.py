"""The eddy-current model: a shift along the phase-encoding axis that is linear in the gradient.

With g = √(b / 1000 s/mm²) times the b-vector, the shift at a position r is

    q(r) = Σ_a Σ_t g_a · c_at · φ_t(r)

where a runs over the three gradient axes, and φ_t over the ten monomials of degree 2 or less.
FSL's eddy has the same model (Andersson and Sotiropoulos, 2016), with its quadratic first level
and linear second level. All volumes share the 30 coefficients c, so the shift is zero at b = 0,
and is known even for a volume at the inversion null.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from mcshore_bids.arrays import Array
from mcshore_bids.imaging.correction.rigid import HEAD_RADIUS
from mcshore_bids.imaging.correction.sampling import Sampler
from mcshore_bids.imaging.correction.trajectory import regress_steps
from mcshore_bids.model.acquisition import Acquisition

#: Monomial t is the product of homogeneous coordinates _ROWS[t] and _COLUMNS[t]. The last is 1.
_ROWS, _COLUMNS = np.triu_indices(4)
#: The prior standard deviations of the quadratic, linear and constant coefficients, in mm. They
#: regularise what the gradient directions or the field of view leave undetermined.
_PRIOR_SD = np.array([0.1, 0.5, 2.0])[(_ROWS == 3).astype(int) + (_COLUMNS == 3)]


@dataclass(frozen=True)
class EddyCurrents:
    """The model with an estimate of its coefficients.

    Attributes
    ----------
    gradients : (volumes, 3)
        g, in the scanner's frame.
    coefficients : (3, 10)
        c, in mm.
    frame : (4, 4)
        From scanner coordinates to r, which is centred and in units of `HEAD_RADIUS`.
    """

    gradients: Array
    coefficients: Array
    frame: Array

    @classmethod
    def none(cls, acquisition: Acquisition, centre: Array) -> Self:
        """Return the model with all coefficients zero, and with r = 0 at `centre` (3,)."""
        frame = np.diag([*[1 / HEAD_RADIUS] * 3, 1])
        frame[:3, 3] = -centre / HEAD_RADIUS
        gradients = np.sqrt(acquisition.bvals / 1000)[:, None] * acquisition.bvecs
        return cls(gradients, np.zeros((3, len(_PRIOR_SD))), frame)

    @property
    def forms(self) -> Array:
        """Each volume's shift as a quadratic form (volumes, 4, 4), as in `Warps.eddy`."""
        upper = np.zeros((len(self.gradients), 4, 4))
        upper[:, _ROWS, _COLUMNS] = self.gradients @ self.coefficients
        return np.asarray(self.frame.T @ (upper + upper.mT) @ self.frame / 2)

    def terms(self, sampler: Sampler) -> Array:
        """Return the nine non-constant monomials (9, n) at the sampler's points."""
        points = self.frame[:, :3] @ sampler.points + self.frame[:, 3:]
        return np.asarray((points[_ROWS] * points[_COLUMNS])[:-1], np.float32)

    def fit_deformation(self, updates: Array, precisions: Array, coupling: Array) -> Self:
        """Update the non-constant coefficients, by generalised least squares with their prior.

        The model is ``updates = coupling @ gradients @ change + error``.

        Parameters
        ----------
        updates : (volumes, 9)
            Each volume's own estimate of the change in its polynomial, in mm.
        precisions : (volumes, 9, 9)
            The inverse covariance of each update.
        coupling : (volumes, volumes)
            From `Comparison.coupling`.
        """
        design, size = coupling @ self.gradients, self.coefficients[:, :-1].size
        prior = np.tile(_PRIOR_SD[:-1] ** -2, 3)
        normal = np.einsum("va,vij,vb->aibj", design, precisions, design).reshape(size, size)
        right_side = np.einsum("va,vij,vj->ai", design, precisions, updates).ravel()
        right_side -= prior * self.coefficients[:, :-1].ravel()
        change = np.linalg.solve(normal + np.diag(prior), right_side).reshape(3, -1)
        return replace(self, coefficients=self.coefficients + np.pad(change, [(0, 0), (0, 1)]))

    def fit_translation(self, shifts: Array, variances: Array, groups: Array) -> tuple[Self, Array]:
        """Update the constant coefficients from the head's apparent translation.

        In one image a constant shift looks like motion. Over the series they differ: the shift
        by eddy currents follows the gradient, whereas the head follows a random walk.

        Parameters
        ----------
        shifts, variances : (volumes,)
            The head's translation along the phase-encoding axis in mm, and its variance.
        groups : (volumes,)
            From `contrast_groups`. Translations are comparable only within a group.

        Returns
        -------
        currents : EddyCurrents
            The updated model.
        transferred : (volumes,)
            The part of `shifts` that the model now explains, to be subtracted from the poses.
        """
        coefficients, before = self.coefficients.copy(), self.coefficients[:, -1]
        total = shifts + self.gradients @ before
        coefficients[:, -1] = regress_steps(total, variances, self.gradients, groups, _PRIOR_SD[-1])
        transferred = self.gradients @ (coefficients[:, -1] - before)
        return replace(self, coefficients=coefficients), transferred
