"""The voxels on which protocols are judged: healthy tissue, its borders with CSF, and lesions.

A tissue follows the standard model of white matter (Novikov et al., NMR in Biomedicine 2019):
sticks and an axially symmetric tensor, dispersed about two crossing axes. A voxel mixes two tissues
with free water. It breaks the fitted model as a brain does: it has several T1s, and magnetisation
transfer. The ranges are plausible for adults at 3 T, and are not measurements.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.special import hyp1f1

from mcshore_bids.arrays import Array
from mcshore_bids.model.acquisition import Acquisition, distinct_rows
from mcshore_bids.model.harmonics import spiral
from mcshore_bids.model.identifiability import echo_delays
from mcshore_bids.model.kernel import FW_DIFFUSIVITY, recovery

#: The classes of voxel whose errors are reported.
REPORTED = ("WM", "GM", "lesion")
#: The efficiency of the inversion, and the T1 and T2 of free water in seconds.
EFFICIENCY, FW_T1, FW_T2 = 0.95, 4.1, 1.0
#: The time constant, in s, in which the bound pool restores its part of the magnetisation.
TRANSFER_TIME = 0.06
#: The relaxed signal of free water at b = 0. That of grey matter is 1, and SNR refers to it.
_FW_DENSITY = 1.3
#: Each property's range in white matter, grey matter and lesions. Diffusivities are in mm²/s.
#: The bound pool restores ``transfer``·(1/T1 − 1/`FW_T1`) of the magnetisation.
_RANGES = {
    "density": ((0.75, 0.9), (0.95, 1.05), (0.9, 1.2)),
    "t1": ((0.75, 1.05), (1.2, 1.6), (1.1, 2.0)),
    "t2": ((0.055, 0.08), (0.065, 0.1), (0.08, 0.13)),
    "transfer": ((0.085, 0.115), (0.085, 0.115), (0.04, 0.12)),
    "sticks": ((0.4, 0.75), (0.25, 0.45), (0.05, 0.4)),
    "stick_axial": ((1.8e-3, 2.6e-3), (1.4e-3, 2.2e-3), (1.6e-3, 2.4e-3)),
    "extra_axial": ((1.3e-3, 2.1e-3), (0.8e-3, 1.3e-3), (1.2e-3, 2.0e-3)),
    "extra_radial": ((0.4e-3, 0.9e-3), (0.6e-3, 1.0e-3), (0.7e-3, 1.2e-3)),
    "kappa": ((3, 16), (0, 2), (0, 8)),
}
_TISSUES_OF_A_KIND = 48
#: For each class: its number of voxels, its two kinds of tissue as columns of `_RANGES`, the second
#: one's largest fraction of the tissue, and the range of free water's fraction of the volume.
#: Below 0 there is none, so most white matter is dry. The last two classes are there because
#: the fit calibrates itself on them.
_CLASSES = {
    "WM": (400, (0, 1), 0.05, (-0.09, 0.06)),
    "GM": (400, (1, 0), 0.15, (0.0, 0.15)),
    "lesion": (100, (2, 0), 0.3, (0.0, 0.3)),
    "border": (250, (1, 0), 0.8, (0.0, 0.8)),
    "CSF": (60, (1, 0), 0.5, (0.8, 1.0)),
}
#: The axes over which fibres are dispersed.
_AXES = spiral(96)


@dataclass(frozen=True)
class Population:
    """Some voxels, and the tissues that they are made of.

    Attributes
    ----------
    classes : (voxels,)
        Each voxel's class, such as ``WM``.
    amounts : (voxels, tissues)
        Each tissue's relaxed signal at b = 0 and the shortest echo.
    free_water : (voxels,)
        The same of free water.
    tissues
        Each property of the tissues, (tissues,).
    orientations : (tissues, axes)
        The fraction of each tissue's fibres along each axis.
    """

    classes: Array
    amounts: Array
    free_water: Array
    tissues: dict[str, Array]
    orientations: Array

    def subset(self, count: int) -> "Population":
        """Return the first `count` voxels of each class."""
        rows = np.concatenate([np.flatnonzero(self.classes == name)[:count] for name in _CLASSES])
        voxels = self.classes[rows], self.amounts[rows], self.free_water[rows]
        return Population(*voxels, self.tissues, self.orientations)

    @property
    def fw_fraction(self) -> Array:
        """Free water's fraction of the relaxed signal at b = 0, (voxels,)."""
        return np.asarray(self.free_water / (self.free_water + self.amounts.sum(axis=1)))

    def mean(self, values: Array) -> Array:
        """Average values (tissues, ...) over each voxel's tissues, weighted by their signal."""
        return np.asarray(self.amounts / self.amounts.sum(axis=1, keepdims=True) @ values)

    @property
    def t1(self) -> Array:
        """The geometric mean of the tissues' T1, in seconds, (voxels,)."""
        return np.asarray(np.exp(self.mean(np.log(self.tissues["t1"]))))

    @property
    def md(self) -> Array:
        """The tissue's mean diffusivity as b tends to 0, in mm²/s, (voxels,)."""
        parts = [part * (axial + 2 * radial) / 3 for part, axial, radial in self._pools()]
        return self.mean(np.sum(parts, axis=0))

    def spherical_mean(self, bvals: Array) -> Array:
        """Return the tissue's attenuation averaged over directions, (voxels, b-values).

        That of an axially symmetric tensor is exp(−b·radial)·₁F₁(½; 3/2; −b·(axial − radial)).
        """
        pools = (
            part[:, None]
            * np.exp(-np.outer(radial, bvals))
            * hyp1f1(0.5, 1.5, -np.outer(axial - radial, bvals))
            for part, axial, radial in self._pools()
        )
        return self.mean(np.sum([*pools], axis=0))

    def signal(self, acquisition: Acquisition) -> Array:
        """Return the signed signal without noise, (voxels, volumes)."""
        t1, t2, transfer = (self.tissues[name][:, None] for name in ("t1", "t2", "transfer"))
        relaxation = recovery(acquisition, t1[:, 0], EFFICIENCY)
        if (times := acquisition.inversion_times) is not None:
            restored = np.exp(-times / t1) - np.exp(-times / TRANSFER_TIME)
            relaxation += transfer * (1 / t1 - 1 / FW_T1) * np.nan_to_num(restored)
        relaxation *= np.exp(-echo_delays(acquisition) / t2)
        tissue = self.amounts @ (relaxation * self._attenuation(acquisition))
        return np.asarray(tissue + np.outer(self.free_water, free_water_signal(acquisition)))

    def _pools(self) -> list[tuple[Array, Array, Array]]:
        """Return the fraction and the axial and radial diffusivity of the sticks and the rest."""
        own = self.tissues
        return [
            (own["sticks"], own["stick_axial"], np.zeros_like(own["sticks"])),
            (1 - own["sticks"], own["extra_axial"], own["extra_radial"]),
        ]

    def _attenuation(self, acquisition: Acquisition) -> Array:
        first, gradient_of = distinct_rows(acquisition.bvals, *acquisition.bvecs.T)
        b, alignment = acquisition.bvals[first], (_AXES @ acquisition.bvecs[first].T) ** 2
        result = np.zeros((len(self.orientations), len(first)))
        for pool in self._pools():
            for row, (part, axial, radial) in enumerate(zip(*pool, strict=True)):
                decay = np.exp(-b * (radial + (axial - radial) * alignment))
                result[row] += part * self.orientations[row] @ decay
        return result[:, gradient_of]


def free_water_signal(acquisition: Acquisition, t1: float = FW_T1) -> Array:
    """Return the signed signal (volumes,) of free water whose relaxed signal at b = 0 is 1."""
    decay = np.exp(-acquisition.bvals * FW_DIFFUSIVITY - echo_delays(acquisition) / FW_T2)
    return np.asarray(recovery(acquisition, t1, EFFICIENCY) * decay)


@cache
def draw_population() -> Population:
    """Return the seeded population."""
    rng = np.random.default_rng(0)
    tissues = {
        name: rng.uniform(*np.repeat(ranges, _TISSUES_OF_A_KIND, axis=0).T)
        for name, ranges in _RANGES.items()
    }
    amounts, free_water = [], []
    for count, kinds, most, limits in _CLASSES.values():
        # Even steps, so that the first voxels of a class already span its range.
        steps = (0.5 + np.arange(count) * (np.sqrt(5) - 1) / 2) % 1
        water = np.maximum(np.interp(steps, (0, 1), limits), 0)
        second, volumes = rng.uniform(0, most, count), np.zeros((count, len(tissues["t1"])))
        for kind, part in zip(kinds, (1 - second, second), strict=True):
            chosen = kind * _TISSUES_OF_A_KIND + rng.integers(_TISSUES_OF_A_KIND, size=count)
            volumes[np.arange(count), chosen] = part * (1 - water)
        amounts.append(volumes * tissues["density"])
        free_water.append(water * _FW_DENSITY)
    classes = np.repeat([*_CLASSES], [count for count, *_ in _CLASSES.values()])
    orientations = _crossing_watson(tissues["kappa"], rng)
    return Population(classes, np.vstack(amounts), np.hstack(free_water), tissues, orientations)


def _crossing_watson(kappa: Array, rng: np.random.Generator) -> Array:
    """Return the weights (tissues, axes) of two Watson distributions with random axes."""
    centres = rng.normal(size=(2, len(kappa), 3))
    centres /= np.linalg.norm(centres, axis=-1, keepdims=True)
    bundles = np.exp(kappa[:, None] * (centres @ _AXES.T) ** 2)
    bundles /= bundles.sum(axis=-1, keepdims=True)
    second = rng.uniform(0, 0.5, (len(kappa), 1))
    return np.asarray((1 - second) * bundles[0] + second * bundles[1])
