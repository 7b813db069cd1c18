"""The stages that change a series before it is fitted, and the one that writes the result."""

import logging
from contextlib import chdir, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
from nipype.interfaces.base import File, traits
from nipype.utils.filemanip import ensure_list

from mcshore_bids.arrays import Array
from mcshore_bids.compat.fields import source_fieldmaps, with_old_fields, with_source_encodings
from mcshore_bids.errors import MCShoreError
from mcshore_bids.imaging.correction.motion import correct_motion
from mcshore_bids.imaging.correction.rigid import motion_table
from mcshore_bids.imaging.denoise import denoise
from mcshore_bids.imaging.series import Series
from mcshore_bids.imaging.slice_contrast import without_gaps
from mcshore_bids.interfaces.base import (
    SERIES_FIELDS,
    InFile,
    InFileGroups,
    MaskedInputs,
    SeriesInputs,
    SeriesOutputs,
    Stage,
)
from mcshore_bids.interfaces.hooks import Hook, run_hook
from mcshore_bids.io.bids import raw
from mcshore_bids.io.bids.fieldmap_links import doubts
from mcshore_bids.io.bids.fieldmaps import describe_fieldmap
from mcshore_bids.io.bids.series_files import companions, series_files
from mcshore_bids.io.bids.series_metadata import series_metadata
from mcshore_bids.io.bids.source import FieldMapFiles
from mcshore_bids.io.derivatives.naming import sibling
from mcshore_bids.io.formats.atomic import link_or_copy, write_image, write_tsv

logger = logging.getLogger(__name__)

_SHIFT = "Translation of the head along {}"
_ROTATION = "Rotation about {}, through the centre of the image"
_CONFOUNDS = {
    **{f"trans_{a}": {"Description": _SHIFT.format(a), "Units": "mm"} for a in "xyz"},
    **{f"rot_{a}": {"Description": _ROTATION.format(a), "Units": "rad"} for a in "xyz"},
    "framewise_displacement": {
        "Description": "Summed change since the volume before, with rotations at a radius of 50 "
        "mm. A constant offset between the b = 0 and the weighted volumes is not counted.",
        "Units": "mm",
    },
    "eddy_displacement": {
        "Description": "Root mean square over the brain of the shift by eddy currents",
        "Units": "mm",
    },
    "volume": {"Description": "The volume's number in the input, from 0"},
}


def confounds_table(poses: Array, series: Series) -> pd.DataFrame:
    """Call `motion_table`. The poses of a sorted series are those of its acquired volumes."""
    return motion_table(poses, series.grid, None if series.slices else series.acquisition.b0_mask)


class StepInputs(MaskedInputs):
    """The inputs of every preprocessing step."""


@with_old_fields("source", "overrides", "in_files")
class ReverseInputs(StepInputs):
    """The inputs of a step that reads a field map."""

    reverse_file = InFile("reversed scan, with its .json and any .bval and .bvec beside it")
    fieldmap_files = InFileGroups(
        desc="the images of a field map, each with its .json; or several such lists, best first. "
        "A gradient-echo map's names end as in BIDS: _phasediff, _magnitude1, ..."
    )

    def also_used(self) -> list[Any]:
        """Add the files beside each image of a field map."""
        groups = [ensure_list(self.reverse_file or []), *(self.fieldmap_files or ())]
        return [super().also_used(), *(companions(Path(p)) for group in groups for p in group)]


class ForcedInputs(StepInputs):
    """The inputs of a step that checks its own estimate."""

    force = traits.Bool(False, usedefault=True, desc="apply an estimate that its checks reject")


class StepOutputs(SeriesOutputs):
    """The outputs of every preprocessing step."""


class Step(Stage):
    """A stage from one series to the next."""

    input_spec: type[StepInputs] = StepInputs
    output_spec: type[StepOutputs] = StepOutputs
    copies = 2.3

    def _load(self) -> tuple[Series, Array]:
        """Return the series and the mask."""
        series = self.series()
        return series, self.mask(series.grid)

    def _pass_on(self, series: Series | None, step: str) -> dict[str, Any]:
        """Return the outputs. `series` is None where the step was skipped."""
        if series is None:
            return self._unchanged()
        return self.save_series(replace(series, steps=(*series.steps, step)), step)

    def _unchanged(self) -> dict[str, Any]:
        """Return the input's files as the outputs, or a copy if they do not lie together."""
        if (files := self.files()) != series_files(files.image) or not files.sidecars:
            return self.save_series(self.series(), "unchanged")
        return dict(zip(SERIES_FIELDS, files.files, strict=True))


class FieldMapStep(Step):
    """A step that corrects distortion."""

    input_spec: type[ReverseInputs] = ReverseInputs

    def series(self) -> Series:
        """Read the input series."""
        return with_source_encodings(self.inputs, super().series())

    def _fieldmaps(self) -> list[FieldMapFiles]:
        """Return the files of each field map that was given, best first."""
        groups = [ensure_list(self.inputs.reverse_file or []), *(self.inputs.fieldmap_files or ())]
        given = [tuple(series_files(Path(path)) for path in group) for group in groups if group]
        return [*given, *source_fieldmaps(self.inputs)]

    def _note_fieldmap(self, series: Series, files: FieldMapFiles) -> Series:
        """Name the field map that was used, in the log and in the series' sidecar."""
        logger.info("The field was estimated from %s.", describe_fieldmap(files))
        for doubt in doubts([self.files()], files, sessions=False):
            logger.warning("%s", doubt)
        names = [scan.image.name for scan in files]
        return replace(series, metadata={**series.metadata, "FieldMapFiles": names})


class Denoise(Step):
    """Remove thermal noise by MP-PCA, with the phase if `LoadSeries` was given it.

    Examples
    --------
    >>> Denoise(series_file="dwi.nii.gz", mask_file="mask.nii.gz").run().outputs.series_file
    '.../dwi_denoise.nii'
    """

    def _run(self) -> dict[str, Any]:
        series, mask = self._load()
        step = "denoise" if series.phase is None else "denoise-complex"
        return self._pass_on(
            without_gaps(lambda own: denoise(own, mask, self.workers), series), step
        )


@with_old_fields("hook", "in_files")
class _HookInputs(StepInputs):
    command = traits.Str(mandatory=True, xor=["hook"], desc="as 'CMD {input} {output}'; no shell")
    cwd = traits.Str(nohash=True, desc="where it runs; by default, where the interface was made")

    def also_used(self) -> list[Any]:
        named: list[Any] = []
        # A command that cannot be parsed fails with its reason when it runs.
        with chdir(self.cwd), suppress(MCShoreError):
            named += [Hook.parse(command).files for command in ensure_list(self.command or [])]
        return [super().also_used(), named]


class RunHook(Step):
    """Pass the series through any command, and check what it gives back.

    Examples
    --------
    >>> hook = RunHook(series_file="dwi.nii.gz", mask_file="mask.nii.gz")
    >>> hook.run(command="cp {input} {output}").outputs.series_file
    '.../dwi_hook.nii'
    """

    input_spec = _HookInputs

    def __init__(self, **inputs: Any) -> None:
        super().__init__(**{"cwd": str(Path.cwd()), **inputs})

    def _run(self) -> dict[str, Any]:
        with chdir(cwd := Path(self.inputs.cwd)):
            hook = self.inputs.hook or Hook.parse(self.inputs.command)
        series, mask = self._load()
        run = partial(run_hook, hook, mask=mask, folder=self.folder, cwd=cwd)
        return self._pass_on(without_gaps(run, series), "hook")


class _MotionInputs(ForcedInputs):
    method = traits.Enum(
        "motion", "motion-mi", usedefault=True, hash_files=False, desc="as for --preproc"
    )


class _MotionOutputs(StepOutputs):
    confounds_file = File(exists=True, desc="TSV of poses; undefined where the step was skipped")


class CorrectMotion(Step):
    """Find the head's pose in each volume, undo it, and rotate the directions with it.

    Examples
    --------
    >>> motion = CorrectMotion(series_file="dwi.nii.gz", mask_file="mask.nii.gz")
    >>> motion.run().outputs.confounds_file
    '.../dwi_confounds.tsv'
    """

    input_spec, output_spec = _MotionInputs, _MotionOutputs

    def _run(self) -> dict[str, Any]:
        method, force = self.inputs.method, self.inputs.force
        if (result := correct_motion(*self._load(), method, self.workers, force=force)) is None:
            return self._unchanged()
        series, poses = result
        table = confounds_table(poses, series)
        confounds = write_tsv(self.named("confounds.tsv"), table)
        return {**self._pass_on(series, method), "confounds_file": confounds}


@with_old_fields("destination")
class _WriteInputs(SeriesInputs):
    confounds_file = InFile("from CorrectMotion or CorrectGeometry")


class WritePreprocessed(Stage):
    """Name and describe the series, its tables and its motion as derivatives, if it changed."""

    input_spec = _WriteInputs

    def _run(self) -> dict[str, Any]:
        series, destination = self.series(), self.destination
        if not series.steps:
            return {"written": []}
        # An uncompressed image is only linked, and the sink compresses it.
        source = Path(self.inputs.series_file)
        image = destination.path(
            "dwi", ".nii" if source.suffix == ".nii" else ".nii.gz", desc="preproc"
        )
        metadata = {**series_metadata(series), "SkullStripped": False}
        destination.write_sidecar(
            image, description="The series as it was fitted.", metadata=metadata
        )
        if source.suffix == ".nii":
            link_or_copy(source, image)
        else:
            write_image(image, series.data, series.grid, n_jobs=self.inputs.n_jobs)
        tables = raw.write_gradients(sibling(image, ""), series.acquisition, series.grid.affine)
        if confounds := self.path("confounds_file"):
            rows = pd.read_csv(confounds, sep="\t")
            rows["volume"] = rows.index if series.slices else series.acquisition.numbers
            table = destination.write_table(
                rows,
                "timeseries",
                desc="confounds",
                description="The head's pose relative to its median, in scanner (RAS+) space.",
                metadata={name: about for name, about in _CONFOUNDS.items() if name in rows},
            )
            tables.append(table)
        return {"written": [image, *tables]}
