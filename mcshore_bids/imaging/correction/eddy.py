"""Eddy currents: a shift along the phase-encoding axis that is linear in the gradient.

Each axis of the gradient causes a field that is a quadratic polynomial in space. The 30
coefficients are shared by all volumes, so the shift is zero at b = 0, and a volume at the signal
null gets its shift from the others.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from mcshore_bids.arrays import Array
from mcshore_bids.imaging.correction.rigid import HEAD_RADIUS
from mcshore_bids.imaging.correction.sampling import Sampler
from mcshore_bids.imaging.correction.trajectory import regress_steps
from mcshore_bids.model.acquisition import Acquisition

#: The pairs of homogeneous coordinates whose products are the terms. The constant is the last.
_ROWS, _COLUMNS = np.triu_indices(4)
#: Usual sizes of the terms, in mm at `HEAD_RADIUS` and b = 1000 s/mm². They hold back what the
#: directions or the field of view leave open.
_USUAL = np.array([0.1, 0.5, 2.0])[(_ROWS == 3).astype(int) + (_COLUMNS == 3)]


@dataclass(frozen=True)
class EddyCurrents:
    """The model, and an estimate of its coefficients.

    Attributes
    ----------
    gradients : (volumes, 3)
        In the scanner's frame, with length 1 at b = 1000 s/mm².
    coefficients : (3, 10)
        In mm, for each axis of the gradient and each term.
    frame : (4, 4)
        From scanner coordinates to those of the polynomial.
    """

    gradients: Array
    coefficients: Array
    frame: Array

    @classmethod
    def none(cls, acquisition: Acquisition, centre: Array) -> Self:
        """Return a model that shifts nothing yet, about the `centre` (3,) of the poses."""
        frame = np.diag([*[1 / HEAD_RADIUS] * 3, 1])
        frame[:3, 3] = -centre / HEAD_RADIUS
        gradients = np.sqrt(acquisition.bvals / 1000)[:, None] * acquisition.bvecs
        return cls(gradients, np.zeros((3, len(_USUAL))), frame)

    @property
    def forms(self) -> Array:
        """Each volume's shift as a quadratic form (volumes, 4, 4) of scanner coordinates."""
        upper = np.zeros((len(self.gradients), 4, 4))
        upper[:, _ROWS, _COLUMNS] = self.gradients @ self.coefficients
        return np.asarray(self.frame.T @ (upper + upper.mT) @ self.frame / 2)

    def terms(self, sampler: Sampler) -> Array:
        """Return the terms (9, n) other than the constant, at the sampler's points."""
        points = self.frame[:, :3] @ sampler.points + self.frame[:, 3:]
        return np.asarray((points[_ROWS] * points[_COLUMNS])[:-1], np.float32)

    def reshaped(self, steps: Array, information: Array, coupling: Array) -> Self:
        """Update the terms that no motion of the head can imitate.

        Parameters
        ----------
        steps : (volumes, 9)
            The change of those terms that each volume asks for, in mm.
        information : (volumes, 9, 9)
            The inverse covariance of each step.
        coupling : (volumes, volumes)
            How much of each volume's misplacement shows in the step of every other.

        Returns
        -------
        EddyCurrents
        """
        seen, size = coupling @ self.gradients, self.coefficients[:, :-1].size
        prior = np.tile(_USUAL[:-1] ** -2, 3)
        normal = np.einsum("va,vij,vb->aibj", seen, information, seen).reshape(size, size)
        pull = np.einsum("va,vij,vj->ai", seen, information, steps).ravel()
        pull -= prior * self.coefficients[:, :-1].ravel()
        change = np.linalg.solve(normal + np.diag(prior), pull).reshape(3, -1)
        return replace(self, coefficients=self.coefficients + np.pad(change, [(0, 0), (0, 1)]))

    def shifted(self, shifts: Array, variances: Array, groups: Array) -> tuple[Self, Array]:
        """Take over the part of the head's apparent shift that follows the gradient.

        One image cannot tell the constant term from motion. Their courses in time differ.

        Parameters
        ----------
        shifts, variances : (volumes,)
            The head's place along the phase-encoding axis in mm, and its variance.
        groups : (volumes,)
            Labels of the sets of volumes whose places can be compared.

        Returns
        -------
        currents : EddyCurrents
        taken : (volumes,)
            What has moved from `shifts` into the model, in mm.
        """
        coefficients, before = self.coefficients.copy(), self.coefficients[:, -1]
        total = shifts + self.gradients @ before
        coefficients[:, -1] = regress_steps(total, variances, self.gradients, groups, _USUAL[-1])
        taken = self.gradients @ (coefficients[:, -1] - before)
        return replace(self, coefficients=coefficients), taken
