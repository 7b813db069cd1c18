"""The preprocessing of one source."""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

from nipype.interfaces.utility import IdentityInterface
from nipype.pipeline.engine import Node, Workflow

from mcshore_bids.errors import check_together
from mcshore_bids.interfaces.hooks import Hook
from mcshore_bids.interfaces.inputs import BrainMask
from mcshore_bids.interfaces.preproc import CorrectMotion, Denoise, RunHook, WritePreprocessed
from mcshore_bids.interfaces.topup import CorrectDistortion, check_fsl
from mcshore_bids.io.bids.reading import Overrides
from mcshore_bids.io.bids.source import Source
from mcshore_bids.io.derivatives.naming import Destination
from mcshore_bids.settings import Settings

_FIELDS = ["series_file", "mask_file"]


def check_preproc(settings: Settings) -> None:
    """Raise before any work if a step cannot run on this machine."""
    checks: list[Callable[[], object]] = [partial(Hook.parse, c) for c in settings.preproc_hooks]
    if "topup" in (settings.preproc or ()):
        checks.append(check_fsl)
    check_together(*checks)


def init_preproc_wf(
    settings: Settings,
    destination: Destination,
    source: Source,
    overrides: Overrides,
    *,
    name: str = "preproc_wf",
) -> Workflow:
    """Chain the steps, and write the result. Inputs and outputs: ``series_file``, ``mask_file``."""
    workflow, threads = Workflow(name), settings.threads
    series = mask = Node(IdentityInterface(fields=_FIELDS), "inputnode")
    write = Node(WritePreprocessed(destination=destination, n_jobs=threads), "write_preproc")
    for step in _steps(settings, source, overrides):
        step.inputs.n_jobs = threads
        workflow.connect(series, "series_file", step, "series_file")
        if isinstance(step.interface, BrainMask):
            mask = step
            continue
        workflow.connect(mask, "mask_file", step, "mask_file")
        if isinstance(step.interface, CorrectMotion):
            workflow.connect(step, "confounds_file", write, "confounds_file")
        series = step
    outputnode = Node(IdentityInterface(fields=_FIELDS), "outputnode")
    workflow.connect(series, "series_file", write, "series_file")
    workflow.connect(series, "series_file", outputnode, "series_file")
    workflow.connect(mask, "mask_file", outputnode, "mask_file")
    return workflow


def _steps(settings: Settings, source: Source, overrides: Overrides) -> Iterator[Node]:
    """Yield the nodes in their fixed order: what needs untouched voxels comes first."""
    steps = settings.preproc_steps(source.preprocessed)
    if "denoise" in steps:
        yield Node(Denoise(), "denoise")
    for place, hook in enumerate(map(Hook.parse, settings.preproc_hooks), 1):
        yield Node(RunHook(hook=hook, in_files=hook.files, cwd=str(Path.cwd())), f"hook_{place}")
    if "topup" in steps:
        files = [str(path) for path in source.files]
        yield Node(CorrectDistortion(source=source, in_files=files, overrides=overrides), "topup")
    if not source.mask and ("topup" in steps or settings.preproc_hooks):
        # These may have changed the outline of the brain.
        yield Node(BrainMask(), "mask_again")
    for method in {"motion", "motion-mi"} & set(steps):
        yield Node(CorrectMotion(method=method), method.replace("-", "_"))
