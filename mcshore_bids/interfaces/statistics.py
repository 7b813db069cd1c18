"""Stages that reduce a scan's maps to the rows that the group level collects."""

from typing import Any

import numpy as np
import pandas as pd
from nipype.interfaces.base import File, traits

from mcshore_bids.arrays import Array
from mcshore_bids.imaging.series import Series
from mcshore_bids.imaging.statistics import region_statistics
from mcshore_bids.interfaces.base import Stage, StageInputs
from mcshore_bids.io.derivatives.columns import FIT_COLUMNS, ROI_COLUMNS, describe_columns
from mcshore_bids.io.derivatives.naming import Destination
from mcshore_bids.io.formats import store
from mcshore_bids.model.flags import Flag
from mcshore_bids.model.maps import MAPS, ModelMaps


class _MapsInputs(StageInputs):
    maps_files = traits.List(File(exists=True), mandatory=True)
    destination = traits.Instance(Destination, mandatory=True)


class _RegionInputs(_MapsInputs):
    segmentations_file = File(exists=True, mandatory=True)


class RegionStatistics(Stage):
    """Summarise every scalar map in every region. Without regions, write nothing."""

    input_spec = _RegionInputs

    def _run(self) -> dict[str, Any]:
        segmentations = store.load(self.inputs.segmentations_file)
        rows = [
            {"model": maps.label, "units": MAPS[row["metric"]].units, **row}
            for maps in map(store.load, self.inputs.maps_files)
            for segmentation in segmentations
            for row in region_statistics(maps.values, maps.mask, segmentation)
        ]
        if not rows:
            return {"written": []}
        path = self.inputs.destination.write_table(
            pd.DataFrame(rows, columns=list(ROI_COLUMNS)),
            "stats",
            desc="rois",
            description="Statistics of each map in each region, without flagged voxels.",
            metadata=describe_columns(ROI_COLUMNS),
        )
        return {"written": [path]}


class _QualityInputs(_MapsInputs):
    series_file = File(exists=True, mandatory=True)


class FitQuality(Stage):
    """Measure how well each model fits, in terms that compare between scans."""

    input_spec = _QualityInputs

    def _run(self) -> dict[str, Any]:
        fitted = [m for m in map(store.load, self.inputs.maps_files) if m.label != "tensor"]
        level = _signal_level(store.load(self.inputs.series_file), fitted[0].mask)
        path = self.inputs.destination.write_table(
            pd.DataFrame([_quality(maps, level) for maps in fitted], columns=list(FIT_COLUMNS)),
            "stats",
            desc="qc",
            description="How well each model fits the scan.",
            metadata=describe_columns(FIT_COLUMNS),
        )
        return {"written": [path]}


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
        # Ventricles hold no tissue in the best of scans.
        "flagged_fraction": np.mean(flags & int(~Flag.NO_TISSUE) != 0),
        "relative_residual": np.median(fitted) / signal_level if len(fitted) else np.nan,
    }
