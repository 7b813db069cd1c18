"""The stages that check a series before and after its preprocessing."""

from typing import Any

import numpy as np
import pandas as pd
from nipype.interfaces.base import File, traits

from mcshore_bids.checks.dropouts import exclude_dropouts
from mcshore_bids.checks.fit import check_motion
from mcshore_bids.checks.gradients import check_gradients
from mcshore_bids.checks.volumes import check_volumes
from mcshore_bids.imaging.slice_contrast import as_uniform
from mcshore_bids.interfaces.base import InFile, MaskedInputs, Stage, StageOutputs
from mcshore_bids.interfaces.preproc import Step, StepInputs, StepOutputs
from mcshore_bids.io.bids.raw import write_gradients
from mcshore_bids.io.formats.frames import fsl_to_scanner


class _VolumesInputs(StepInputs):
    keep_odd_volumes = traits.Bool(False, usedefault=True, desc="keep the outlier volumes")
    keep_gains = traits.Bool(
        False,
        usedefault=True,
        desc="do not rescale joined images, or refuse equally bright inversion times",
    )


class _VolumesOutputs(StepOutputs):
    left_out = traits.List(traits.Int, desc="the volumes that it excluded, numbered from 0")


class CheckVolumes(Step):
    """Exclude the volumes that do not match their row of the table, and rescale joined images.

    A series without such faults is passed on as it is.

    Examples
    --------
    >>> CheckVolumes(series_file="dwi.nii.gz", mask_file="mask.nii.gz").run().outputs.left_out
    []
    """

    input_spec, output_spec, copies = _VolumesInputs, _VolumesOutputs, 1.1

    def _run(self) -> dict[str, Any]:
        series, mask = self._load()
        keep_odd, keep_gains = self.inputs.keep_odd_volumes, self.inputs.keep_gains
        checked = check_volumes(series, mask, keep_odd=keep_odd, keep_gains=keep_gains)
        left_out = np.setdiff1d(series.acquisition.numbers, checked.acquisition.numbers).tolist()
        files = self._unchanged() if checked is series else self.save_series(checked, "checked")
        return {**files, "left_out": left_out}


class ExcludeDropouts(Step):
    """Set to NaN the slices that lost their signal, before resampling mixes them with others.

    Examples
    --------
    >>> ExcludeDropouts(series_file="dwi.nii.gz", mask_file="mask.nii.gz").run().outputs.series_file
    '.../dwi.nii.gz'
    """

    copies = 1.1

    def _run(self) -> dict[str, Any]:
        series, mask = self._load()
        checked = exclude_dropouts(series, mask)
        return self._unchanged() if checked is series else self.save_series(checked, "dropouts")


class _ScanInputs(MaskedInputs):
    confounds_file = InFile("TSV with a framewise_displacement column, in mm")


class _ScanOutputs(StageOutputs):
    better_bvec_file = File(
        exists=True, desc="corrected directions, if exactly one change of axes fits"
    )


class CheckScan(Stage):
    """Warn of too much motion, and of a gradient table that is flipped, swapped or another scan's.

    Examples
    --------
    >>> CheckScan(series_file="dwi.nii.gz", mask_file="mask.nii.gz").run().outputs.better_bvec_file
    <undefined>
    """

    input_spec, output_spec = _ScanInputs, _ScanOutputs

    def _run(self) -> dict[str, Any]:
        if confounds := self.path("confounds_file"):
            check_motion(pd.read_csv(confounds, sep="\t")["framewise_displacement"].to_numpy(float))
        series = as_uniform(self.series())
        frame = fsl_to_scanner(np.eye(3), series.grid.affine)
        written = np.array(series.metadata.get("GradientAxes", frame))
        changes = check_gradients(series, self.mask(series.grid), written)
        if len(changes) != 1:
            return {}
        bvecs = series.acquisition.bvecs @ written.T @ changes[0].T @ written
        better = series.acquisition.replace(bvecs=bvecs)
        return {
            "better_bvec_file": write_gradients(self.named("better"), better, series.grid.affine)[1]
        }
