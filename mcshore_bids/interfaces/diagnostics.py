"""Stages that save what the participant report needs beyond the maps."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from nibabel.affines import apply_affine
from nipype.interfaces.base import traits

from mcshore_bids.arrays import Array
from mcshore_bids.checks.dropouts import all_dropouts
from mcshore_bids.checks.times import OutlierTime, check_times, outlier_inversion_times
from mcshore_bids.compat.fields import with_old_fields
from mcshore_bids.imaging.series import Series
from mcshore_bids.imaging.slice_contrast import as_uniform
from mcshore_bids.interfaces.base import (
    InFile,
    MaskedInputs,
    SeriesInputs,
    Stage,
)
from mcshore_bids.io.formats import store
from mcshore_bids.model.acquisition import Acquisition
from mcshore_bids.model.gradients import distinct_gradients
from mcshore_bids.model.identifiability import has_t1_contrast
from mcshore_bids.model.methods import METHODS, SHORE
from mcshore_bids.model.slices import SliceTable
from mcshore_bids.reports import diagnostics

#: In a brain, these percentiles of T1 or MD fall in white matter, grey matter, its border with
#: CSF, and CSF.
_EXAMPLE_PERCENTILES = (15, 55, 90, 99.8)
_SAMPLE_PERCENTILES = tuple(np.linspace(0, 100, 2000))


@with_old_fields("destination")
class _OverviewInputs(MaskedInputs):
    pass


class Overview(Stage):
    """Write the table of volumes, an image on which to draw the mask, and a weighted volume."""

    input_spec = _OverviewInputs

    def _run(self) -> dict[str, Any]:
        series, destination = self.series(), self.destination
        timing = [self._slice_timing(series.slices)] if series.slices else []
        series = as_uniform(series)
        acquisition, mask = series.acquisition, self.mask(series.grid)
        table = destination.write_table(
            diagnostics.acquisition_table(acquisition),
            "timeseries",
            desc="acquisition",
            description="Each volume's b-value and shell in s/mm^2, and its timings in seconds.",
            metadata={
                "RepetitionTime": acquisition.repetition_time,
                "BigDelta": acquisition.big_delta,
                "SmallDelta": acquisition.small_delta,
                "MagneticFieldStrength": series.metadata.get("MagneticFieldStrength"),
                "DirectionsPerShell": _directions_per_shell(acquisition),
                "PreprocessingSteps": series.steps,
                "FieldMapFiles": series.metadata.get("FieldMapFiles", []),
                "BrainVoxels": np.count_nonzero(mask),
            },
        )
        image = destination.write_image(
            diagnostics.reference_image(series.data, acquisition),
            series.grid,
            "dwiref",
            description="Mean of the least weighted and most recovered volumes, without a mask.",
            units="arbitrary",
        )
        weighted = [self._weighted(series, mask)] if len(acquisition.shells) else []
        return {"written": [table, image, *weighted, *timing]}

    def _slice_timing(self, slices: SliceTable) -> Path:
        return self.destination.write_table(
            diagnostics.slice_timing_table(slices),
            "stats",
            desc="slicetiming",
            description="For each slice of each acquired volume: its inversion time in seconds, "
            "its b-value in s/mm^2, its group of slices with the same contrasts, and the number of "
            "the sorted volume that holds it.",
        )

    def _weighted(self, series: Series, mask: Array) -> Path:
        acquisition = series.acquisition
        volume = diagnostics.weighted_volume(series.data, mask, acquisition)
        return self.destination.write_image(
            np.abs(series.data[..., volume]),
            series.grid,
            "dwiref",
            desc="weighted",
            description="One volume of the highest shell, as it was fitted, without a mask.",
            units="arbitrary",
            metadata={"Volume": acquisition.numbers[volume], "BValue": acquisition.bvals[volume]},
        )


def _directions_per_shell(acquisition: Acquisition) -> list[int]:
    shells = acquisition.shell_index[distinct_gradients(acquisition)]
    return [*map(int, np.bincount(shells)[1:])]


@with_old_fields("destination")
class _DiagnosticsInputs(SeriesInputs):
    tensor_file = InFile("from FitTensor", mandatory=True)
    fit_file = InFile("from FitModel", mandatory=True)
    model = traits.Str(desc="the model- entity; by default that of the fit")
    warn = traits.Bool(True, usedefault=True, desc="warn of what is wrong with the inversion times")


class Diagnostics(Stage):
    """Write one fit's residuals by volume, and its signal beside the data in a few voxels."""

    input_spec = _DiagnosticsInputs

    def _run(self) -> dict[str, Any]:
        series = self.series()
        fit, tensor = store.load(self.inputs.fit_file), store.load(self.inputs.tensor_file)
        ranking = "T1" if has_t1_contrast(fit.acquisition) else "MD"
        image = tensor.t1 if ranking == "T1" else tensor.md
        if table := series.slice_groups:
            # The fit's acquisition is that of its first group of slices.
            image = np.where(table.within(image > 0, min(tensor.parts)), image, 0)

        sample = diagnostics.voxels_at_percentiles(image, _SAMPLE_PERCENTILES)
        outliers = outlier_inversion_times(
            fit.acquisition, *_signals(series, fit, np.unique(sample, axis=0))
        )
        if self.inputs.warn:
            check_times(series, np.nan_to_num(tensor.pd) > 0, outliers)
        examples = diagnostics.voxels_at_percentiles(image, _EXAMPLE_PERCENTILES)
        written = [self._residuals(fit, outliers), self._curves(series, fit, examples, ranking)]
        return {"written": written + (self._slices(series, tensor) if self.inputs.warn else [])}

    def _label(self, fit: Any) -> str:
        return str(self.inputs.model or METHODS.get(fit.method, SHORE).label)

    def _residuals(self, fit: Any, outliers: list[OutlierTime]) -> Path:
        table = diagnostics.acquisition_table(fit.acquisition).assign(
            signal=fit.volume_signal, bias=fit.volume_bias, rmse=np.sqrt(fit.volume_mse)
        )
        return self.destination.write_table(
            table.sort_values("volume"),
            "timeseries",
            model=self._label(fit),
            desc="residuals",
            description="For each fitted volume, over the brain: the mean magnitude, and the mean "
            "and root mean square of measured minus fitted.",
            metadata={"OddInversionTimes": [each.inversion_time for each in outliers]},
        )

    def _curves(self, series: Series, fit: Any, voxels: Array, ranking: str) -> Path:
        measured, predicted = _signals(series, fit, voxels, fill=False)
        volumes = diagnostics.acquisition_table(fit.acquisition)
        percentiles = pd.DataFrame({"percentile": _EXAMPLE_PERCENTILES[: len(voxels)]})
        table = percentiles.merge(volumes, how="cross").assign(
            measured=measured.ravel(), fitted=diagnostics.as_measured(measured, predicted).ravel()
        )
        return self.destination.write_table(
            table.sort_values(["percentile", "volume"]),
            "stats",
            model=self._label(fit),
            desc="curves",
            description="Measured and fitted signal of the voxels at some percentiles of the "
            "tensor fit's map RankedBy. Positions are theirs, in scanner mm.",
            metadata={"RankedBy": ranking, "Positions": apply_affine(series.grid.affine, voxels)},
        )

    def _slices(self, series: Series, tensor: Any) -> list[Path]:
        """List the slices that all methods excluded, if any."""
        fitted, numbers = np.nan_to_num(tensor.pd) > 0, series.acquisition.numbers
        axis = (dropouts := all_dropouts(series, tensor.dropouts)).axis
        table = diagnostics.slices_table(series.data, fitted, numbers, axis, dropouts)
        if table.empty:
            return []
        if series.slices:
            rows = pd.Index(numbers).get_indexer(table["volume"])
            table["volume"], numbers = (
                series.slices.acquired[rows, table["slice"]],
                series.slices.acquired,
            )
        text = "Slices that were excluded for dropout, or of which some samples are missing."
        sizes = {"SliceAxis": axis, "Slices": fitted.shape[axis], "Volumes": numbers.max() + 1}
        return [
            self.destination.write_table(
                table, "stats", desc="slices", description=text, metadata=sizes
            )
        ]


def _signals(series: Series, fit: Any, voxels: Array, fill: bool = True) -> tuple[Array, Array]:
    """Return the measured and the predicted signal (n, fitted volumes) of voxels (n, 3).

    A missing sample takes its prediction, so that it has no residual; without `fill` it is NaN.
    """
    measured, predicted = series.data[tuple(voxels.T)][:, fit.volumes], fit.predict_voxels(voxels)
    stand_in = predicted if fit.metadata["SignedData"] else np.abs(predicted)
    present = np.isfinite(measured) & (measured != 0)
    return np.where(present, measured, stand_in if fill else np.nan), predicted
