"""A program that wires the builders and interfaces as release 0.1 offered them."""

import json

from nipype import Node, Workflow

from mcshore_bids.engine.plan import plan_subjects
from mcshore_bids.interfaces.hooks import Hook
from mcshore_bids.interfaces.model import FitSpectrum, FitTensor
from mcshore_bids.interfaces.outputs import WriteMaps
from mcshore_bids.interfaces.preproc import RunHook
from mcshore_bids.settings import Settings
from mcshore_bids.workflows.participant import init_model_wf, init_scan_wf
from mcshore_bids.workflows.preproc import init_preproc_wf
from mcshore_bids.workflows.regions import init_regions_wf


def test_it_still_writes_its_derivatives(bids, out, tmp_path):
    settings = Settings(bids_dir=bids, output_dir=out, preproc=(), atlases=("tissue",), nprocs=1)
    plan = plan_subjects(settings, ["01"], None)[0].sources[0]
    destination, options = plan.destination("b0_threshold"), settings.fit
    scan, model = init_scan_wf(plan), init_model_wf(plan, "joint")
    preproc = init_preproc_wf(plan.settings, destination, plan.source, plan.overrides, name="again")
    regions = init_regions_wf(settings, destination)
    copy = Hook.parse("cp {input} {output}")
    hook = Node(RunHook(hook=copy, in_files=copy.files, cwd=str(tmp_path)), "hook")
    tensor = Node(FitTensor(method="joint", options=options), "tensor")
    spectrum = Node(FitSpectrum(method="joint", options=options), "spectrum")
    write = Node(WriteMaps(destination=destination), "write")

    workflow = Workflow("old", base_dir=tmp_path / "work")
    workflow.config["execution"]["crashdump_dir"] = str(tmp_path)
    for field in ("series_file", "mask_file"):
        workflow.connect(scan, f"outputnode.{field}", hook, field)
        source = (hook, field) if field == "series_file" else (scan, f"outputnode.{field}")
        workflow.connect(*source, preproc, f"inputnode.{field}")
        for target, prefix in [
            (tensor, ""),
            (spectrum, ""),
            (model, "inputnode."),
            (regions, "inputnode."),
        ]:
            workflow.connect(preproc, f"outputnode.{field}", target, prefix + field)
    for target, prefix in [(spectrum, ""), (model, "inputnode."), (regions, "inputnode.")]:
        workflow.connect(tensor, "tensor_file", target, f"{prefix}tensor_file")
    workflow.connect(spectrum, "spectrum_file", model, "inputnode.spectrum_file")
    workflow.connect(model, "outputnode.maps_file", regions, "inputnode.maps_files")
    workflow.connect(tensor, "maps_file", write, "in_file")
    workflow.connect(preproc, "outputnode.series_file", write, "series_file")
    workflow.run()

    names = {path.name.removeprefix("sub-01_") for path in destination.folder.iterdir()}
    assert {"desc-brain_mask.nii.gz", "desc-preproc_dwi.bvec", "desc-qc_stats.tsv"} <= names
    assert "model-mcshore_param-rtop_desc-total_dwimap.nii.gz" in names
    sidecar = json.loads(
        destination.path("dwimap", ".json", model="tensor", param="fa").read_text()
    )
    assert (sidecar["Settings"], sidecar["Units"]) == ({"b0_threshold": 50}, "1")
