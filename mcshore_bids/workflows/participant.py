"""The workflow of one source, from its files to its maps and regional statistics."""

from nipype.interfaces.utility import IdentityInterface, Merge
from nipype.pipeline.engine import Node, Workflow

from mcshore_bids.engine.plan import SourcePlan
from mcshore_bids.interfaces.diagnostics import Diagnostics, Overview
from mcshore_bids.interfaces.inputs import BrainMask, LoadSeries
from mcshore_bids.interfaces.model import ComputeIndices, FitModel, FitSpectrum, FitTensor
from mcshore_bids.interfaces.outputs import WriteMaps, WriteMask
from mcshore_bids.settings import FIT_KEYS, REGION_KEYS, SERIES_KEYS
from mcshore_bids.workflows.preproc import init_preproc_wf
from mcshore_bids.workflows.regions import init_regions_wf

_SCAN = ("series_file", "mask_file")


def init_source_wf(plan: SourcePlan, *, name: str = "source_wf") -> Workflow:
    """Wire every stage of one source. Its methods share the tensor and, if they can, a spectrum."""
    settings, workflow = plan.settings, Workflow(name)
    scan = init_scan_wf(plan)
    tensor = Node(_model_stage(FitTensor, plan, next(iter(plan.methods))), "tensor")
    write_tensor = Node(_writer(plan), "write_tensor")
    all_maps = Node(Merge(1 + len(plan.methods)), "all_maps", run_without_submitting=True)
    regions = init_regions_wf(settings, plan.destination(*SERIES_KEYS, *FIT_KEYS, *REGION_KEYS))
    _connect(workflow, scan, tensor, *_SCAN)
    _connect(workflow, scan, write_tensor, "series_file")
    _connect(workflow, tensor, write_tensor, ("maps_file", "in_file"))
    _connect(workflow, tensor, all_maps, ("maps_file", "in1"))
    _connect(workflow, scan, regions, *_SCAN)
    _connect(workflow, tensor, regions, "tensor_file")
    _connect(workflow, all_maps, regions, ("out", "maps_files"))

    spectra: dict[str, Node] = {}
    for place, (choice, method) in enumerate(plan.methods.items(), 2):
        model = init_model_wf(plan, choice)
        _connect(workflow, scan, model, *_SCAN)
        _connect(workflow, tensor, model, "tensor_file")
        _connect(workflow, model, all_maps, ("maps_file", f"in{place}"))
        if kind := method.spectrum:
            if kind not in spectra:
                spectra[kind] = Node(_model_stage(FitSpectrum, plan, choice), f"spectrum_{kind}")
                _connect(workflow, scan, spectra[kind], *_SCAN)
                _connect(workflow, tensor, spectra[kind], "tensor_file")
            _connect(workflow, spectra[kind], model, "spectrum_file")
    return workflow


def init_scan_wf(plan: SourcePlan, *, name: str = "scan_wf") -> Workflow:
    """Load, mask and preprocess a source. Outputs: ``series_file``, ``mask_file``."""
    source, settings, workflow = plan.source, plan.settings, Workflow(name)
    destination, threads = plan.destination(*SERIES_KEYS), settings.threads
    loader = LoadSeries(
        source=source,
        in_files=[str(path) for path in source.files],
        overrides=plan.overrides,
        phase="denoise" in plan.steps,
        n_jobs=threads,
    )
    load, mask = Node(loader, "load"), Node(BrainMask(n_jobs=threads), "mask")
    if source.mask:
        mask.inputs.given_file = str(source.mask)
    _connect(workflow, load, mask, "series_file")

    final_series, final_mask = load, mask
    if plan.steps or settings.preproc_hooks:
        final_series = final_mask = init_preproc_wf(settings, destination, source, plan.overrides)
        _connect(workflow, load, final_series, "series_file")
        _connect(workflow, mask, final_mask, "mask_file")

    write_mask = Node(WriteMask(destination=destination), "write_mask")
    overview = Node(Overview(destination=destination, n_jobs=threads), "overview")
    outputnode = Node(IdentityInterface(fields=list(_SCAN)), "outputnode")
    for node, field in [
        (write_mask, "in_file"),
        (overview, "mask_file"),
        (outputnode, "mask_file"),
    ]:
        _connect(workflow, final_series, node, "series_file")
        _connect(workflow, final_mask, node, ("mask_file", field))
    return workflow


def init_model_wf(plan: SourcePlan, choice: str) -> Workflow:
    """Fit one ``--method``, and write its maps and residuals.

    Inputs: ``series_file``, ``mask_file``, ``tensor_file``, and ``spectrum_file`` if the method
    has a spectrum. Output: ``maps_file``.
    """
    method, threads = plan.methods[choice], plan.settings.threads
    workflow = Workflow(f"{method.label}_wf")
    fields = [*_SCAN, "tensor_file", *(["spectrum_file"] if method.spectrum else [])]
    inputnode = Node(IdentityInterface(fields=fields), "inputnode")
    fit = Node(_model_stage(FitModel, plan, choice), f"fit_{method.label}")
    indices = Node(ComputeIndices(method=method, n_jobs=threads), f"indices_{method.label}")
    write = Node(_writer(plan), f"write_{method.label}")
    diagnostics = Diagnostics(
        destination=plan.destination(*SERIES_KEYS, *FIT_KEYS),
        model=method.label,
        warn=choice == next(iter(plan.methods)),
        n_jobs=threads,
    )
    residuals = Node(diagnostics, f"residuals_{method.label}")
    outputnode = Node(IdentityInterface(fields=["maps_file"]), "outputnode")
    _connect(workflow, inputnode, fit, *fields)
    _connect(workflow, inputnode, indices, "mask_file")
    _connect(workflow, fit, indices, "fit_file")
    _connect(workflow, inputnode, write, "series_file")
    _connect(workflow, indices, write, ("maps_file", "in_file"))
    _connect(workflow, inputnode, residuals, "series_file", "tensor_file")
    _connect(workflow, fit, residuals, "fit_file")
    _connect(workflow, indices, outputnode, "maps_file")
    return workflow


def _model_stage(
    stage: type[FitTensor | FitSpectrum | FitModel], plan: SourcePlan, choice: str
) -> FitTensor | FitSpectrum | FitModel:
    return stage(method=choice, options=plan.settings.fit, n_jobs=plan.settings.threads)


def _writer(plan: SourcePlan) -> WriteMaps:
    destination = plan.destination(*SERIES_KEYS, *FIT_KEYS)
    return WriteMaps(destination=destination, n_jobs=plan.settings.threads)


def _connect(
    workflow: Workflow,
    origin: Node | Workflow,
    target: Node | Workflow,
    *fields: str | tuple[str, str],
) -> None:
    """Connect fields that have one name at both ends, or pairs of names."""
    outputs = "outputnode." if isinstance(origin, Workflow) else ""
    inputs = "inputnode." if isinstance(target, Workflow) else ""
    for field in fields:
        start, end = (field, field) if isinstance(field, str) else field
        workflow.connect(origin, outputs + start, target, inputs + end)
