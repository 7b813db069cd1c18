"""The stage that corrects distortion, eddy currents and motion with one resampling."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from nibabel.affines import apply_affine
from nipype.interfaces.base import File, traits

from mcshore_bids.arrays import Array
from mcshore_bids.imaging.correction.combined import CORRECTIONS, Correction, correct_series
from mcshore_bids.imaging.correction.rigid import motion_table
from mcshore_bids.imaging.correction.warps import PhaseEncoding, eddy_displacement
from mcshore_bids.imaging.series import Grid
from mcshore_bids.interfaces.availability import possible_steps
from mcshore_bids.interfaces.base import InFile, destination_trait
from mcshore_bids.interfaces.preproc import ReverseInputs, Step, StepOutputs
from mcshore_bids.io.bids.encoding import read_encodings
from mcshore_bids.io.bids.fieldmaps import load_reversed_series
from mcshore_bids.io.formats.atomic import write_tsv
from mcshore_bids.reports.diagnostics import reference_image


class _Inputs(ReverseInputs):
    reverse_file = InFile("reversed scan, with its .json and any .bval and .bvec beside it")
    steps = traits.List(
        traits.Enum(*CORRECTIONS),
        list(CORRECTIONS),
        usedefault=True,
        hash_files=False,
        desc="as for --preproc; one that the inputs do not allow is skipped with a message",
    )
    destination = destination_trait()


class _Outputs(StepOutputs):
    confounds_file = File(exists=True, desc="TSV of poses; undefined if motion was not corrected")
    field_file = File(exists=True, desc="the field in Hz; undefined if there is none")


class CorrectGeometry(Step):
    """Correct distortion, eddy currents and head motion together, with no outside program.

    ``eddy`` needs ``PhaseEncodingDirection`` or ``PhaseEncodingAxis`` in the sidecar.
    ``distortion`` needs ``PhaseEncodingDirection`` and ``TotalReadoutTime`` in both sidecars.

    Examples
    --------
    >>> correction = CorrectGeometry(series_file="dwi.nii.gz", mask_file="mask.nii.gz")
    >>> correction.run(reverse_file="reverse.nii.gz").outputs.confounds_file
    '.../dwi_confounds.tsv'
    """

    input_spec, output_spec = _Inputs, _Outputs

    def _run(self) -> dict[str, Any]:
        series, mask = self._load()
        source, overrides = self._source(series)
        steps = possible_steps(self.inputs.steps, source, overrides)
        acquisition, encodings = series.acquisition, [PhaseEncoding("j")]
        if {"distortion", "eddy"} & set(steps):
            encodings = read_encodings(source.scans)
        # With motion alone, any one encoding serves.
        alike = len(set(encodings)) == 1
        encodings = [encodings[0 if alike else number] for number in acquisition.numbers]
        reverse = load_reversed_series(source, overrides) if "distortion" in steps else None
        # Read now, or the whole input would be in memory beside the result.
        before = reference_image(series.data, acquisition) if "distortion" in steps else None
        result = correct_series(series, mask, encodings, self.workers, steps=steps, reverse=reverse)
        if not result.steps:
            return self._unchanged()
        corrected = replace(result.series, steps=(*series.steps, *result.steps))
        outputs = self.save_series(corrected, "corrected")
        if "motion" in result.steps:
            outputs["confounds_file"] = self._write_confounds(result, mask)
        if result.warps.field is not None and before is not None:
            written = self._write_field(result.warps.field, before, series.grid)
            outputs |= {"field_file": written[0], "written": written}
        return outputs

    def _write_confounds(self, result: Correction, mask: Array) -> Path:
        warps = result.warps
        table = motion_table(warps.poses, warps.grid)
        if "eddy" in result.steps:
            brain = apply_affine(warps.grid.affine, np.argwhere(mask))
            table["eddy_displacement"] = eddy_displacement(warps.eddy, brain)
        return write_tsv(self.named("confounds.tsv"), table)

    def _write_field(self, field: Array, before: Array, grid: Grid) -> list[Path]:
        """Write the field, and the image from before that the report shows beside it."""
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
