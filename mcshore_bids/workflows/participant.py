"""The workflow of one whole series, from its files to its maps and regional statistics."""

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from nipype.interfaces.base import Undefined
from nipype.pipeline.engine import Node, Workflow

from mcshore_bids.interfaces import BrainMask, LoadSeries, Overview, WriteMask
from mcshore_bids.interfaces.base import SERIES_FIELDS
from mcshore_bids.io.bids.reading import Overrides
from mcshore_bids.io.bids.source import Source
from mcshore_bids.io.derivatives.naming import Destination
from mcshore_bids.model.methods import Method
from mcshore_bids.settings import RESULT_KEYS, Settings
from mcshore_bids.steps import STEPS
from mcshore_bids.workflows.fit import FIT_FIELDS, init_fit_wf, init_method_wf
from mcshore_bids.workflows.preproc import init_preproc_wf
from mcshore_bids.workflows.regions import REGION_FIELDS, init_regions_wf
from mcshore_bids.workflows.wiring import SCAN_FIELDS, USUAL_SERIES_GB, Wiring, settings_for

if TYPE_CHECKING:
    from mcshore_bids.engine.plan import SourcePlan

_INPUTS, _PREPARED = (
    (*SCAN_FIELDS, "phase_file", "reverse_file"),
    (*SCAN_FIELDS, "confounds_file", "field_file"),
)


def init_series_wf(
    settings: Settings | None = None,
    destination: Destination | None = None,
    source: Source | None = None,
    *,
    name: str = "series_wf",
    series_gb: float = USUAL_SERIES_GB,
    models: Mapping[str, Method] | None = None,
    **options: Any,
) -> Workflow:
    """Load, mask, preprocess and fit a series, and summarise its maps by region.

    Parameters
    ----------
    settings, destination, source, models
        What the BIDS App knows: all settings at once, where to write derivatives, the files of
        the series, and what each method becomes on it. None is needed.
    name, series_gb
        The workflow's name, and the size of the series as float32, which sets `mem_gb`.
    **options
        Those of `LoadSeries`, `init_preproc_wf`, `init_fit_wf` and `init_regions_wf`.

    Returns
    -------
    Workflow
        ``inputnode`` takes ``series_file``, and optionally ``bval_file``, ``bvec_file``,
        ``sidecar_file``, ``mask_file``, ``phase_file`` and ``reverse_file``. ``outputnode`` gives
        all that those three workflows give.
    """
    settings = settings_for(settings, options, ("method", "atlas_dir", *RESULT_KEYS))
    wf = Wiring(Workflow(name), settings, destination, series_gb)
    scan = _init_loading_wf(wf, source, "scan_wf")
    fit = init_fit_wf(settings, destination, series_gb=series_gb, models=models)
    regions = init_regions_wf(settings, destination, series_gb=series_gb)
    outputnode = wf.port("outputnode", [*_PREPARED, *FIT_FIELDS, *REGION_FIELDS])
    wf.link(wf.port("inputnode", _INPUTS), scan, *_INPUTS)
    wf.link(scan, fit, *SCAN_FIELDS)
    wf.link(scan, regions, "series_file", "mask_file")
    wf.link(fit, regions, "tensor_file", "maps_files")
    for part, fields in ((scan, _PREPARED), (fit, FIT_FIELDS), (regions, REGION_FIELDS)):
        wf.link(part, outputnode, *fields)
    return wf.workflow


def init_source_wf(plan: "SourcePlan", *, name: str = "source_wf") -> Workflow:
    """Return `init_series_wf` for a series that the BIDS App has planned.

    Parameters
    ----------
    plan
        Its series, settings and output folder.
    name
        Of the workflow.

    Returns
    -------
    Workflow
        It needs no input.
    """
    known = plan.settings, plan.destination(), plan.source
    return init_series_wf(*known, name=name, series_gb=plan.series_gb, models=plan.methods)


def init_scan_wf(plan: "SourcePlan", *, name: str = "scan_wf") -> Workflow:
    """Return the part of `init_source_wf` that loads, masks and preprocesses.

    Parameters
    ----------
    plan, name
        As for `init_source_wf`.

    Returns
    -------
    Workflow
        ``outputnode`` gives ``series_file`` and ``mask_file``.
    """
    return _init_loading_wf(_planned(plan), plan.source, name)


def init_model_wf(plan: "SourcePlan", choice: str) -> Workflow:
    """Return the part of `init_source_wf` that fits one ``--method``.

    Parameters
    ----------
    plan
        As for `init_source_wf`.
    choice
        One of its methods.

    Returns
    -------
    Workflow
        ``inputnode`` takes ``series_file``, ``mask_file``, ``tensor_file`` and, if the method has
        one, ``spectrum_file``. ``outputnode`` gives ``fit_file``, ``maps_file`` and each map.
    """
    first = choice == next(iter(plan.methods))
    return init_method_wf(_planned(plan), choice, plan.methods[choice], first=first)


def _planned(plan: "SourcePlan") -> Wiring:
    return Wiring(Workflow("planned"), plan.settings, plan.destination(), plan.series_gb)


def _init_loading_wf(parent: Wiring, source: Source | None, name: str) -> Workflow:
    """Load, mask and preprocess `source`, or without one the series of the ``inputnode``."""
    wf = replace(parent, workflow=Workflow(name))
    settings, overrides = wf.settings, Overrides.of(wf.settings)
    inputnode, outputnode = wf.port("inputnode", _INPUTS), wf.port("outputnode", _PREPARED)
    load, mask = wf.node(LoadSeries(overrides=overrides), "load"), wf.node(BrainMask(), "mask")
    steps = settings.all_steps(bool(source and source.preprocessed))
    if source:
        phase = any(STEPS[step].uses_phase for step in steps)
        load.inputs.trait_set(source=source, in_files=list(map(str, source.files)), phase=phase)
        mask.inputs.given_file = source.mask or Undefined
    else:
        wf.link(inputnode, load, *SERIES_FIELDS, "phase_file")
        wf.link(inputnode, mask, ("mask_file", "given_file"))
    destination = wf.destination if steps else None
    preproc = init_preproc_wf(settings, destination, source, overrides, series_gb=wf.series_gb)
    wf.link(load, mask, *SERIES_FIELDS)
    wf.link(load, preproc, *SERIES_FIELDS)
    wf.link(mask, preproc, "mask_file")
    wf.link(inputnode, preproc, "reverse_file")
    wf.link(preproc, outputnode, *(field for field in _PREPARED if field != "mask_file"))
    masked: Node | Workflow = preproc
    if not source and any(STEPS[step].changes_outline for step in steps):
        # Whether a mask is given is not known until the workflow runs.
        masked = wf.node(BrainMask(), "mask_again")
        wf.link(preproc, masked, *SERIES_FIELDS)
        wf.link(inputnode, masked, ("mask_file", "given_file"))
    wf.link(masked, outputnode, "mask_file")
    if wf.destination:
        write, overview = wf.node(WriteMask(), "write_mask"), wf.node(Overview(), "overview")
        wf.link(preproc, write, "series_file")
        wf.link(masked, write, ("mask_file", "in_file"))
        wf.link(preproc, overview, *SERIES_FIELDS)
        wf.link(masked, overview, "mask_file")
    return wf.workflow
