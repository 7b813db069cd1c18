"""The workflow of one whole series, from its files to its maps and regional statistics."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from nipype.pipeline.engine import Workflow

from mcshore_bids.compat.arguments import give_source, settings_for_source
from mcshore_bids.interfaces import BrainMask, LoadSeries, Overview, WriteMask
from mcshore_bids.interfaces.base import SERIES_FIELDS
from mcshore_bids.io.atlases.own import OwnLabels
from mcshore_bids.io.bids.reading import Overrides
from mcshore_bids.io.bids.source import Source
from mcshore_bids.io.derivatives.naming import Destination
from mcshore_bids.model.methods import Method
from mcshore_bids.settings import RESULT_KEYS, Settings
from mcshore_bids.steps import STEPS
from mcshore_bids.tables import resolve
from mcshore_bids.workflows.fit import FIT_FIELDS, init_fit_wf
from mcshore_bids.workflows.preproc import init_preproc_wf
from mcshore_bids.workflows.regions import REGION_FIELDS, init_regions_wf
from mcshore_bids.workflows.wiring import SCAN_FIELDS, USUAL_SERIES_GB, Wiring, settings_for

_LOADED = (*SERIES_FIELDS, "source", "phase_file", "fieldmap_files")
_INPUTS = (*_LOADED, "mask_file", "reverse_file")
_PREPARED = (*SCAN_FIELDS, "confounds_file", "field_file")


def init_series_wf(
    settings: Settings | None = None,
    destination: Destination | None = None,
    source: Source | None = None,
    *,
    name: str = "series_wf",
    series_gb: float = USUAL_SERIES_GB,
    models: Mapping[str, Method] | None = None,
    own_labels: Sequence[OwnLabels] | None = None,
    **options: Any,
) -> Workflow:
    """Load, mask, preprocess and fit a series, and summarise its maps by region.

    Parameters
    ----------
    settings
        All settings at once, in place of `options`.
    destination
        A BIDS derivatives dataset to write to, which also gets what the report draws on.
    source
        For programs of earlier releases. ``inputnode.source`` supersedes it.
    models
        As for `init_fit_wf`.
    own_labels
        As for `init_regions_wf`.
    name, series_gb
        The workflow's name, and the size of the series as float32, which sets `mem_gb`.
    **options
        Those of `LoadSeries`, `init_preproc_wf`, `init_fit_wf` and `init_regions_wf`.

    Returns
    -------
    Workflow
        ``inputnode`` takes ``series_file``, or a ``source`` from `find_sources`; and optionally
        ``bval_file``, ``bvec_file``, ``sidecar_file``, ``mask_file``, ``phase_file``, and
        ``reverse_file`` or ``fieldmap_files``. ``outputnode`` gives all that those three workflows
        give.
    """
    settings = settings_for(
        settings, options, ("method", "atlas_dir", "write_tissue_series", *RESULT_KEYS)
    )
    settings = settings_for_source(settings, source)
    wf = Wiring(Workflow(name), settings, destination, series_gb)
    scan = init_prepare_wf(wf, "scan_wf")
    fit = init_fit_wf(settings, destination, series_gb=series_gb, models=models)
    regions = init_regions_wf(settings, destination, series_gb=series_gb, own_labels=own_labels)
    outputnode = wf.port("outputnode", [*_PREPARED, *FIT_FIELDS, *REGION_FIELDS])
    wf.link(wf.port("inputnode", _INPUTS), scan, *_INPUTS)
    wf.link(scan, fit, *SCAN_FIELDS)
    wf.link(scan, regions, "series_file", "mask_file")
    wf.link(fit, regions, "tensor_file", "maps_files")
    for part, fields in ((scan, _PREPARED), (fit, FIT_FIELDS), (regions, REGION_FIELDS)):
        wf.link(part, outputnode, *fields)
    return give_source(wf.workflow, source)


def init_prepare_wf(parent: Wiring, name: str) -> Workflow:
    """Return the part of `init_series_wf` that loads, masks and preprocesses."""
    wf = replace(parent, workflow=Workflow(name))
    steps = wf.settings.all_steps(preprocessed=False)
    inputnode, outputnode = wf.port("inputnode", _INPUTS), wf.port("outputnode", _PREPARED)
    options = wf.settings.to_dict(tuple(vars(Overrides())))
    phase = any(STEPS[step].uses_phase for step in steps)
    load, mask = wf.node(LoadSeries(**options, phase=phase), "load"), wf.node(BrainMask(), "mask")
    destination = wf.destination if steps else None
    preproc = init_preproc_wf(wf.settings, destination, series_gb=wf.series_gb, new_mask=True)
    wf.link(inputnode, load, *_LOADED)
    wf.link(inputnode, mask, ("mask_file", "given_file"))
    wf.link(inputnode, preproc, ("mask_file", "given_file"), "reverse_file")
    wf.link(load, mask, *SERIES_FIELDS)
    wf.link(load, preproc, *SERIES_FIELDS, "fieldmap_files")
    wf.link(mask, preproc, "mask_file")
    wf.link(preproc, outputnode, *_PREPARED)
    if wf.destination:
        final, overview = wf.node(WriteMask(), "final_mask"), wf.node(Overview(), "overview")
        wf.link(preproc, final, "series_file", ("mask_file", "in_file"))
        wf.link(preproc, overview, *SCAN_FIELDS)
        wf.sink(final, preproc, name="mask")
        wf.sink(overview, preproc)
    return wf.workflow


def __getattr__(name: str) -> Any:
    """Give the builders of release 0.1, which take a plan, without a warning."""
    if name in ("init_source_wf", "init_scan_wf", "init_model_wf"):
        return resolve(f".compat.plans:{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
