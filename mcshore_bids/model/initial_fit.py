"""The first stage of every method: screen the voxels, calibrate the scan and fit the tensor."""

import logging
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mcshore_bids.arrays import Array
from mcshore_bids.errors import ModelError
from mcshore_bids.model.acquisition import Acquisition
from mcshore_bids.model.calibration import Calibration
from mcshore_bids.model.cumulants import colour_fa, tensor_indices
from mcshore_bids.model.dropouts import fill_slices, log_dropouts, screen_dropouts
from mcshore_bids.model.fit_data import sample_rows
from mcshore_bids.model.flags import Flag
from mcshore_bids.model.gains import estimated_series, starting_gains, volume_gains
from mcshore_bids.model.identifiability import (
    determines_gains,
    has_t1_contrast,
    separates_free_water,
)
from mcshore_bids.model.least_squares import CHUNK_SIZE
from mcshore_bids.model.methods.joint.penalty import TYPICAL_R2STAR
from mcshore_bids.model.methods.joint.pooled import (
    Pooled,
    Start,
    calibrate,
    typical_calibration,
)
from mcshore_bids.model.methods.joint.signal import Compartments
from mcshore_bids.model.noise import NoiseMap
from mcshore_bids.model.options import FitOptions
from mcshore_bids.model.polarity import Polarity, holds_negative_signal, is_signed
from mcshore_bids.model.screening import screen
from mcshore_bids.model.selection import Selection
from mcshore_bids.model.tensor import Tensors, determines_tensor, fit_tensors
from mcshore_bids.model.voxels import Coverage, Dropouts, Layout, Rows, Voxels
from mcshore_bids.parallel import Workers

_logger = logging.getLogger(__name__)

#: The paper's λ grid suits signals of this size, so every scan is scaled to it.
_WORKING_LEVEL = 100.0
#: The calibration uses an even sample. It starts on a few of those, and the most fluid ones.
_SAMPLE, _FEW, _FEW_FLUID = 4000, 400, 100
#: Fluid that diffuses below this share of the assumed rate draws a warning.
_SLOW_FLUID = 0.85


@dataclass(frozen=True)
class TensorFit:
    """Relax-DTI on the low shells, with what it took to get there. All methods share it.

    Attributes
    ----------
    gain
        Takes the data to working units.
    noise
        For the fitted voxels and all volumes of the series, in working units.
    dropouts
        The slices that every method leaves out.
    """

    acquisition: Acquisition
    coverage: Coverage
    gain: float
    calibration: Calibration
    tensors: Tensors
    metadata: dict[str, Any]
    noise: NoiseMap
    dropouts: Dropouts | None

    @property
    def fa(self) -> Array:
        """Fractional anisotropy; NaN if the gradients do not fix a tensor."""
        fa = self.tensors.fa
        return self.coverage.to_grid(fa if determines_tensor(self.acquisition) else fa * np.nan)

    @property
    def md(self) -> Array:
        """Mean diffusivity, in mm²/s."""
        return self.coverage.to_grid(self.tensors.md)

    @property
    def t1(self) -> Array:
        """Apparent T1, in seconds."""
        return self.coverage.to_grid(self.tensors.t1)

    @property
    def pd(self) -> Array:
        """Proton density, in the units of the data."""
        return self.coverage.to_grid(self.tensors.pd / self.gain)

    def maps(self) -> Iterator[tuple[str, str | None, Array]]:
        """Yield ``(param, None, map)`` for each map that the gradients determine."""
        if determines_tensor(self.acquisition):
            elements = self.tensors.elements
            for name, values in (tensor_indices(elements) | {"rgb": colour_fa(elements)}).items():
                yield name, None, self.coverage.to_grid(values)
        elif len(self.acquisition.shells):
            yield "md", None, self.md


def initial_fit(
    data: Array,
    layout: Layout,
    selection: Selection,
    options: FitOptions,
    workers: Workers,
    *,
    calibration: Calibration | None = None,
    scale: float | None = None,
) -> TensorFit:
    """Run the stage on the voxels of `layout`.

    Parameters
    ----------
    data : (..., all volumes)
        Signed or magnitudes, in any units.
    layout
        The voxels of the mask.
    selection
        The volumes that some method can use.
    options, workers
        The settings, and the threads to use.
    calibration, scale
        The constants of the scan and its `TensorFit.gain`, if they are known. The noise and the
        excluded slices are always estimated.
    """
    workers, given = workers.at_most(2 * CHUNK_SIZE), calibration
    unweighted = selection.acquisition.b0_mask & np.isin(
        selection.volumes, selection.first_echo().volumes
    )
    voxels = Voxels(data, layout, selection.volumes)
    gains = given.series_gains if given else _rough_gains(voxels, selection, unweighted, workers)
    screened = screen(with_gains(voxels, selection, gains), unweighted, workers)
    voxels = replace(voxels, gain=scale or _WORKING_LEVEL / screened.typical)
    if len(layout.shape) == 3:
        # Heavy dropout would spoil the first fit, from which the calibration judges every slice.
        mask = np.zeros(layout.shape, bool)
        mask.flat[layout.index] = True
        voxels = replace(voxels, dropouts=screen_dropouts(data, mask, selection))

    sample = fill_slices(layout, screened.sample(_SAMPLE, options.random_seed), screened.bright)

    def run(rows: Array) -> Pooled:
        known = given or _known(with_gains(voxels, selection, gains), selection, rows, options)
        known = replace(known, series_gains=gains)
        return _calibrate(voxels, selection, rows, options, workers, known, fixed=bool(given))

    # As a task, for the limit on the threads of BLAS.
    (pooled,) = Workers().map(run, [sample])
    calibration, voxels = pooled.calibration, replace(voxels, dropouts=pooled.dropouts)

    # Noise alone has a mean square of σ² in signed data, and of 2σ² for each coil in magnitudes.
    noise_power = pooled.noise.sigma**2 * (1 if calibration.signed else 2 * pooled.noise.coils)
    limit = np.sqrt(noise_power * (1 + 4 / np.sqrt(unweighted.sum()))) / voxels.gain
    flags = np.select([~screened.valid, screened.rms < limit], [Flag.BAD_DATA, Flag.NO_SIGNAL], 0)
    flags = flags.astype(np.uint8)
    if flags.all():
        raise ModelError("no voxel has a signal that can be told from noise")
    coverage = Coverage.from_flags(layout, flags)

    fitter = _TensorFitter(replace(voxels, layout=coverage.fitted), selection, calibration)
    tensors = workers.gather(fitter.fit, len(coverage.fitted), "Tensor")
    _report(selection.acquisition, calibration, flags, voxels.gain, options)
    metadata = _describe(selection.acquisition, calibration, voxels.gain, options)
    metadata["TensorMaximumBValue"] = float(fitter.low.bvals.max())
    metadata["SlicesSetAside"] = _count_dropouts(voxels, selection)
    levels = np.ones(data.shape[-1])
    levels[selection.volumes] = pooled.noise.levels
    noise = replace(pooled.noise[flags == 0], levels=levels)
    return TensorFit(
        fitter.low, coverage, voxels.gain, calibration, tensors, metadata, noise, pooled.dropouts
    )


def with_gains(voxels: Voxels, selection: Selection, series_gains: tuple[float, ...]) -> Voxels:
    """Return `voxels` with each volume of `selection` divided by the gain of its series."""
    if not series_gains:
        return voxels
    gains = np.ones(voxels.data.shape[-1], np.float32)
    gains[selection.volumes] = volume_gains(selection.acquisition, series_gains)
    return replace(voxels, volume_gains=gains)


class _TensorFitter:
    def __init__(self, voxels: Voxels, selection: Selection, calibration: Calibration) -> None:
        low = selection.first_echo().low_shells()
        self.low = low.acquisition
        self._voxels = replace(
            with_gains(voxels, low, calibration.series_gains), volumes=low.volumes
        )
        self._efficiency, self._isotropic = calibration.efficiency, not determines_tensor(self.low)
        self._polarity = Polarity(self.low, calibration.efficiency, signed=calibration.signed)
        # The tensor has no T2, so the decay of typical tissue is taken out of a later echo.
        self._echo_decay = np.exp(-TYPICAL_R2STAR * self.low.echo_offsets, dtype=np.float32)

    def take(self, rows: Rows) -> Array:
        values = self._voxels.take(rows)
        return values / self._echo_decay if self.low.echo_offsets.any() else values

    def fit(self, rows: Rows) -> Tensors:
        return self.fit_values(self.take(rows))

    def fit_values(self, values: Array) -> Tensors:
        signed, t1 = self._polarity.restore(values, of_tissue=False)
        return fit_tensors(
            self.low, signed, t1, self._efficiency, isotropic=self._isotropic, steps=3
        )


def _rough_gains(
    voxels: Voxels, selection: Selection, unweighted: Array, workers: Workers
) -> tuple[float, ...]:
    if not len(estimated_series(selection.acquisition)):
        return ()
    screened = screen(voxels, unweighted, workers)
    magnitudes = typical_calibration(selection.acquisition, FitOptions(), None, signed=False)
    voxels = replace(voxels, gain=_WORKING_LEVEL / screened.typical)
    fitter = _TensorFitter(voxels, selection, magnitudes)

    def refit(values: Array) -> Array:
        return np.abs(fitter.fit_values(values).predict(fitter.low, slice(None)))

    return starting_gains(fitter.low, np.abs(fitter.take(screened.sample(2 * _FEW, 0))), refit)


def _known(voxels: Voxels, selection: Selection, rows: Array, options: FitOptions) -> Calibration:
    """Return the constants that the user set, with typical values for the others."""
    measured = voxels.take(rows)
    signed = is_signed(selection.acquisition, measured)
    if not signed and holds_negative_signal(measured):
        raise ModelError(
            "the data are neither magnitudes nor a signal that recovers from negative to positive; "
            "if they are real parts, reverse their sign"
        )
    return typical_calibration(
        selection.acquisition, options, _stated_sigma(options, voxels), signed=signed
    )


def _stated_sigma(options: FitOptions, voxels: Voxels) -> float | None:
    return None if options.noise_sigma is None else max(options.noise_sigma * voxels.gain, 1e-9)


def _calibrate(
    voxels: Voxels,
    selection: Selection,
    rows: Array,
    options: FitOptions,
    workers: Workers,
    known: Calibration,
    *,
    fixed: bool,
) -> Pooled:
    """Calibrate on `rows`, from what is `known`. With `fixed`, estimate the noise alone."""
    acquisition = selection.acquisition
    tensors = _TensorFitter(voxels, selection, known).fit(rows)
    level = np.nanmean(np.abs(voxels.take(rows)), axis=1)
    even = sample_rows(level, _FEW, options.random_seed)
    few = np.union1d(even, np.argsort(tensors.md)[-min(_FEW_FLUID, len(rows) // 10 + 1) :])
    unset = options.kernel == "full" and options.inversion_efficiency is None
    start = Start(
        known,
        fit_constants=not fixed,
        fit_efficiency=unset and determines_gains(acquisition),
        sigma=_stated_sigma(options, voxels),
    )
    pooled = calibrate(acquisition, voxels, rows, tensors, few, workers, start)
    if separates_free_water(selection.acquisition, options.fw_diffusivity):
        _check_fluid(tensors.md, pooled.sample, options.fw_diffusivity)
    return pooled


def _check_fluid(md: Array, sample: Compartments, assumed: float) -> None:
    """Warn if the fastest voxels are too slow for free water, and yet are no mixture with tissue.

    The fit then takes part of their fluid for a tissue that relaxes far more slowly than the rest.
    """
    fastest = np.argsort(md)[-max(len(md) // 100, 5) :]
    found = float(np.median(md[fastest]))
    slow = [np.median(r[fastest]) < np.median(r) / 2 for r in (1 / sample.t1[:, 0], sample.r2star)]
    if any(slow) and 1.8 * np.median(md) < found < _SLOW_FLUID * assumed:
        _logger.warning(
            "The most fluid voxels diffuse at about %.2g mm²/s, but free water is taken to diffuse "
            "at %g, so joint finds too little of it. If the sample is below body temperature, "
            "give --fw-diffusivity.",
            np.median(md[md > 0.8 * found]),
            assumed,
        )


def _report(
    acquisition: Acquisition,
    calibration: Calibration,
    flags: Array,
    gain: float,
    options: FitOptions,
) -> None:
    if has_t1_contrast(acquisition):
        _logger.info(
            "The images are %s. The inversion efficiency is %.3f and the noise level %.3g.",
            "signed" if calibration.signed else "magnitudes, so their polarity is restored",
            calibration.efficiency,
            calibration.noise.sigma / gain,
        )
        if gains := calibration.series_gains:
            _logger.info(
                "The gains of the joined series, over that of the first without inversion, are %s.",
                ", ".join(f"{gains[series]:.3f}" for series in np.unique(acquisition.series)),
            )
        if options.kernel == "full" and acquisition.repetition_times is None:
            _logger.info(
                "The repetition time is unknown, so recovery between inversions is taken as "
                "complete. That biases long T1 values and the inversion efficiency."
            )
    if len(acquisition.shells) and not acquisition.has_pulse_timings:
        _logger.warning(
            "The gradient pulse timings are unknown, so the diffusion time is taken as 1/(4π²) s. "
            "RTOP, RTAP, RTPP and MSD are then right only up to a factor."
        )
    if flags.any():
        _logger.info(
            "%d of %d voxels are flagged and not fitted: %d lack samples, %d noise alone.",
            np.count_nonzero(flags),
            len(flags),
            np.count_nonzero(flags == Flag.BAD_DATA),
            np.count_nonzero(flags == Flag.NO_SIGNAL),
        )


def _count_dropouts(voxels: Voxels, selection: Selection) -> int:
    if (dropouts := voxels.dropouts) is None:
        return 0
    slices = np.unique(voxels.layout.positions()[dropouts.axis])
    log_dropouts(dropouts.dropped[slices][:, selection.volumes], selection.acquisition.numbers)
    return int(dropouts.dropped.sum())


def _describe(
    acquisition: Acquisition, calibration: Calibration, gain: float, options: FitOptions
) -> dict[str, Any]:
    noise = calibration.noise
    metadata: dict[str, Any] = {
        "DiffusionTime": acquisition.tau,
        "DiffusionTimeAssumed": not acquisition.has_pulse_timings,
        "SignedData": calibration.signed,
        "NoiseSigma": noise.sigma / gain,
        "IntensityScale": gain,
    }
    if noise.floor is not None:
        metadata |= {"NoiseFloor": noise.floor / gain, "NoiseCoils": noise.coils}
    if has_t1_contrast(acquisition):
        metadata |= {"InversionEfficiency": calibration.efficiency, "Kernel": options.kernel}
    if calibration.series_gains:
        metadata["SeriesGains"] = list(calibration.series_gains)
    return metadata
