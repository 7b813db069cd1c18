"""Lesions for the simulated brain: balls of isotropic, abnormal tissue."""

from dataclasses import dataclass

import numpy as np

from mcshore_bids.arrays import Array
from mcshore_bids.errors import ModelError
from mcshore_bids.simulate.tissues import Tissue

#: Plausible values, chosen to break the model in different ways. They are not measurements.
LESION_TISSUES = {
    "oedema": Tissue(110, 1.6, 0.1, ((0.25, 0.5e-3), (0.75, 1.6e-3))),
    "tumour": Tissue(130, 2.2, 0.12, ((1.0, 1.8e-3),)),
    "cavity": Tissue(150, 2.5, 0.3, ((1.0, 3.0e-3),)),
    "infarct": Tissue(115, 1.3, 0.08, ((0.6, 0.2e-3), (0.4, 0.7e-3))),
    "bleed": Tissue(30, 0.7, 0.02, ((1.0, 0.5e-3),)),
}
#: The fraction of a lesion's volume that is true free water.
_FREE_WATER = {"oedema": 0.2}


@dataclass(frozen=True)
class Lesion:
    """A ball in which one of `LESION_TISSUES` replaces white and grey matter.

    By default it lies in the left hemisphere, and reaches the cortex.

    Attributes
    ----------
    kind
        A key of `LESION_TISSUES`.
    centre, radius
        In MNI mm.
    """

    kind: str
    centre: tuple[float, float, float] = (-42.0, -12.0, 28.0)
    radius: float = 25.0

    def __post_init__(self) -> None:
        if self.kind not in LESION_TISSUES:
            raise ModelError(f"no lesion is named {self.kind!r}; choose from {[*LESION_TISSUES]}")

    def __str__(self) -> str:
        centre = ", ".join(f"{value:g}" for value in self.centre)
        return f"A lesion ({self.kind}) within {self.radius:g} mm of MNI ({centre})"

    @property
    def tissue(self) -> Tissue:
        """What fills it."""
        return LESION_TISSUES[self.kind]

    @property
    def free_water(self) -> float:
        """The fraction of its volume that is free water instead."""
        return _FREE_WATER.get(self.kind, 0.0)


def ball(points: Array, centre: tuple[float, float, float], radius: float) -> Array:
    """Return 1 for the points (3, n) inside a ball and 0 outside, with an edge of 2 mm."""
    distance = np.linalg.norm(points - np.array(centre, np.float32)[:, None], axis=0)
    return np.asarray(np.clip((radius - distance) / 2 + 0.5, 0, 1))
