"""The stages that read a series and find its brain mask."""

import logging
from dataclasses import fields, replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from nipype.interfaces.base import File, traits
from nipype.utils.filemanip import ensure_list

from mcshore_bids.compat.fields import with_old_fields
from mcshore_bids.errors import MCShoreError
from mcshore_bids.imaging.mask import brain_mask
from mcshore_bids.imaging.slice_contrast import as_uniform
from mcshore_bids.interfaces.base import (
    SERIES_FIELDS,
    InFile,
    InFileGroups,
    SeriesInputs,
    SeriesOutputs,
    Stage,
    StageOutputs,
    with_options,
)
from mcshore_bids.io.bids.fieldmaps import export_fieldmap
from mcshore_bids.io.bids.reading import Overrides, load_series
from mcshore_bids.io.bids.series_files import companions, save_series, series_files
from mcshore_bids.io.bids.source import Source
from mcshore_bids.io.formats.atomic import write_image
from mcshore_bids.io.formats.images import load_mask, read_header

logger = logging.getLogger(__name__)

_OVERRIDES = [field.name for field in fields(Overrides)]


@with_old_fields("in_files", "overrides")
@with_options(_OVERRIDES)
class _LoadInputs(SeriesInputs):
    series_file = InFile("4D NIfTI, with its tables beside it", mandatory=True, xor=["source"])
    phase_file = InFile("the phase of the series, which Denoise then uses")
    fieldmap_files = InFileGroups(desc="field maps to pass on, as CorrectGeometry takes them")
    source = traits.Instance(Source, desc="a series of a BIDS dataset, from find_sources")
    phase = traits.Bool(False, usedefault=True, desc="load the source's phase, where it has one")

    def also_used(self) -> list[Any]:
        phases = [companions(Path(path)) for path in ensure_list(self.phase_file or [])]
        sources = self.source if isinstance(self.source, list) else [self.source]
        return [super().also_used(), *phases, *(source.files for source in sources if source)]


class _LoadOutputs(SeriesOutputs):
    fieldmap_files = traits.List(traits.List(File()), desc="each field map's images, best first")


class LoadSeries(Stage):
    """Check a series, apply what the user knows of it, and write it as later stages read fastest.

    It is the only stage that reads a BIDS dataset. It joins the images of a ``source``, gives each
    volume its phase encoding, and links the field maps' images beside sidecars of their own. For a
    single image it is needed only for its options, or to spare later stages the decompression.

    Examples
    --------
    >>> load = LoadSeries(series_file="dwi.nii.gz", big_delta=0.04, small_delta=0.02)
    >>> load.run().outputs.bval_file
    '.../dwi_loaded.bval'
    """

    input_spec, output_spec = _LoadInputs, _LoadOutputs

    def _run(self) -> dict[str, Any]:
        inputs, source = self.inputs, self.inputs.source or self._loose_source()
        overrides = replace(inputs.overrides or Overrides(), **inputs.given(*_OVERRIDES))
        phase, n_jobs = inputs.phase or not inputs.source, inputs.n_jobs
        with TemporaryDirectory(prefix=".", dir=self.folder, ignore_cleanup_errors=True) as scratch:
            copy = Path(scratch, "voxels.npy")
            series = load_series(source, overrides, phase=phase, n_jobs=n_jobs, into=copy)
            image, *others = source.images
            whole = not others and read_header(image).volumes == len(series.acquisition)
            whole = whole and copy.exists()
            stem, same_as = self.named("loaded"), image if whole else None
            files = save_series(
                stem, series, same_as=same_as, copy=copy if copy.exists() else None, n_jobs=n_jobs
            )
        exported = [export_fieldmap(scans, self.folder) for scans in source.fieldmaps]
        outputs = dict(zip(SERIES_FIELDS, files.files, strict=True))
        return {**outputs, "fieldmap_files": [*(inputs.fieldmap_files or ()), *exported]}

    def _loose_source(self) -> Source:
        phase = self.path("phase_file")
        return Source({}, (replace(self.files(), phase=series_files(phase) if phase else None),))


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
            affine, n_jobs = series.grid.affine, self.inputs.n_jobs
            mask = brain_mask(as_uniform(series).data, series.acquisition, affine, n_jobs=n_jobs)
            logger.info("No brain mask was given, so one was computed from the scan.")
        if not mask.any():
            raise MCShoreError("No voxel holds any signal. Check the image, or give a brain mask.")
        return {"mask_file": write_image(self.named("mask.nii.gz"), mask, series.grid)}
