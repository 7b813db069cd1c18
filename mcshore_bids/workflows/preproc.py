"""The preprocessing of one series."""

from collections.abc import Iterator
from typing import Any

from nipype.pipeline.engine import Workflow

from mcshore_bids.interfaces import BrainMask, CheckScan, CheckVolumes, WritePreprocessed
from mcshore_bids.interfaces.base import SERIES_FIELDS, Stage
from mcshore_bids.io.bids.reading import Overrides
from mcshore_bids.io.bids.source import Source
from mcshore_bids.io.derivatives.naming import Destination
from mcshore_bids.settings import Settings, keys_of
from mcshore_bids.steps import HOOK, STEPS
from mcshore_bids.tables import resolve
from mcshore_bids.workflows.wiring import SCAN_FIELDS, USUAL_SERIES_GB, Wiring, settings_for


def init_preproc_wf(
    settings: Settings | None = None,
    destination: Destination | None = None,
    source: Source | None = None,
    overrides: Overrides | None = None,
    *,
    name: str = "preproc_wf",
    series_gb: float = USUAL_SERIES_GB,
    **options: Any,
) -> Workflow:
    """Check the volumes, chain the preprocessing steps in their fixed order, and check the result.

    Parameters
    ----------
    settings, destination, source, overrides
        What the BIDS App knows: all settings at once, where to write the result as derivatives,
        the files of the series, and the options that they were read with. None is needed.
    name, series_gb
        The workflow's name, and the size of the series as float32, which sets `mem_gb`.
    **options
        ``preproc`` (a list of steps), ``preproc_hooks``, ``keep_odd_volumes`` and ``omp_nthreads``.

    Returns
    -------
    Workflow
        ``inputnode`` takes ``series_file`` and ``mask_file``; ``reverse_file`` for a step that
        needs it; and optionally ``bval_file``, ``bvec_file`` and ``sidecar_file``. ``outputnode``
        gives the same but for ``reverse_file``, ``confounds_file`` and ``field_file``.
    """
    settings = settings_for(settings, options, keys_of("preproc"))
    wf = Wiring(Workflow(name), settings, destination, series_gb)
    series = mask = inputnode = wf.port("inputnode", [*SCAN_FIELDS, "reverse_file"])
    ends = [outputnode := wf.port("outputnode", [*SCAN_FIELDS, "confounds_file", "field_file"])]
    ends += [check := wf.node(CheckScan(), "check_scan")]
    ends += [wf.node(WritePreprocessed(), "write_preproc")] if destination else []
    for label, stage in _stages(settings, source):
        node = wf.node(stage, label)
        wf.link(series, node, *SERIES_FIELDS)
        if isinstance(stage, BrainMask):
            mask = node
            continue
        wf.link(mask, node, "mask_file")
        if hasattr(stage.inputs, "reverse_file") and source:
            files = [str(path) for path in source.files]
            stage.inputs.trait_set(source=source, in_files=files, overrides=overrides)
        elif hasattr(stage.inputs, "reverse_file"):
            wf.link(inputnode, node, "reverse_file")
        for end in ends if hasattr(node.outputs, "confounds_file") else ():
            wf.link(node, end, "confounds_file")
        if hasattr(node.outputs, "field_file"):
            wf.link(node, outputnode, "field_file")
        series = node
    for end in ends:
        wf.link(series, end, *SERIES_FIELDS)
    for end in (outputnode, check):
        wf.link(mask, end, "mask_file")
    return wf.workflow


def _stages(settings: Settings, source: Source | None) -> Iterator[tuple[str, Stage]]:
    """Yield each step with its node's name, and a new mask if the BIDS App computed the first."""
    chosen = settings.all_steps(bool(source and source.preprocessed))
    last = [name for name in chosen if STEPS[name].changes_outline][-1:]
    yield "check_volumes", CheckVolumes(keep_odd_volumes=settings.keep_odd_volumes)
    taken: list[str] = []
    for name in (name for name in chosen if name not in taken):
        interface = resolve(STEPS[name].interface)
        if more := STEPS[name].also_takes:
            taken = [step for step in chosen if step in (name, *more)]
            yield "correction", interface(steps=taken)
        elif name == HOOK:
            for place, command in enumerate(settings.preproc_hooks, 1):
                yield f"hook_{place}", interface(command=command)
        else:
            yield name.replace("-", "_"), interface(**STEPS[name].inputs)
        if name in last and source and not source.mask:
            yield "mask_again", BrainMask()
