"""The stage that corrects distortion, eddy currents and motion with one resampling."""

import logging
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from nibabel.affines import apply_affine
from nipype.interfaces.base import File, traits

from mcshore_bids.arrays import Array
from mcshore_bids.compat.fields import with_old_fields
from mcshore_bids.errors import InputError, InputErrors
from mcshore_bids.imaging.correction.combined import CORRECTIONS, Correction, correct_series
from mcshore_bids.imaging.correction.fieldmaps import FieldMap
from mcshore_bids.imaging.correction.warps import PhaseEncoding, eddy_displacement
from mcshore_bids.imaging.series import Grid, Series
from mcshore_bids.imaging.slice_contrast import as_uniform
from mcshore_bids.interfaces.preproc import (
    FieldMapStep,
    ForcedInputs,
    ReverseInputs,
    StepOutputs,
    confounds_table,
)
from mcshore_bids.io.bids.fieldmaps import describe_fieldmap, read_fieldmap
from mcshore_bids.io.formats.atomic import write_tsv
from mcshore_bids.reports.diagnostics import reference_image

logger = logging.getLogger(__name__)


@with_old_fields("destination")
class _Inputs(ReverseInputs, ForcedInputs):
    steps = traits.List(
        traits.Enum(*CORRECTIONS),
        list(CORRECTIONS),
        usedefault=True,
        hash_files=False,
        desc="as for --preproc; one that the inputs do not allow is skipped with a message",
    )


class _Outputs(StepOutputs):
    confounds_file = File(exists=True, desc="TSV of poses; undefined if motion was not corrected")
    field_file = File(exists=True, desc="the field in Hz; undefined if there is none")


class CorrectGeometry(FieldMapStep):
    """Correct distortion, eddy currents and head motion together, with no outside program.

    ``eddy`` needs ``PhaseEncodingDirection`` or ``PhaseEncodingAxis`` in the series' sidecar.
    ``distortion`` needs ``PhaseEncodingDirection``, a readout time and a field map.

    Examples
    --------
    >>> correction = CorrectGeometry(series_file="dwi.nii.gz", mask_file="mask.nii.gz")
    >>> correction.run(reverse_file="reverse.nii.gz").outputs.confounds_file
    '.../dwi_confounds.tsv'
    """

    input_spec, output_spec = _Inputs, _Outputs

    def _run(self) -> dict[str, Any]:
        series, mask = self._load()
        steps = self._possible_steps(series.volume_encodings)
        # With motion alone, any one encoding serves.
        encodings = [PhaseEncoding("j")] * len(series.acquisition)
        encodings = series.volume_encodings if steps - {"motion"} else encodings
        # Read now, or the whole input would be in memory beside the result.
        before = None
        if "distortion" in steps:
            before = reference_image(as_uniform(series).data, series.acquisition)
        result = correct_series(
            series,
            mask,
            encodings,
            self.workers,
            steps=steps,
            fieldmaps=self._read_fieldmaps(series),
            force=self.inputs.force,
        )
        if not result.steps:
            return self._unchanged()
        corrected = replace(result.series, steps=(*series.steps, *result.steps))
        if result.fieldmap:
            used = next(
                f for f in self._fieldmaps() if describe_fieldmap(f) == result.fieldmap.name
            )
            corrected = self._note_fieldmap(corrected, used)
        outputs = self.save_series(corrected, "corrected")
        if "motion" in result.steps:
            outputs["confounds_file"] = self._write_confounds(result, mask)
        if result.warps.field is not None and before is not None:
            written = self._write_field(result.warps.field, before, series.grid)
            outputs |= {"field_file": written[0], "written": written}
        return outputs

    def _possible_steps(self, encodings: list[PhaseEncoding]) -> set[str]:
        """Leave out, with a message, each step for which something is missing."""
        distinct, has_fieldmap = set(encodings), bool(self._fieldmaps())
        missing = {}
        if not (has_fieldmap or any(a.opposes(b) for a in distinct for b in distinct)):
            missing["distortion"] = "no field map was given"
        if not all(encoding.readout_time for encoding in distinct):
            missing["distortion"] = "the series has no PhaseEncodingDirection or TotalReadoutTime"
        if not distinct:
            missing = dict.fromkeys(
                ("distortion", "eddy"), "the series has no PhaseEncodingDirection"
            )
        for step in (step for step in self.inputs.steps if step in missing):
            level = logging.WARNING if step == "distortion" and has_fieldmap else logging.INFO
            logger.log(level, "The step %s was skipped: %s.", step, missing[step])
        return set(self.inputs.steps) - set(missing)

    def _read_fieldmaps(self, series: Series) -> Iterator[FieldMap]:
        """Read each field map only when those before it have failed."""
        for files in self._fieldmaps():
            try:
                yield read_fieldmap(files, series.acquisition.b0_threshold)
            except (InputError, InputErrors) as problem:
                logger.warning(
                    "The field map %s is not used. %s", describe_fieldmap(files), problem
                )

    def _write_confounds(self, result: Correction, mask: Array) -> Path:
        warps = result.warps
        table = confounds_table(warps.poses, result.series)
        if "eddy" in result.steps:
            brain = apply_affine(warps.grid.affine, np.argwhere(mask))
            table["eddy_displacement"] = eddy_displacement(warps.eddy, brain)
        return write_tsv(self.named("confounds.tsv"), table)

    def _write_field(self, field: Array, before: Array, grid: Grid) -> list[Path]:
        """Write the field, and the uncorrected image that the report shows beside it."""
        write = self.destination.write_image
        about = "Off-resonance field, on the corrected series. It is extrapolated outside the head."
        return [
            write(field, grid, "fieldmap", description=about, units="Hz"),
            write(
                before,
                grid,
                "dwiref",
                desc="distorted",
                description="The reference image before the correction.",
                units="arbitrary",
            ),
        ]
