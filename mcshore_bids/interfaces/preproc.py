"""The stages that change a series before it is fitted, and the one that writes the result."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from nipype.interfaces.base import File, isdefined, traits

from mcshore_bids.arrays import Array
from mcshore_bids.imaging.correction.motion import correct_motion
from mcshore_bids.imaging.correction.rigid import motion_table
from mcshore_bids.imaging.denoise import denoise
from mcshore_bids.imaging.series import Series
from mcshore_bids.interfaces.base import Stage, StageInputs, StageOutputs
from mcshore_bids.interfaces.hooks import Hook, run_hook
from mcshore_bids.io.bids import raw
from mcshore_bids.io.derivatives.naming import Destination, sibling
from mcshore_bids.io.formats import store

_SHIFT, _TURN = "Shift of the head along {}", "Rotation about {}, through the middle of the image"
_CONFOUNDS = {
    **{f"trans_{a}": {"Description": _SHIFT.format(a), "Units": "mm"} for a in "xyz"},
    **{f"rot_{a}": {"Description": _TURN.format(a), "Units": "rad"} for a in "xyz"},
    "framewise_displacement": {
        "Description": "Summed change since the volume before, with rotations at a radius of 50 mm",
        "Units": "mm",
    },
}


class StepInputs(StageInputs):
    """The inputs of every preprocessing step."""

    series_file = File(exists=True, mandatory=True)
    mask_file = File(exists=True, mandatory=True)


class StepOutputs(StageOutputs):
    """The outputs of every preprocessing step."""

    series_file = File(exists=True)


class Step(Stage):
    """A stage from one series to the next."""

    input_spec: type[StepInputs] = StepInputs
    output_spec: type[StepOutputs] = StepOutputs

    def _load(self) -> tuple[Series, Array]:
        """Return the series and the mask."""
        return store.load(self.inputs.series_file), store.load(self.inputs.mask_file)

    def _pass_on(self, series: Series | None, step: str) -> dict[str, Any]:
        """Return the outputs. `series` is None where the step was skipped."""
        if series is None:
            return {"series_file": self.inputs.series_file}
        return {"series_file": self.save(replace(series, steps=(*series.steps, step)), "series")}


class Denoise(Step):
    """Remove thermal noise by MP-PCA."""

    def _run(self) -> dict[str, Any]:
        series, mask = self._load()
        step = "denoise" if series.phase is None else "denoise-complex"
        return self._pass_on(denoise(series, mask, self.workers), step)


class _HookInputs(StepInputs):
    hook = traits.Instance(Hook, mandatory=True)
    in_files = traits.List(File(), desc="the files that it names, so that a change is noticed")
    cwd = traits.Str(mandatory=True, nohash=True, desc="where the user started the run")


class RunHook(Step):
    """Pass the series through the user's command."""

    input_spec = _HookInputs

    def _run(self) -> dict[str, Any]:
        hook, cwd = self.inputs.hook, Path(self.inputs.cwd)
        return self._pass_on(run_hook(hook, *self._load(), folder=Path.cwd(), cwd=cwd), "hook")


class _MotionInputs(StepInputs):
    method = traits.Enum("motion", "motion-mi", mandatory=True, hash_files=False)


class _MotionOutputs(StepOutputs):
    confounds_file = File(exists=True, desc="undefined where the step was skipped")


class CorrectMotion(Step):
    """Find the head's pose in each volume, and undo it."""

    input_spec, output_spec = _MotionInputs, _MotionOutputs

    def _run(self) -> dict[str, Any]:
        method = self.inputs.method
        if (result := correct_motion(*self._load(), method, self.workers)) is None:
            return self._pass_on(None, method)
        series, poses = result
        confounds = self.save(motion_table(poses, series.grid), "confounds")
        return {**self._pass_on(series, method), "confounds_file": confounds}


class _WriteInputs(StageInputs):
    series_file = File(exists=True, mandatory=True)
    confounds_file = File(exists=True)
    destination = traits.Instance(Destination, mandatory=True)


class WritePreprocessed(Stage):
    """Write the series with its gradients and its motion, if a step changed it."""

    input_spec = _WriteInputs

    def _run(self) -> dict[str, Any]:
        series: Series = store.load(self.inputs.series_file)
        if not series.steps:
            return {"written": []}
        acquisition, destination = series.acquisition, self.inputs.destination
        image = destination.write_image(
            series.data,
            series.grid,
            "dwi",
            desc="preproc",
            description="The series as it was fitted.",
            metadata={
                **raw.timing_metadata(acquisition),
                "SkullStripped": False,
                "PreprocessingSteps": series.steps,
                **({"NoiseSigma": series.noise_sigma} if series.noise_sigma else {}),
            },
            n_jobs=self.inputs.n_jobs,
        )
        written = [image, *raw.write_gradients(sibling(image, ""), acquisition, series.grid.affine)]
        if isdefined(self.inputs.confounds_file):
            table = destination.write_table(
                store.load(self.inputs.confounds_file),
                "timeseries",
                desc="confounds",
                description="The head's pose relative to its median, in scanner (RAS+) space.",
                metadata=_CONFOUNDS,
            )
            written.append(table)
        return {"written": written}
