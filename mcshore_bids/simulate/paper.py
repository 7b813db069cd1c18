"""The in silico phantom of Bogusz and Pieciak: two crossing fibres and free water."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from mcshore_bids.arrays import Array
from mcshore_bids.errors import ModelError
from mcshore_bids.model.acquisition import Acquisition
from mcshore_bids.model.kernel import FW_DIFFUSIVITY, recovery
from mcshore_bids.simulate.signals import add_rician_noise, watson_attenuation

#: The paper's Watson concentration, which leaves the fibres nearly isotropic.
KAPPA_AS_PRINTED = 0.3
#: The concentration if its 0.3 is an orientation dispersion index, (2/π)·arctan(1/κ).
KAPPA_FROM_DISPERSION = float(1 / np.tan(0.3 * np.pi / 2))

PD = 100.0
TISSUE_T1 = 1.0
FW_T1 = 2.0
_PARALLEL = 1.5e-3
_PERPENDICULAR = 0.5e-3


@dataclass(frozen=True)
class PaperPhantom:
    """The paper's voxels on a grid of 11 free-water fractions, 9 angles and noise instances.

    Attributes
    ----------
    data, signal : (11, 9, instances, volumes)
        Noisy magnitudes, and the signed signal without noise.
    fw_fraction, angle : (11, 9, instances)
        The angle between the fibres is in degrees.
    """

    data: Array
    signal: Array
    fw_fraction: Array
    angle: Array


def paper_signal(
    acquisition: Acquisition,
    fw_fraction: ArrayLike,
    angle: ArrayLike,
    *,
    kappa: float = KAPPA_AS_PRINTED,
) -> Array:
    """Return the signed signal (..., volumes) for fractions and angles that broadcast.

    One fibre lies along x, the other `angle` degrees from it towards y. Each is half sticks and
    half zeppelins. As in the paper, inversion is perfect, recovery is complete and the echo time
    plays no part.

    Parameters
    ----------
    acquisition
        The weighting of each volume.
    fw_fraction, angle
        From 0 to 1, and in degrees.
    kappa
        The Watson concentration of the fibres.

    Returns
    -------
    (..., volumes)
    """
    radians = np.radians(angle)
    second = np.stack([np.cos(radians), np.sin(radians), np.zeros_like(radians)], axis=-1)
    tissue = sum(
        watson_attenuation(acquisition, axis, kappa, _PARALLEL, perpendicular) / 4
        for axis in (np.array([1.0, 0, 0]), second)
        for perpendicular in (0.0, _PERPENDICULAR)
    )
    water = np.exp(-acquisition.bvals * FW_DIFFUSIVITY)
    relaxed = recovery(acquisition.replace(repetition_time=None), [TISSUE_T1, FW_T1])
    fraction = np.asarray(fw_fraction, float)[..., None]
    return np.asarray(PD * ((1 - fraction) * relaxed[0] * tissue + fraction * relaxed[1] * water))


def paper_sigma(acquisition: Acquisition, signal: Array, snr: float) -> Array:
    """Return the noise level (..., 1) that gives `snr` at b = 0 and the longest inversion time.

    Parameters
    ----------
    acquisition
        The weighting of each volume.
    signal : (..., volumes)
        Without noise.
    snr
        The ratio wanted.

    Returns
    -------
    (..., 1)
        In the signal's units.
    """
    unweighted = np.flatnonzero(acquisition.b0_mask)
    if not unweighted.size:
        raise ModelError("the phantom's SNR is defined at b = 0, and no volume has b = 0")
    times = acquisition.inversion_times
    reference = unweighted[0 if times is None else np.argmax(times[unweighted])]
    return np.abs(signal[..., reference, None]) / snr


def paper_phantom(
    acquisition: Acquisition,
    *,
    snr: float = 30.0,
    kappa: float = KAPPA_AS_PRINTED,
    instances: int = 100,
    seed: int = 0,
) -> PaperPhantom:
    """Simulate free-water fractions from 0 to 1 and crossings from 10° to 90°.

    Parameters
    ----------
    acquisition
        The weighting of each volume.
    snr
        At b = 0 and the longest inversion time.
    kappa
        The Watson concentration of the fibres.
    instances, seed
        The number of draws of the noise, and their seed.

    Returns
    -------
    PaperPhantom
    """
    fraction, angle = np.linspace(0, 1, 11)[:, None, None], np.arange(10.0, 91, 10)[:, None]
    shape = (fraction.size, angle.size, instances)
    signal = paper_signal(acquisition, fraction, angle, kappa=kappa)
    sigma = paper_sigma(acquisition, signal, snr)
    signal = np.broadcast_to(signal, (*shape, len(acquisition)))
    return PaperPhantom(
        data=add_rician_noise(signal, sigma, seed),
        signal=signal,
        fw_fraction=np.broadcast_to(fraction, shape),
        angle=np.broadcast_to(angle, shape),
    )
