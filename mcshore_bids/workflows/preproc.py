"""The preprocessing of one series."""

from collections.abc import Iterator
from typing import Any

from nipype.pipeline.engine import Workflow

from mcshore_bids.compat.arguments import give_source, settings_for_source
from mcshore_bids.interfaces import (
    BrainMask,
    CheckScan,
    CheckVolumes,
    ExcludeDropouts,
    WritePreprocessed,
)
from mcshore_bids.interfaces.base import SERIES_FIELDS, Stage
from mcshore_bids.io.bids.reading import Overrides
from mcshore_bids.io.bids.source import Source
from mcshore_bids.io.derivatives.naming import Destination
from mcshore_bids.settings import Settings, keys_of
from mcshore_bids.steps import HOOK, STEPS
from mcshore_bids.tables import resolve
from mcshore_bids.workflows.wiring import SCAN_FIELDS, USUAL_SERIES_GB, Wiring, settings_for

_FIELDMAP_FIELDS = ("reverse_file", "fieldmap_files")


def init_preproc_wf(
    settings: Settings | None = None,
    destination: Destination | None = None,
    source: Source | None = None,
    overrides: Overrides | None = None,
    *,
    name: str = "preproc_wf",
    series_gb: float = USUAL_SERIES_GB,
    new_mask: bool = False,
    **options: Any,
) -> Workflow:
    """Check the volumes, chain the preprocessing steps in their fixed order, and check the result.

    Parameters
    ----------
    settings
        All settings at once, in place of `options`.
    destination
        A BIDS derivatives dataset to write the result to.
    source, overrides
        For programs of earlier releases. ``inputnode.fieldmap_files`` supersedes them.
    name, series_gb
        The workflow's name, and the size of the series as float32, which sets `mem_gb`.
    new_mask
        Compute the mask again after the last step that may change the brain's outline, unless
        ``inputnode.given_file`` names a mask to keep.
    **options
        ``preproc`` (a list of steps), ``preproc_hooks``, ``keep_odd_volumes``, ``keep_gains``,
        ``force_correction`` and ``omp_nthreads``.

    Returns
    -------
    Workflow
        ``inputnode`` takes ``series_file`` and ``mask_file``; ``reverse_file`` or
        ``fieldmap_files`` to correct distortion; and optionally ``bval_file``, ``bvec_file`` and
        ``sidecar_file``. ``outputnode`` gives the series, its mask, ``confounds_file`` and
        ``field_file``.
    """
    settings = settings_for_source(settings_for(settings, options, keys_of("preproc")), source)
    wf = Wiring(Workflow(name), settings, destination, series_gb)
    inputnode = wf.port("inputnode", [*SCAN_FIELDS, *_FIELDMAP_FIELDS, "given_file"])
    outputnode = wf.port("outputnode", [*SCAN_FIELDS, "confounds_file", "field_file"])
    check, preproc = wf.node(CheckScan(), "check_scan"), wf.node(WritePreprocessed(), "preproc")
    ends = [outputnode, check, *([preproc] if destination else [])]
    series = mask = inputnode
    for label, stage in _stages(settings, new_mask or bool(source and not source.mask)):
        node = wf.node(stage, label)
        wf.link(series, node, *SERIES_FIELDS)
        if isinstance(stage, BrainMask):
            wf.link(inputnode, mask := node, "given_file")
            continue
        wf.link(mask, node, "mask_file")
        if hasattr(stage.inputs, "force"):
            stage.inputs.force = settings.force_correction
        if hasattr(stage.inputs, "fieldmap_files"):
            wf.link(inputnode, node, *_FIELDMAP_FIELDS)
        for end in ends if hasattr(node.outputs, "confounds_file") else ():
            wf.link(node, end, "confounds_file")
        if hasattr(node.outputs, "field_file"):
            wf.link(node, outputnode, "field_file")
            wf.sink(node, node)
        series = node
    for end in ends:
        wf.link(series, end, *SERIES_FIELDS)
    for end in (outputnode, check):
        wf.link(mask, end, "mask_file")
    wf.sink(preproc, series)
    return give_source(wf.workflow, source)


def _stages(settings: Settings, new_mask: bool) -> Iterator[tuple[str, Stage]]:
    """Yield each stage in order, with the name of its node."""
    chosen = settings.all_steps(preprocessed=False)
    last = [name for name in chosen if STEPS[name].changes_outline][-1:] if new_mask else []
    keep = {"keep_odd_volumes": settings.keep_odd_volumes, "keep_gains": settings.keep_gains}
    yield "check_volumes", CheckVolumes(**keep)
    # Dropouts become NaN, which the denoiser and a hook cannot take and resampling must know of.
    early = [name for name in chosen if name in ("denoise", HOOK)]
    yield from _steps(early, settings, last)
    yield "exclude_dropouts", ExcludeDropouts()
    yield from _steps([name for name in chosen if name not in early], settings, last)


def _steps(names: list[str], settings: Settings, last: list[str]) -> Iterator[tuple[str, Stage]]:
    """Yield the stages of some rows of `STEPS`, and a new mask after the one in `last`."""
    taken: list[str] = []
    for name in (name for name in names if name not in taken):
        interface = resolve(STEPS[name].interface)
        if more := STEPS[name].also_takes:
            taken = [step for step in names if step in (name, *more)]
            yield "correction", interface(steps=taken)
        elif name == HOOK:
            for number, command in enumerate(settings.preproc_hooks, 1):
                yield f"hook_{number}", interface(command=command)
        else:
            yield name.replace("-", "_"), interface(**STEPS[name].inputs)
        if name in last:
            yield "mask_again", BrainMask()
