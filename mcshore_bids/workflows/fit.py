"""From a series and its mask to the maps."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from nipype.interfaces.utility import Merge
from nipype.pipeline.engine import Node, Workflow

from mcshore_bids.interfaces import (
    ComputeIndices,
    Diagnostics,
    FitModel,
    FitSpectrum,
    FitTensor,
    PredictTissue,
)
from mcshore_bids.interfaces.base import SERIES_FIELDS
from mcshore_bids.interfaces.model import MAP_FIELDS, TENSOR_FIELDS
from mcshore_bids.io.derivatives.naming import Destination
from mcshore_bids.model.methods import METHODS, Method, stage_options
from mcshore_bids.settings import FIT_KEYS, Settings
from mcshore_bids.workflows.wiring import SCAN_FIELDS, USUAL_SERIES_GB, Wiring, settings_for

#: What the ``outputnode`` of a fit gives.
FIT_FIELDS = (*MAP_FIELDS, "tensor_file", "fit_file", "maps_files", "tissue_series_file")
_MODEL_MAPS = [field for field in MAP_FIELDS if field not in TENSOR_FIELDS]


def init_fit_wf(
    settings: Settings | None = None,
    destination: Destination | None = None,
    *,
    name: str = "fit_wf",
    series_gb: float = USUAL_SERIES_GB,
    models: Mapping[str, Method] | None = None,
    **options: Any,
) -> Workflow:
    """Fit the tensor and one method or more. Methods share the tensor and, if they can, a spectrum.

    Parameters
    ----------
    settings
        All settings at once, in place of `options`.
    destination
        A BIDS derivatives dataset to write the maps to, with the residuals that the report draws.
    models
        What each method becomes on this series, where that is known. It names the nodes.
    name, series_gb
        The workflow's name, and the size of the series as float32, which sets `mem_gb`.
    **options
        ``method`` (or a list as ``methods``), the fields of `FitOptions`,
        ``write_tissue_series`` and ``omp_nthreads``.

    Returns
    -------
    Workflow
        ``inputnode`` takes ``series_file`` and ``mask_file``, and optionally ``bval_file``,
        ``bvec_file`` and ``sidecar_file``. ``outputnode`` gives each map of the first method
        (``fwf``, ``fa_iew``, ...), its ``fit_file`` and, if asked for, its ``tissue_series_file``;
        ``fa``, ``md``, ``ad``, ``rd``, ``rgb`` and ``tensor_file`` of the tensor; and
        ``maps_files``, an index for the tensor and for each method.
    """
    settings = settings_for(
        settings, options, ("method", "methods", "write_tissue_series", *FIT_KEYS)
    )
    wf = Wiring(Workflow(name), settings, destination, series_gb)
    models = models or {choice: METHODS[choice] for choice in settings.methods}
    inputnode, outputnode = wf.port("inputnode", SCAN_FIELDS), wf.port("outputnode", FIT_FIELDS)
    tensor = wf.node(FitTensor(options=settings.fit), "tensor")
    every = Node(
        Merge(1 + len(models)), "all_maps", run_without_submitting=True, n_procs=1, mem_gb=0.1
    )
    wf.link(inputnode, tensor, *SCAN_FIELDS)
    wf.link(tensor, outputnode, "tensor_file", *TENSOR_FIELDS)
    wf.link(tensor, every, ("maps_file", "in1"))
    wf.link(every, outputnode, ("out", "maps_files"))
    wf.sink(tensor, inputnode, *stage_options())
    spectra: dict[str, Node] = {}
    for index, (choice, method) in enumerate(models.items()):
        model = init_method_wf(wf, choice, method, first=index == 0)
        wf.link(inputnode, model, *SCAN_FIELDS)
        wf.link(tensor, model, "tensor_file")
        wf.link(model, every, ("maps_file", f"in{index + 2}"))
        if index == 0:
            wf.link(model, outputnode, "fit_file", "tissue_series_file", *_MODEL_MAPS)
        if (kind := method.spectrum) and kind not in spectra:
            spectra[kind] = wf.node(
                FitSpectrum(method=choice, options=settings.fit), f"spectrum_{kind}"
            )
            wf.link(inputnode, spectra[kind], *SCAN_FIELDS)
            wf.link(tensor, spectra[kind], "tensor_file")
        if kind:
            wf.link(spectra[kind], model, "spectrum_file")
    return wf.workflow


def init_method_wf(parent: Wiring, choice: str, method: Method, *, first: bool) -> Workflow:
    """Fit the `method` that `choice` became. The `first` one checks the inversion times."""
    label, keys = method.label, stage_options(method)
    wf = replace(parent, workflow=Workflow(f"{label}_wf"))
    inputs = [*SCAN_FIELDS, "tensor_file", *["spectrum_file"] * bool(method.spectrum)]
    inputnode = wf.port("inputnode", inputs)
    outputnode = wf.port(
        "outputnode", ["fit_file", "maps_file", "tissue_series_file", *_MODEL_MAPS]
    )
    fit = wf.node(FitModel(method=choice, options=wf.settings.fit), f"fit_{label}")
    indices = wf.node(ComputeIndices(), f"indices_{label}")
    wf.link(inputnode, fit, *inputs)
    wf.link(fit, indices, "fit_file")
    wf.link(fit, outputnode, "fit_file")
    wf.link(indices, outputnode, "maps_file", *_MODEL_MAPS)
    wf.sink(indices, inputnode, *keys, name=label)
    if wf.settings.write_tissue_series:
        tissue = wf.node(PredictTissue(), f"tissue_{label}")
        wf.link(fit, tissue, "fit_file")
        wf.link(tissue, outputnode, ("series_file", "tissue_series_file"))
        wf.sink(tissue, inputnode, *keys)
    if wf.destination:
        residuals = wf.node(Diagnostics(warn=first), f"residuals_{label}")
        wf.sink(residuals, inputnode, *keys)
        wf.link(inputnode, residuals, *SERIES_FIELDS, "tensor_file")
        wf.link(fit, residuals, "fit_file")
    return wf.workflow
