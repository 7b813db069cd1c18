"""The stages that read a series and find its brain mask."""

import logging
from dataclasses import fields, replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from nipype.interfaces.base import File, traits
from nipype.utils.filemanip import ensure_list

from mcshore_bids.errors import MCShoreError
from mcshore_bids.imaging.mask import brain_mask
from mcshore_bids.imaging.series import Series
from mcshore_bids.interfaces.base import (
    SERIES_FIELDS,
    InFile,
    SeriesInputs,
    SeriesOutputs,
    Stage,
    StageOutputs,
    with_options,
)
from mcshore_bids.io.bids.reading import Overrides
from mcshore_bids.io.bids.series_files import (
    check_series,
    companions,
    read_source,
    save_series,
    series_files,
)
from mcshore_bids.io.bids.source import Source
from mcshore_bids.io.formats.atomic import write_image
from mcshore_bids.io.formats.images import load_mask, read_header

logger = logging.getLogger(__name__)

_OVERRIDES = [field.name for field in fields(Overrides)]


@with_options(_OVERRIDES)
class _LoadInputs(SeriesInputs):
    series_file = InFile("4D NIfTI, with its tables beside it", mandatory=True, xor=["source"])
    phase_file = InFile("the phase of the series, which Denoise then uses")
    source = traits.Instance(Source, desc="the images that the BIDS App found, as one series")
    in_files = traits.List(File(), desc="the files of the source, so that a change is noticed")
    overrides = traits.Instance(Overrides, desc="the options of this stage, as one object")
    phase = traits.Bool(False, usedefault=True, desc="load the source's phase, where it has one")

    def also_used(self) -> list[Any]:
        phases = ensure_list(self.phase_file or [])
        return [super().also_used(), *(companions(Path(path)) for path in phases)]


class LoadSeries(Stage):
    """Check a series, apply what the user knows of it, and write it as later stages read fastest.

    Other stages take any series too. This one is needed only for its options, or to spare a long
    chain of stages from unpacking one image again and again.

    Examples
    --------
    >>> load = LoadSeries(series_file="dwi.nii.gz", big_delta=0.04, small_delta=0.02)
    >>> load.run().outputs.bval_file
    '.../dwi_loaded.bval'
    """

    input_spec, output_spec = _LoadInputs, SeriesOutputs

    def _run(self) -> dict[str, Any]:
        inputs = self.inputs
        images = inputs.source.images if inputs.source else (self.files().image,)
        with TemporaryDirectory(prefix=".", dir=self.folder, ignore_cleanup_errors=True) as scratch:
            series = self._read(n_jobs=inputs.n_jobs, into=(copy := Path(scratch, "voxels.npy")))
            whole = len(images) == 1 and read_header(images[0]).volumes == len(series.acquisition)
            stem, same_as = self.named("loaded"), images[0] if whole else None
            files = save_series(stem, series, same_as=same_as, copy=copy, n_jobs=inputs.n_jobs)
        return dict(zip(SERIES_FIELDS, files.files, strict=True))

    def _read(self, **reading: Any) -> Series:
        inputs, phase = self.inputs, self.path("phase_file")
        overrides = replace(inputs.overrides or Overrides(), **inputs.given(*_OVERRIDES))
        if inputs.source:
            return read_source(inputs.source, overrides, phase=inputs.phase, **reading)
        files = replace(self.files(), phase=series_files(phase) if phase else None)
        return check_series(files, overrides, **reading)


class _MaskInputs(SeriesInputs):
    given_file = InFile("a mask to use in place of a computed one")


class _MaskOutputs(StageOutputs):
    mask_file = File(exists=True, desc="NIfTI on the grid of the series")


class BrainMask(Stage):
    """Compute a brain mask from the series, or bring a given one to its grid.

    Examples
    --------
    >>> BrainMask(series_file="dwi.nii.gz").run().outputs.mask_file
    '.../dwi_mask.nii.gz'
    """

    input_spec, output_spec = _MaskInputs, _MaskOutputs

    def _run(self) -> dict[str, Any]:
        series = self.series()
        if given := self.path("given_file"):
            mask = load_mask(given, series.grid)
            logger.info("The brain mask is %s (%s voxels).", given.name, f"{mask.sum():,}")
        else:
            mask = brain_mask(series.data, series.acquisition, series.grid.affine)
            logger.info("No brain mask was given, so one was computed from the scan.")
        if not mask.any():
            raise MCShoreError("No voxel holds any signal. Check the image, or give a brain mask.")
        return {"mask_file": write_image(self.named("mask.nii.gz"), mask, series.grid)}
