"""The result of a registration. Points are rows of world coordinates: RAS+, in mm."""

from dataclasses import dataclass

import numpy as np
from nibabel.affines import apply_affine

from mcshore_bids.arrays import Array
from mcshore_bids.imaging.volume import Volume

#: A registration that scores less is poor. Good ones reach 0.8, and a head back to front 0.6.
LEAST_SCORE = 0.68


@dataclass(frozen=True)
class Registration:
    """The map between a scan and a template, both ways.

    Attributes
    ----------
    linear : (4, 4) ndarray
        Takes points of the scan close to their place in the template.
    forward, backward : Volume
        Displacements in mm, on a grid in the template: the rest of the way, and its inverse.
    score : float
        Correlation of the scan with the warped template, inside the rim of the scan's brain.
    overlap : float
        The share of the template's brain that lies in the scan's field of view.
    """

    linear: Array
    forward: Volume
    backward: Volume
    score: float
    overlap: float

    @property
    def is_poor(self) -> bool:
        """Whether the score is too low to trust the regions."""
        return self.score < LEAST_SCORE

    def to_template(self, points: Array) -> Array:
        """Map points of the scan to the template.

        Parameters
        ----------
        points : (..., 3) ndarray
            In RAS+ mm.

        Returns
        -------
        (..., 3) ndarray
        """
        aligned = apply_affine(self.linear, points)
        return np.asarray(aligned + self.forward.sample(aligned))

    def to_scan(self, points: Array) -> Array:
        """Map points of the template to the scan.

        Parameters
        ----------
        points : (..., 3) ndarray
            In RAS+ mm.

        Returns
        -------
        (..., 3) ndarray
        """
        aligned = points + self.backward.sample(points)
        return np.asarray(apply_affine(np.linalg.inv(self.linear), aligned))
