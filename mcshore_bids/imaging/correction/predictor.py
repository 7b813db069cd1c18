"""Predicting each volume of a series from all the others.

A voxel's magnitudes are taken to be a Gaussian process over the volumes. Its covariance is that of
many plausible voxels under the series' own acquisition, so it knows of the signal null, the noise
floor and the echoes. It learns nothing from the scan, and so cannot learn the motion.

The voxels are only as anisotropic as grey matter. With the freedom of white matter, a shift that
depends on the gradient would pass for anisotropy. White matter is thus predicted badly, and the
registration gives it little weight.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mcshore_bids.arrays import Array
from mcshore_bids.model.acquisition import Acquisition
from mcshore_bids.model.identifiability import has_t1_contrast
from mcshore_bids.model.kernel import FW_DIFFUSIVITY, recovery

_EXAMPLES = 2000
#: What the process need not explain in a smoothed image, as a share of the relaxed signal.
_MISFIT = 0.02
#: The most by which diffusivity across a voxel's axis falls short of its mean.
_ANISOTROPY = 0.15
#: Above this b-value, in s/mm², free water has lost nine tenths of its signal.
_FLUID_GONE = 750.0
#: Other volumes whose weights add up to less than this predict nothing.
_LEAST_SHARE = 0.01


@dataclass(frozen=True)
class VolumePredictor:
    """Leave-one-out ridge regression on the leading eigenvectors of the covariance.

    Attributes
    ----------
    basis : (volumes, components)
        Scaled so that ``basis @ basis.T`` is the hat matrix.
    """

    basis: Array

    @classmethod
    def for_acquisition(cls, acquisition: Acquisition) -> "VolumePredictor":
        """Build the predictor, the same on every call.

        Parameters
        ----------
        acquisition
            The weighting of each volume.

        Returns
        -------
        VolumePredictor
        """
        examples = _plausible_voxels(acquisition)
        groups = contrast_groups(acquisition)
        covariance = examples.T @ examples / len(examples) * (groups[:, None] == groups)
        variances, vectors = np.linalg.eigh(covariance)
        shrinkage = variances / (variances + _MISFIT**2)
        kept = shrinkage > 0.05
        return cls((vectors[:, kept] * np.sqrt(shrinkage[kept])).astype(np.float32))

    @cached_property
    def precision(self) -> Array:
        """The inverse covariance (volumes, volumes), in units of the misfit."""
        return np.asarray(np.eye(len(self.basis)) - self.basis @ self.basis.T)

    @cached_property
    def alone(self) -> Array:
        """True (volumes,) where no other volume tells anything, as of the only one at b = 0."""
        shares = np.abs(self.precision) / np.diag(self.precision)[:, None]
        return np.asarray(shares.sum(axis=1) - 1 < _LEAST_SHARE)

    def predict(self, values: Array) -> Array:
        """Return what the other volumes expect of each, for values (volumes, ...).

        Parameters
        ----------
        values : (volumes, ...)
            Finite magnitudes of aligned volumes, or any linear filter of them.

        Returns
        -------
        (volumes, ...)
            No volume takes part in its own prediction. That of one that is `alone` is 0.
        """
        mixing, own = self._leaving_out
        flat = values.reshape(len(values), -1)
        expected = mixing @ (self.basis.T @ flat)
        expected -= own * flat
        return np.asarray(expected.reshape(values.shape))

    @cached_property
    def _leaving_out(self) -> tuple[Array, Array]:
        """Each volume's weights of the components, and its own share (volumes, 1) in their sum."""
        leverage = (self.basis**2).sum(axis=1, keepdims=True)
        # Of one that is alone, rounding would leave a faint copy of the volume itself.
        scales = ~self.alone[:, None] / (1 - leverage)
        return scales * self.basis, scales * leverage


def contrast_groups(acquisition: Acquisition) -> Array:
    """Label the sets of volumes that predict each other. The most weighted set has the top label.

    Without inversion times nothing but a shell itself tells how much CSF it shows.

    Parameters
    ----------
    acquisition
        The weighting of each volume.

    Returns
    -------
    (volumes,) of int
    """
    if has_t1_contrast(acquisition):
        return np.zeros(len(acquisition), int)
    shells = acquisition.shell_index
    first_dry = np.searchsorted(acquisition.shells, _FLUID_GONE) + 1
    return np.asarray(np.minimum(shells, first_dry))


def contrast_weights(known: Acquisition, wanted: Acquisition) -> Array:
    """Return the mix of some volumes that predicts the mean of others.

    Parameters
    ----------
    known, wanted
        The two sets of volumes. They may differ in inversion and echo times, or have none.

    Returns
    -------
    (known,) of float32
    """
    timed = known.echoes.size and wanted.echoes.size
    echo = min(known.echoes[0], wanted.echoes[0]) if timed else None
    examples, target = _plausible_voxels(known, echo), _plausible_voxels(wanted, echo).mean(axis=1)
    covariance = examples.T @ examples + len(examples) * _MISFIT**2 * np.eye(len(known))
    return np.linalg.solve(covariance, target @ examples).astype(np.float32)


def _plausible_voxels(acquisition: Acquisition, first_echo: float | None = None) -> Array:
    """Return magnitudes (examples, volumes) of tissue and water, over a range of noise floors.

    The voxels are the same on every call.
    """
    rng = np.random.default_rng(0)

    def draw(low: float, high: float) -> Array:
        return rng.uniform(low, high, (_EXAMPLES, 1))

    axes = rng.standard_normal((_EXAMPLES, 3))
    alignment = (axes @ acquisition.bvecs.T) ** 2 / (axes**2).sum(axis=1, keepdims=True)
    shape = 1 + _ANISOTROPY * draw(0, 1) ** 2 * (3 * alignment - 1)
    weighting = acquisition.bvals * draw(0.5e-3, 1.1e-3) * shape
    kurtosis = draw(0.01, 0.5)
    efficiency = draw(0.75, 1)[:, 0]
    tissue = (1 + kurtosis * weighting) ** (-1 / kurtosis)
    tissue *= recovery(acquisition, np.exp(draw(np.log(0.5), np.log(2)))[:, 0], efficiency)
    water = np.exp(-acquisition.bvals * FW_DIFFUSIVITY)
    water = water * recovery(acquisition, draw(2, 4.5)[:, 0], efficiency)
    fraction, density, floor = draw(0, 1) ** 4, draw(0, 1.5), draw(0, 0.1)
    if acquisition.echo_times is not None:
        delay = acquisition.echo_times - (first_echo or acquisition.echoes[0])
        tissue *= np.exp(-delay / draw(0.03, 0.1))
        water *= np.exp(-delay / draw(0.1, 1))
    return np.asarray(np.hypot(density * ((1 - fraction) * tissue + 2 * fraction * water), floor))
