"""Stages that reduce a scan's maps to the rows that the group level collects."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from nipype.interfaces.base import File, InputMultiObject
from nipype.utils.filemanip import ensure_list

from mcshore_bids.arrays import Array
from mcshore_bids.checks.design import sample_voxels
from mcshore_bids.checks.fit import check_fit, unstructured_noise
from mcshore_bids.compat.fields import with_old_fields
from mcshore_bids.errors import MCShoreError
from mcshore_bids.imaging.series import Series
from mcshore_bids.imaging.statistics import region_statistics
from mcshore_bids.interfaces.base import (
    InFile,
    SeriesInputs,
    Stage,
    StageInputs,
    StageOutputs,
)
from mcshore_bids.io.atlases.labels import names_beside
from mcshore_bids.io.derivatives.columns import FIT_COLUMNS, ROI_COLUMNS, describe_columns
from mcshore_bids.io.derivatives.indexes import (
    read_index,
    read_maps,
    read_segmentations,
    scalar_maps,
)
from mcshore_bids.io.formats.images import read_header
from mcshore_bids.model.flags import FAILED, Flag
from mcshore_bids.model.maps import MAPS, ModelMaps


@with_old_fields("destination")
class _MapsInputs(StageInputs):
    maps_files = InputMultiObject(InFile(), mandatory=True, desc="NIfTI maps, or a fit's maps_file")


class _RegionInputs(_MapsInputs):
    segmentations_file = InputMultiObject(
        InFile(), mandatory=True, desc="label images on the maps' grid, or indexes of them"
    )
    mask_file = InFile("leave out the voxels outside it")

    def also_used(self) -> list[Any]:
        return [names_beside(Path(path)) for path in ensure_list(self.segmentations_file or [])]


class _TableOutputs(StageOutputs):
    table_file = File(exists=True, desc="TSV, with a sidecar that describes its columns")


class _TableStage(Stage):
    output_spec = _TableOutputs

    def _table(self, rows: list[Any], columns: Any, desc: str, text: str) -> dict[str, Any]:
        table, metadata = pd.DataFrame(rows, columns=list(columns)), describe_columns(columns)
        path = self.destination.write_table(
            table, "stats", desc=desc, description=text, metadata=metadata
        )
        return {"table_file": path, "written": [path]}


class RegionStatistics(_TableStage):
    """Summarise every scalar map in every region. Without regions, write nothing.

    A voxel is left out where it is NaN, or where a ``flags`` map of the same model disqualifies
    it. A label image takes its names from a TSV of the same name, with ``index`` and ``name``.

    Examples
    --------
    >>> stage = RegionStatistics(maps_files=["fa.nii.gz"], segmentations_file="mask.nii.gz")
    >>> stage.run().outputs.table_file
    '.../desc-rois_stats.tsv'
    """

    input_spec, copies = _RegionInputs, 0.0

    def _run(self) -> dict[str, Any]:
        inputs = self.inputs
        if not any(read_index(path, "segmentations") for path in inputs.segmentations_file):
            return {"written": []}
        if not (first := next(scalar_maps(inputs.maps_files), None)):
            raise MCShoreError(f"There is no 3D map in {', '.join(inputs.maps_files)}.")
        grid = read_header(first[0]).grid
        segmentations = [
            each for path in inputs.segmentations_file for each in read_segmentations(path, grid)
        ]
        rows = [
            {
                "model": maps.label,
                "units": MAPS[row["metric"]].units if row["metric"] in MAPS else None,
                **row,
            }
            for maps in read_maps(
                inputs.maps_files, grid, self.mask(grid) if inputs.mask_file else None
            )
            for segmentation in segmentations
            for row in region_statistics(maps.values, maps.mask, segmentation)
        ]
        text = "Statistics of each map in each region, without flagged voxels."
        return self._table(rows, ROI_COLUMNS, "rois", text)


class _QualityInputs(_MapsInputs, SeriesInputs):
    pass


class FitQuality(_TableStage):
    """Measure how well each model fits, in terms that compare between scans. Warn if none fits.

    Examples
    --------
    >>> stage = FitQuality(series_file="dwi.nii.gz", maps_files="model-mcshore_maps.json")
    >>> stage.run().outputs.table_file
    '.../desc-qc_stats.tsv'
    """

    input_spec = _QualityInputs

    def _run(self) -> dict[str, Any]:
        series = self.series()
        models = read_maps(self.inputs.maps_files, series.grid)
        fitted = [maps for maps in models if {("flags", None), ("rmse", None)} <= set(maps.values)]
        if not fitted:
            raise MCShoreError("maps_files holds the flags and rmse maps of no model.")
        levels = [_signal_level(series, maps.mask) for maps in fitted]
        rows = [*map(_quality, fitted, levels)]
        # A model for comparison may fit badly by design, which is no fault of the scan.
        row, best, level = min(
            zip(rows, fitted, levels, strict=True),
            key=lambda each: each[0]["flagged_fraction"] + each[0]["relative_residual"],
        )
        noise = unstructured_noise(series.data[tuple(sample_voxels(best.mask, 2000).T)])
        check_fit(best.label, row, best.values["flags", None], noise / level)
        return self._table(rows, FIT_COLUMNS, "qc", "How well each model fits the scan.")


def _signal_level(series: Series, mask: Array) -> float:
    """Return the median over the brain of the brightest volume at the lowest b-value."""
    shell = series.acquisition.shell_index
    volumes = np.flatnonzero(shell == shell.min())
    voxels = (axis[:, None] for axis in np.nonzero(mask))
    signal = np.abs(series.data[(*voxels, volumes)])
    usable = signal[np.isfinite(signal).all(axis=1) & signal.any(axis=1)]
    return float(np.median(usable, axis=0).max()) if len(usable) else np.nan


def _quality(maps: ModelMaps, signal_level: float) -> dict[str, Any]:
    flags, rmse = maps.values["flags", None], maps.values["rmse", None]
    fitted = rmse[np.isfinite(rmse) & (flags & int(Flag.BAD_DATA | Flag.NO_SIGNAL) == 0)]
    return {
        "model": maps.label,
        "n_voxels": len(flags),
        "flagged_fraction": np.mean(flags & int(FAILED) != 0),
        "relative_residual": np.median(fitted) / signal_level if len(fitted) else np.nan,
    }
