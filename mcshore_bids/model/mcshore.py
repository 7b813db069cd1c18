"""The model: arrays in, an `MCShoreFit` out."""

import logging
from dataclasses import replace
from typing import Any, get_type_hints

import numpy as np
from joblib import effective_n_jobs
from numpy.typing import ArrayLike

from mcshore_bids.arrays import Array
from mcshore_bids.errors import ModelError
from mcshore_bids.model.acquisition import Acquisition
from mcshore_bids.model.calibration import Calibration
from mcshore_bids.model.estimate import Estimate, JoinedPredictor, measure_residuals
from mcshore_bids.model.fit import MCShoreFit
from mcshore_bids.model.fit_data import FitData
from mcshore_bids.model.identifiability import separates_free_water
from mcshore_bids.model.initial_fit import TensorFit, initial_fit, with_gains
from mcshore_bids.model.maps import MAPS
from mcshore_bids.model.methods import SHORE, SPECTRA, unused_options
from mcshore_bids.model.options import FitOptions
from mcshore_bids.model.selection import band_limit, radial_order, resolve_method, select_volumes
from mcshore_bids.model.voxels import Layout, Voxels
from mcshore_bids.parallel import Workers
from mcshore_bids.tables import resolve

_logger = logging.getLogger(__name__)

_NO_FREE_WATER = (
    "There is no free-water map, because this scan does not measure free water. About 18 added "
    "volumes with inversion would: see mcshore protocol design --add-to. With two shells or more, "
    "--method fw-shore infers a fraction from the decay alone, which rests on assumptions."
)


class MCShoreModel:
    """Multi-compartment 3D-SHORE for inversion-recovery diffusion data.

    Parameters
    ----------
    acquisition
        Its volumes may be with or without inversion. Where the inversion times are too few, every
        method becomes 3D-SHORE, which separates free water only if there are several echo times.
    method
        ``joint``; the paper's ``s``, ``l`` or ``wl``; or, for comparison, ``relax-adc``,
        ``relax-dti``, ``relax-shore``, ``dr-csi`` or ``spijn``. ``fw-shore`` infers free water from
        the decay with b alone, in volumes without inversion.
    n_jobs
        Number of threads; -1 for every available core.
    progress
        Show progress bars on a terminal.
    chunk_size
        Most voxels that a thread holds at a time.
    **options
        The fields of `FitOptions`, such as `radial_order` and `lambda1`.
    """

    def __init__(
        self,
        acquisition: Acquisition,
        method: str = "joint",
        *,
        n_jobs: int = 1,
        progress: bool = False,
        chunk_size: int = Workers.chunk_size,
        **options: Any,
    ) -> None:
        if n_jobs == 0 or chunk_size < 1:
            raise ModelError("n_jobs must not be 0, and chunk_size must be positive")
        self.acquisition = acquisition
        self.options = FitOptions(**options)
        self.method = resolve_method(acquisition, method, self.options)
        self._name = SHORE.label if self.method is SHORE else method
        self._workers = Workers(effective_n_jobs(n_jobs), progress, chunk_size)
        self._usable = select_volumes(acquisition, self.options)
        self._fitted = self._usable.for_method(self.method)

    def fit(
        self,
        data: ArrayLike,
        mask: ArrayLike | None = None,
        *,
        tensor: TensorFit | None = None,
        spectrum: Any = None,
    ) -> MCShoreFit:
        """Fit `data` (..., volumes) where `mask` (...) is true.

        `tensor` and `spectrum` are the earlier stages' results for the same data and options.
        They are computed if they are not given.
        """
        # Methods that share a stage share their options, so another may be the one to take them.
        if tensor is None and (unused := unused_options(self.options, [self.method])):
            _logger.warning("%s does not use %s.", self.method.title, ", ".join(unused))
        tensor = tensor or self.fit_tensor(data, mask)
        scan = self._scan(data, tensor)
        if spectrum is not None:
            self._check_spectrum(spectrum, scan)
        self._announce(scan)
        estimate = self._estimate(scan, self._spectrum(scan) if spectrum is None else spectrum)
        if not len(scan.acquisition.shells):
            estimate = _without_diffusion(estimate)
        volumes = np.sort(self._fitted.volumes)
        residuals = measure_residuals(scan, estimate.predictor)
        if self._usable.acquisition.is_mixed:
            joined = JoinedPredictor(
                estimate.predictor,
                tensor.calibration.series_gains,
                self.acquisition.series_index is not None,
            )
            estimate = replace(estimate, predictor=joined)
            residuals = residuals.scaled(joined.gains(self.acquisition[volumes]))
        return MCShoreFit(
            self.acquisition[volumes],
            volumes,
            self._describe(scan, tensor, estimate),
            estimate,
            residuals,
            tensor.coverage,
            tensor.gain,
            self._workers,
            self._name,
        )

    def fit_tensor(
        self,
        data: ArrayLike,
        mask: ArrayLike | None = None,
        *,
        calibration: Calibration | None = None,
        scale: float | None = None,
    ) -> TensorFit:
        """Run the stage that all methods share: screening, calibration and Relax-DTI.

        To fit parts of one scan alike, give the ``calibration`` and, as `scale`, the ``gain`` of
        another result. Only the noise and the slices to exclude are then estimated anew.
        """
        signals = self._checked(data)
        grid = signals.shape[:-1]
        inside = np.ones(grid, bool) if mask is None else np.nan_to_num(mask) != 0
        if inside.shape != grid:
            raise ModelError(f"the mask has shape {inside.shape}, but the data's grid is {grid}")
        if not inside.any():
            raise ModelError("the mask is empty")
        layout = Layout(grid, np.flatnonzero(inside))
        return initial_fit(
            signals,
            layout,
            self._usable,
            self.options,
            self._workers,
            calibration=calibration,
            scale=scale,
        )

    def fit_spectrum(
        self, data: ArrayLike, mask: ArrayLike | None = None, *, tensor: TensorFit | None = None
    ) -> Any:
        """Find the T1 compartments, to be passed to `fit`. ``None`` if the method has none."""
        return self._spectrum(self._scan(data, tensor or self.fit_tensor(data, mask)))

    def _spectrum(self, scan: FitData) -> Any:
        kind = self.method.spectrum
        return resolve(SPECTRA[kind][0])(scan) if kind else None

    def _check_spectrum(self, spectrum: Any, scan: FitData) -> None:
        if (kind := self.method.spectrum) is None:
            return
        if not isinstance(spectrum, get_type_hints(resolve(SPECTRA[kind][0]))["return"]):
            raise ModelError(f"the spectrum is not of the kind that {self.method.title} finds")
        if len(spectrum.amplitudes) != len(scan):
            raise ModelError("the spectrum was found for other voxels")

    def _estimate(self, scan: FitData, spectrum: Any) -> Estimate:
        method = self.method
        found = [spectrum] if method.spectrum else []
        estimate: Estimate = resolve(method.estimator)(scan, *found, *method.arguments)
        return estimate

    def _scan(self, data: ArrayLike, tensor: TensorFit) -> FitData:
        signals, fitted = self._checked(data), self._fitted
        if signals.shape[:-1] != tensor.coverage.fitted.shape:
            raise ModelError("the tensor was fitted on another grid")
        if len(tensor.noise.levels) != len(self.acquisition):
            raise ModelError("the tensor was fitted to a series with other volumes")
        voxels = Voxels(
            signals, tensor.coverage.fitted, fitted.volumes, tensor.gain, tensor.dropouts
        )
        return FitData(
            fitted.acquisition,
            with_gains(voxels, fitted, tensor.calibration.series_gains),
            tensor.calibration,
            tensor.tensors,
            radial_order(fitted.acquisition, self.method, self.options),
            self.options,
            self._workers,
            replace(tensor.noise, levels=tensor.noise.levels[fitted.volumes]),
        )

    def _checked(self, data: ArrayLike) -> Array:
        signals = np.asarray(data)
        if signals.shape[-1:] != (len(self.acquisition),):
            raise ModelError(
                f"the data have shape {signals.shape}, "
                f"but their last axis must hold {len(self.acquisition)} volumes"
            )
        if signals.dtype.kind not in "fiu":
            raise ModelError(f"the data must be real numbers, not {signals.dtype}")
        return signals

    def _announce(self, scan: FitData) -> None:
        if self.method is SHORE and self.acquisition.is_mixed:
            _logger.warning(
                "The volumes with inversion cannot separate free water from tissue, so they are "
                "left out and 3D-SHORE is fitted to the others. Add inversion times."
            )
        elif self.method is SHORE:
            inverted = self.acquisition.inversion_times is not None
            several = len(scan.acquisition.echoes) > 1
            _logger.info(
                "The series has %s, so %s is fitted%s.",
                "fewer than three inversion times" if inverted else "no inversion times",
                "3D-SHORE with a T2" if several else "single-compartment 3D-SHORE",
                " at the longest" if inverted else "",
            )
        if self.method is SHORE and not separates_free_water(scan.acquisition):
            _logger.info(_NO_FREE_WATER)
        if self.method.assumptions:
            _logger.info("%s: %s", self.method.title, self.method.assumptions)
        if len(self.acquisition.echoes) > len(echoes := scan.acquisition.echoes):
            _logger.info("%s uses the echo at %g s alone.", self.method.title, echoes[0])

    def _describe(self, scan: FitData, tensor: TensorFit, estimate: Estimate) -> dict[str, Any]:
        metadata = {"Model": self.method.title, "VolumesFitted": len(scan.acquisition)}
        metadata |= tensor.metadata | {"EchoTimesFitted": scan.acquisition.echoes.tolist()}
        if estimate.total:
            metadata["RadialOrder"] = scan.radial_order
            metadata["BandLimit"] = band_limit(scan.acquisition, self.options)
            if scan.radial_order < self.options.radial_order:
                _logger.info(
                    "The radial order is lowered from %d to %d, the most that the scan's shells "
                    "and directions determine.",
                    self.options.radial_order,
                    scan.radial_order,
                )
            if scan.radial_order == 0:
                _logger.warning(
                    "The scan has too few directions to show anisotropy, so the ODF is a sphere "
                    "and GFA is 0 whatever the tissue."
                )
        if self.method.assumptions:
            metadata["FreeWaterAssumptions"] = self.method.assumptions
        if estimate.t1_grid is not None:
            metadata["T1Grid"] = estimate.t1_grid.tolist()
        return metadata | estimate.metadata


def _without_diffusion(estimate: Estimate) -> Estimate:
    kept = {k: v for k, v in estimate.parameters.items() if not MAPS[k].needs_diffusion}
    return replace(estimate, parameters=kept, total=(), iew=())
