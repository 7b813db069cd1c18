"""The stages that read a series and find its brain mask."""

import logging
from pathlib import Path
from typing import Any

from nipype.interfaces.base import File, isdefined, traits

from mcshore_bids.errors import MCShoreError
from mcshore_bids.imaging.mask import brain_mask
from mcshore_bids.interfaces.base import Stage, StageInputs, StageOutputs
from mcshore_bids.io.bids.reading import Overrides, load_mask, load_series
from mcshore_bids.io.bids.source import Source
from mcshore_bids.io.formats import store

logger = logging.getLogger(__name__)


class _LoadInputs(StageInputs):
    source = traits.Instance(Source, mandatory=True)
    in_files = traits.List(File(), mandatory=True, desc="its files, so that a change is noticed")
    overrides = traits.Instance(Overrides, mandatory=True)
    phase = traits.Bool(False, usedefault=True, desc="load the phase too, where there is one")


class _LoadOutputs(StageOutputs):
    series_file = File(exists=True)


class LoadSeries(Stage):
    """Read a source's images, tables and sidecars into one `Series`."""

    input_spec, output_spec = _LoadInputs, _LoadOutputs

    def _run(self) -> dict[str, Any]:
        given = self.inputs
        series = load_series(given.source, given.overrides, phase=given.phase, n_jobs=given.n_jobs)
        return {"series_file": self.save(series, "series")}


class _MaskInputs(StageInputs):
    series_file = File(exists=True, mandatory=True)
    given_file = File(exists=True, desc="a mask to use in place of a computed one")


class _MaskOutputs(StageOutputs):
    mask_file = File(exists=True)


class BrainMask(Stage):
    """Bring the user's mask to the series' grid, or compute one."""

    input_spec, output_spec = _MaskInputs, _MaskOutputs

    def _run(self) -> dict[str, Any]:
        series = store.load(self.inputs.series_file)
        if isdefined(self.inputs.given_file):
            given = Path(self.inputs.given_file)
            mask = load_mask(given, series.grid)
            logger.info("The brain mask is %s (%s voxels).", given.name, f"{mask.sum():,}")
        else:
            mask = brain_mask(series.data, series.acquisition, series.grid.affine)
            logger.info("No brain mask was given, so one was computed from the scan.")
        if not mask.any():
            raise MCShoreError("No voxel holds any signal. Check the image, or give a brain mask.")
        return {"mask_file": self.save(mask, "mask")}
