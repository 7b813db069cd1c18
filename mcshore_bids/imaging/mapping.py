"""The result of a registration. Points are rows of world coordinates: RAS+, in mm."""

from dataclasses import dataclass

import numpy as np
from nibabel.affines import apply_affine

from mcshore_bids.arrays import Array
from mcshore_bids.imaging.volume import Volume

#: A registration whose score (a Pearson correlation) is lower draws a warning. Tuned on our test
#: heads: correct registrations reach 0.8, and a head stored back to front reaches 0.6.
MIN_SCORE = 0.68


@dataclass(frozen=True)
class Registration:
    """The map between a scan and a template, both ways.

    Attributes
    ----------
    linear : (4, 4) ndarray
        The affine part of the map from the scan to the template.
    forward, backward : Volume
        The nonlinear part, which follows the affine one, and its inverse. Both are displacements
        in mm on a grid in the template's space.
    score : float
        Correlation of the scan with the warped template, away from the brain's surface.
    overlap : float
        The fraction of the template's brain that lies in the scan's field of view.
    """

    linear: Array
    forward: Volume
    backward: Volume
    score: float
    overlap: float

    @classmethod
    def affine(cls, linear: Array) -> "Registration":
        """Return a map that is known, and has no nonlinear part."""
        zero = Volume(np.zeros((1, 1, 1, 3), np.float32), np.eye(4))
        return cls(linear, zero, zero, 1.0, 1.0)

    @property
    def is_poor(self) -> bool:
        """Whether the score is too low to trust the regions."""
        return self.score < MIN_SCORE

    def to_template(self, points: Array) -> Array:
        """Map points (..., 3) of the scan to the template."""
        aligned = apply_affine(self.linear, points)
        return np.asarray(aligned + self.forward.sample(aligned))

    def to_scan(self, points: Array) -> Array:
        """Map points (..., 3) of the template to the scan."""
        aligned = points + self.backward.sample(points)
        return np.asarray(apply_affine(np.linalg.inv(self.linear), aligned))
