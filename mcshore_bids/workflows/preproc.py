"""The preprocessing of one source."""

from collections.abc import Iterator
from pathlib import Path

from nipype.interfaces.utility import IdentityInterface
from nipype.pipeline.engine import Node, Workflow

from mcshore_bids.interfaces.preproc import CorrectMotion, RunHook, WritePreprocessed
from mcshore_bids.io.derivatives import Destination
from mcshore_bids.io.hooks import Hook
from mcshore_bids.io.problems import Problems
from mcshore_bids.io.reading import Overrides
from mcshore_bids.io.source import Source
from mcshore_bids.settings import Settings

_FIELDS = ["series_file", "mask_file"]


def check_preproc(settings: Settings) -> None:
    """Raise before any work if a step cannot run on this machine."""
    problems = Problems()
    for command in settings.preproc_hooks:
        problems.attempt(Hook.parse, command)
    problems.raise_any()


def init_preproc_wf(
    settings: Settings,
    destination: Destination,
    source: Source,
    overrides: Overrides,
    *,
    name: str = "preproc_wf",
) -> Workflow:
    """Chain the steps, and write the result. Inputs and outputs: ``series_file``, ``mask_file``."""
    workflow = Workflow(name)
    series = mask = Node(IdentityInterface(fields=_FIELDS), "inputnode")
    writer = WritePreprocessed(destination=destination, n_jobs=settings.threads)
    write = Node(writer, "write_preproc")
    for step in _steps(settings, source):
        step.inputs.n_jobs = settings.threads
        workflow.connect(series, "series_file", step, "series_file")
        workflow.connect(mask, "mask_file", step, "mask_file")
        if isinstance(step.interface, CorrectMotion):
            workflow.connect(step, "confounds_file", write, "confounds_file")
        series = step
    outputnode = Node(IdentityInterface(fields=_FIELDS), "outputnode")
    workflow.connect(series, "series_file", write, "series_file")
    workflow.connect(series, "series_file", outputnode, "series_file")
    workflow.connect(mask, "mask_file", outputnode, "mask_file")
    return workflow


def _steps(settings: Settings, source: Source) -> Iterator[Node]:
    steps = settings.preproc_steps(source.preprocessed)
    for place, hook in enumerate(map(Hook.parse, settings.preproc_hooks), 1):
        yield Node(RunHook(hook=hook, in_files=hook.files, cwd=str(Path.cwd())), f"hook_{place}")
    for method in {"motion", "motion-mi"} & set(steps):
        yield Node(CorrectMotion(method=method), method.replace("-", "_"))
