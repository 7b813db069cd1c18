"""The result of a fit, on the grid of the data."""

import logging
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from mcshore_bids.arrays import Array
from mcshore_bids.errors import ModelError
from mcshore_bids.model.acquisition import ECHO_TOLERANCE, Acquisition
from mcshore_bids.model.compartment import CompartmentFit
from mcshore_bids.model.estimate import LEAST_TISSUE_FRACTION, Estimate, Residuals
from mcshore_bids.model.flags import Flag
from mcshore_bids.model.identifiability import has_t1_contrast
from mcshore_bids.model.indices import Expansion
from mcshore_bids.model.maps import MAPS, SIGNAL_UNITS
from mcshore_bids.model.voxels import Coverage
from mcshore_bids.parallel import Workers

_logger = logging.getLogger(__name__)

#: A voxel whose PD is below this many times its residual holds nothing but noise.
_MIN_SNR = 3.0


@dataclass(frozen=True, repr=False, eq=False)
class MCShoreFit:
    """What `MCShoreModel.fit` returns.

    Maps are float32, zero outside the mask and NaN where they are undefined. Asking for one that
    the method or the acquisition does not give raises `ModelError`.

    Attributes
    ----------
    acquisition, volumes
        The volumes that were fitted, and their rising indices in the series.
    metadata
        The settings used and the values estimated, as the sidecars hold them.
    method
        The key in `METHODS` of the method that was fitted, or ``shore``.
    """

    acquisition: Acquisition
    volumes: Array
    metadata: dict[str, Any]
    _estimate: Estimate
    _residuals: Residuals
    _coverage: Coverage
    _gain: float
    _workers: Workers
    method: str = "joint"

    @property
    def fw_fraction(self) -> Array:
        """Free water's fraction of the signal at b = 0, at the shortest echo fitted."""
        return self.parameter("fwf")

    @property
    def fw_fraction_se(self) -> Array:
        """The standard error of `fw_fraction`."""
        return self.parameter("fwfse")

    @property
    def pd(self) -> Array:
        """The fully relaxed signal at b = 0, in the units of the data."""
        return self.parameter("pd")

    @property
    def t1(self) -> Array:
        """The tissue's T1, in seconds: a geometric mean for ``joint``, else an arithmetic one."""
        return self.parameter("t1")

    @property
    def t2star(self) -> Array:
        """The tissue's T2*, in seconds, from several echoes."""
        return self.parameter("t2star")

    @property
    def t2(self) -> Array:
        """The tissue's T2, in seconds, from several echo times without inversion."""
        return self.parameter("t2")

    @property
    def t1_grid(self) -> Array:
        """The T1 values of `t1_spectrum`, in seconds."""
        if self._estimate.t1_grid is None:
            raise self._missing("T1 spectrum")
        return self._estimate.t1_grid

    @property
    def t1_spectrum(self) -> Array:
        """The fraction of `pd` at each T1 of `t1_grid`."""
        return self.parameter("t1spectrum")

    @property
    def zeta(self) -> Array:
        """The scale of the basis, in 1/mm²."""
        return self.parameter("zeta")

    @property
    def rmse(self) -> Array:
        """The root mean square of the residuals, in the units of the data."""
        return self._coverage.to_grid(self._residuals.rmse / self._gain)

    @property
    def volume_mse(self) -> Array:
        """Each fitted volume's mean squared residual."""
        return self._residuals.mse / self._gain**2

    @property
    def volume_bias(self) -> Array:
        """Each fitted volume's mean of measured minus fitted; of magnitudes for magnitude data."""
        return self._residuals.bias / self._gain

    @property
    def volume_signal(self) -> Array:
        """Each fitted volume's mean absolute value."""
        return self._residuals.signal / self._gain

    @cached_property
    def total(self) -> CompartmentFit:
        """All the water in a voxel: the paper's IEW+FW."""
        return self._compartment(self._estimate.total, np.ones(len(self._no_tissue)), "indices")

    @cached_property
    def iew(self) -> CompartmentFit:
        """The intra- and extra-axonal water, without free water."""
        fraction = np.where(self._no_tissue, 0, 1 - self._estimate.parameters.get("fwf", 0))
        return self._compartment(self._estimate.iew, fraction, "IEW compartment")

    @property
    def flags(self) -> Array:
        """The `Flag` bits of each voxel, as uint16."""
        estimate = self._estimate
        noise = ~(estimate.parameters["pd"] > _MIN_SNR * self._residuals.rmse)
        flags = noise * int(Flag.NO_SIGNAL) | self._no_tissue * int(Flag.NO_TISSUE)
        if estimate.flags is not None:
            flags |= estimate.flags
        if estimate.total:
            flags |= self.total.unphysical_rows() * int(Flag.TOTAL_UNPHYSICAL)
        if estimate.iew:
            flags |= self.iew.unphysical_rows() * int(Flag.IEW_UNPHYSICAL)
        return self._coverage.flags_to_grid(flags)

    def parameter(self, name: str) -> Array:
        """Return a map by the ``param-`` name of its file, such as ``md`` for Relax-DTI."""
        if name not in self._estimate.parameters:
            raise self._missing(f"{name} map")
        values = np.asarray(self._estimate.parameters[name], np.float32)
        if MAPS[name].units == SIGNAL_UNITS:
            values = values / np.float32(self._gain)
        elif MAPS[name].of == "tissue":
            values = np.where(self._no_tissue, np.float32(np.nan), values)
        return self._coverage.to_grid(values)

    def maps(self) -> Iterator[tuple[str, str | None, Array]]:
        """Yield ``(param, compartment or None, map)`` for every map that this fit has."""
        for name in self._estimate.parameters:
            yield name, None, self.parameter(name)
        for name, kind in MAPS.items():
            for part in kind.compartments:
                # This fit may lack the compartment, or what the map is computed from.
                with suppress(ModelError):
                    if kind.compute:
                        yield name, part, kind.compute(getattr(self, part) if part else self)

    def predict(self, acquisition: Acquisition | None = None) -> Array:
        """Return the signed signal (..., volumes), by default for the fitted volumes."""
        if acquisition is not None and (unknown := _unmeasured(self.acquisition, acquisition)):
            _logger.warning(
                "The fit cannot tell how the signal changes with %s, so the prediction is not "
                "valid where that differs from the fitted volumes.",
                " or ".join(unknown),
            )
        predict = partial(self._estimate.predictor.predict, self._for_kernel(acquisition))
        return self._coverage.fill(lambda rows: predict(rows) / self._gain, self._workers)

    def predict_voxels(self, positions: Array) -> Array:
        """Return the signed signal (n, fitted volumes) at grid positions (n, axes)."""
        fitted = self._coverage.fitted
        wanted = np.ravel_multi_index(tuple(np.transpose(positions)), fitted.shape)
        rows = np.minimum(np.searchsorted(fitted.index, wanted), len(fitted) - 1)
        signal = self._estimate.predictor.predict(self._for_kernel(None), rows) / self._gain
        return np.where((fitted.index[rows] == wanted)[:, None], signal, np.nan)

    def _for_kernel(self, acquisition: Acquisition | None) -> Acquisition:
        acquisition = self.acquisition if acquisition is None else acquisition
        # A fit that ignored the repetition time has absorbed it into its other parameters.
        if self.metadata.get("Kernel") == "paper" or self.acquisition.repetition_times is None:
            return acquisition.replace(repetition_time=None)
        return acquisition

    @cached_property
    def _no_tissue(self) -> Array:
        fraction = self._estimate.parameters.get("fwf", np.zeros(len(self._coverage.fitted)))
        return np.asarray(fraction > 1 - LEAST_TISSUE_FRACTION)

    def _compartment(
        self, parts: tuple[Expansion, ...], fraction: Array, name: str
    ) -> CompartmentFit:
        if not parts:
            raise self._missing(name)
        return CompartmentFit(
            parts,
            self._coverage,
            fraction == 0,
            self._workers,
            self.acquisition,
            fraction * self._estimate.parameters["pd"] / self._gain,
            self.metadata.get("BandLimit"),
        )

    def _missing(self, what: str) -> ModelError:
        return ModelError(f"{self.metadata['Model']} gives no {what} for this acquisition")


def _unmeasured(fitted: Acquisition, wanted: Acquisition) -> list[str]:
    """Name the weightings that were constant in `fitted` and take other values in `wanted`."""

    def differ(own: Array | None, other: Array | None) -> bool:
        if other is None:
            return False
        return bool(np.ptp(other if own is None else np.append(other, own)) > 2 * ECHO_TOLERANCE)

    timed = fitted.has_pulse_timings and wanted.has_pulse_timings
    unknown = {
        "echo time": len(fitted.echoes) < 2 and differ(fitted.echo_times, wanted.echo_times),
        "inversion time": not has_t1_contrast(fitted)
        and differ(fitted.inversion_times, wanted.inversion_times),
        "b": fitted.b0_mask.all() and not wanted.b0_mask.all(),
        "diffusion time": timed and not np.isclose(fitted.tau, wanted.tau, rtol=0.01),
    }
    return [name for name, applies in unknown.items() if applies]
