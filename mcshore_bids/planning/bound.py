"""The error of free water that a table allows, calculated in milliseconds.

This is the Bayesian Cramér–Rao bound (Van Trees, Detection, Estimation, and Modulation Theory,
part I, section 2.4) for the spherical mean of the signal, with the bias that a wrong model adds.
For a quantity with gradient g in the parameters, and H = JᵀWJ + the prior's precision,

    error² = gᵀH⁻¹g + sᵀCs + Σₘ (gᵀH⁻¹JᵀW·m)².

J is the signal's Jacobian, W each volume's Fisher information, and m each change of the signal that
the fit does not model. C is the covariance of what the calibration estimates for the whole scan,
and s the quantity's sensitivity to that. The bound ignores directions, and cannot see a fit go
wrong. `trial` can.
"""

import numpy as np
from scipy.special import ndtr

from mcshore_bids.arrays import Array
from mcshore_bids.model.acquisition import Acquisition, distinct_rows
from mcshore_bids.model.gains import estimated_series
from mcshore_bids.model.identifiability import echo_delays, separates_free_water
from mcshore_bids.model.kernel import recovery
from mcshore_bids.model.options import FitOptions
from mcshore_bids.model.selection import select_volumes
from mcshore_bids.planning.population import (
    EFFICIENCY,
    FW_T1,
    REPORTED,
    TRANSFER_TIME,
    Population,
    draw_population,
    free_water_signal,
)

#: Of relaxed grey matter at b = 0 and the shortest echo.
DEFAULT_SNR = 30.0
_VOXELS_OF_A_CLASS = 6

# The SDs below were tuned so that the bound follows `trial` over the protocols of
# ``benchmarks.planner``.
#: The prior on the tissue's decay: signal may move to or from pools of these diffusivities, in
#: mm²/s, with these SDs as fractions of the tissue.
_POOL_DIFFUSIVITIES = np.array([0.0, 0.3e-3, 0.8e-3, 1.4e-3, 2.2e-3])
_POOL_SDS = np.array([0.1, 0.25, 0.25, 0.2, 0.06])
#: The priors on the logarithm of the tissue's T1, and on its 1/T2 in 1/s.
_LOG_T1_SD, _R2_SD = 1.0, 15.0
#: What the fit does not model: a change of log T1 from b = 0 to high b, and the SD of log T1
#: within a voxel.
_T1_CHANGE_WITH_B, _T1_SPREAD = 0.02, 0.1
#: The priors on what the calibration estimates: the inversion's efficiency, the fraction that
#: magnetisation transfer restores, the logarithm of free water's T1, and that of a series' gain.
_EFFICIENCY_SD, _TRANSFER_SD, _FW_LOG_T1_SD, _LOG_GAIN_SD = 0.05, 0.05, 0.2, 0.1
#: The calibration pools thousands of voxels, but a wrong model errs alike in all of them. So it
#: counts as that of this many voxels at `DEFAULT_SNR`, whatever the noise.
_CALIBRATION_VOXELS = 30
#: The step in log T1 of the finite differences.
_STEP = 0.01


class Bound:
    """The errors of any protocol that repeats the volumes of `contrasts`, at one SNR.

    Attributes
    ----------
    voxels
        The part of the population for which they are calculated.
    """

    def __init__(self, contrasts: Acquisition, snr: float) -> None:
        self.voxels = voxels = draw_population().subset(_VOXELS_OF_A_CLASS)
        amount, water = voxels.amounts.sum(axis=1)[:, None], voxels.free_water[:, None]
        delay, shape = echo_delays(contrasts), voxels.spherical_mean(contrasts.bvals)
        level = amount * np.exp(-delay * voxels.mean(1 / voxels.tissues["t2"])[:, None])
        relaxed, fluid = level * shape, free_water_signal(contrasts)
        shorter, curve, longer = (
            recovery(contrasts, voxels.t1 * np.exp(step), EFFICIENCY) for step in (-_STEP, 0, _STEP)
        )
        tissue, in_log_t1 = relaxed * curve, relaxed * (longer - shorter) / (2 * _STEP)
        pools = np.exp(-np.outer(_POOL_DIFFUSIVITIES, contrasts.bvals))[:, None] - shape
        # Free water and the tissue's amplitude have no prior. The others are in units of their SD.
        columns = [fluid + 0 * tissue, tissue / amount, _LOG_T1_SD * in_log_t1]
        columns += [_R2_SD * delay * tissue, *(_POOL_SDS[:, None, None] * pools * level * curve)]
        self._jacobian = np.stack(columns, axis=-1)
        self._prior = np.diag(np.r_[1e-9, 1e-9, np.ones(len(columns) - 2)])
        self._gradients = np.zeros((len(amount), len(columns), 2))
        self._gradients[:, :2, 0] = np.hstack([amount, -water]) / (amount + water) ** 2
        self._gradients[:, 4:, 1] = _POOL_SDS * (_POOL_DIFFUSIVITIES / voxels.md[:, None] - 1)

        # A magnitude of ν times the noise keeps about ν²/(1 + ν²) of the information.
        power = (snr * (signal := tissue + water * fluid)) ** 2
        self._information = snr**2 * power / (1 + power)
        self._shared = _shared_jacobian(contrasts, voxels, relaxed, signal)
        self._pooling = _CALIBRATION_VOXELS * (DEFAULT_SNR / snr) ** 2
        curvature = relaxed * (longer - 2 * curve + shorter) / _STEP**2
        mismatches = [_T1_CHANGE_WITH_B * in_log_t1 * (1 - shape), _T1_SPREAD**2 / 2 * curvature]
        self._mismatches = np.stack(mismatches, axis=1)

    def errors(self, counts: Array) -> Array:
        """Return the RMS error (voxels, 2) of the free-water fraction and, relative, of the MSD.

        `counts` (contrasts,) says how often each contrast is acquired.
        """
        used = np.flatnonzero(counts)
        jacobian, shared = self._jacobian[:, used], self._shared[:, used]
        shared = shared[..., shared.any(axis=(0, 1))]
        weights = (self._information[:, used] * counts[used])[..., None]
        covariance = np.linalg.inv((weights * jacobian).mT @ jacobian + self._prior)
        solved, coupling = covariance @ self._gradients, (weights * jacobian).mT @ shared
        # Each voxel tells the calibration the Schur complement of its own parameters.
        schur = (weights * shared).mT @ shared - coupling.mT @ covariance @ coupling
        precision = self._pooling * schur.mean(axis=0) + np.eye(shared.shape[-1])
        sensitivity = coupling.mT @ solved
        squares = [
            solved * self._gradients,
            sensitivity * (np.linalg.inv(precision) @ sensitivity),
            (self._mismatches[..., used] @ (weights * jacobian @ solved)) ** 2,
        ]
        return np.asarray(np.sqrt(sum(term.sum(axis=1) for term in squares)))


def _shared_jacobian(
    contrasts: Acquisition, voxels: Population, relaxed: Array, signal: Array
) -> Array:
    """Return the derivatives (voxels, contrasts, parameters) in what the calibration estimates.

    Each is in units of its prior's SD. `relaxed` is the tissue's signal without inversion.
    """
    times, t1 = contrasts.inversion_times, voxels.t1
    fast = 0 if times is None else np.nan_to_num(np.exp(-times / TRANSFER_TIME))
    longer = free_water_signal(contrasts, FW_T1 * np.exp(_STEP)) - free_water_signal(contrasts)
    columns = [
        _EFFICIENCY_SD * relaxed * (recovery(contrasts, t1, 1) - recovery(contrasts, t1, 0)),
        _TRANSFER_SD * relaxed * fast,
        _FW_LOG_T1_SD * np.outer(voxels.free_water, longer / _STEP),
    ]
    columns += [
        _LOG_GAIN_SD * signal * (contrasts.series == n) for n in estimated_series(contrasts)
    ]
    return np.stack(columns, axis=-1)


def group_contrasts(acquisition: Acquisition) -> tuple[Acquisition, Array]:
    """Return one volume of each shell, timing and series, and the number of volumes like it."""
    timings = acquisition.recovery_times, acquisition.echo_times, acquisition.repetition_times
    keys = acquisition.shell_index, acquisition.inverted, acquisition.series
    first, contrast_of = distinct_rows(*keys, *timings)
    return acquisition[first], np.bincount(contrast_of)


def calculated_errors(
    acquisition: Acquisition, snr: float = DEFAULT_SNR, options: FitOptions | None = None
) -> dict[str, float] | None:
    """Return the RMS error of the free-water fraction in a voxel of each class in `REPORTED`.

    Parameters
    ----------
    acquisition
        Of a whole scan.
    snr
        Of relaxed grey matter at b = 0 and the shortest echo.
    options
        Those of the fit, which decide the volumes that it uses.

    Returns
    -------
    dict or None
        None if the default method gives no free water for this acquisition.
    """
    options = options or FitOptions()
    fitted = select_volumes(acquisition, options).acquisition
    if not separates_free_water(fitted, options.fw_diffusivity):
        return None
    contrasts, counts = group_contrasts(fitted)
    bound = Bound(contrasts, snr)
    squares = _clipped_mean_square(bound.errors(counts)[:, 0], bound.voxels.fw_fraction)
    return {name: float(np.sqrt(squares[bound.voxels.classes == name].mean())) for name in REPORTED}


def describe_free_water(acquisition: Acquisition, options: FitOptions | None = None) -> str:
    """Say in one line how well the default method measures free water with this acquisition."""
    if (errors := calculated_errors(acquisition, DEFAULT_SNR, options)) is None:
        return (
            "free water: these volumes cannot measure it; `mcshore protocol design --add-to` "
            "plans the inversion series that would"
        )
    return (
        f"free water: at an SNR of {DEFAULT_SNR:g}, expect an error of about {errors['WM']:.3f} "
        f"in a voxel of white matter and {errors['GM']:.3f} in one of grey matter"
    )


def _clipped_mean_square(sd: Array, truth: Array) -> Array:
    """Return E[(max(truth + e, 0) − truth)²] for Gaussian e: the fit gives no negative value."""
    z = truth / sd
    density = np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)
    return np.asarray(sd**2 * (ndtr(z) - z * density) + truth**2 * ndtr(-z))
