"""The builders in another lab's graph: from keywords alone, under Nipype's own settings."""

import shutil
import subprocess
import sys

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from nipype import DataSink, Node, Workflow
from nipype.interfaces import mrtrix3

from mcshore_bids import workflows
from mcshore_bids.errors import MCShoreError
from mcshore_bids.interfaces import BrainMask, Denoise, FitTensor
from mcshore_bids.interfaces.base import Stage
from mcshore_bids.workflows import init_fit_wf, init_preproc_wf, init_series_wf
from tests.tiny_scan import FIBRE

BUILDERS = [value for name, value in vars(workflows).items() if name.startswith("init_")]


def run(folder, links, plugin="MultiProc"):
    """Run a graph, and return a function that finds what one of its nodes gave."""
    graph = Workflow("lab", base_dir=folder / "work")
    graph.config["execution"] |= {"crashdump_dir": str(folder), "poll_sleep_duration": 0.05}
    for link in links:
        graph.connect(*link)
    nodes = graph.run(plugin, plugin_args={"n_procs": 2, "memory_gb": 4}).nodes
    return lambda name: next(node for node in nodes if node.name == name).result.outputs


@pytest.mark.skipif(not shutil.which("sh2peaks"), reason="MRtrix3 is not installed")
def test_multiproc_runs_a_fit_between_two_interfaces_of_mrtrix3(loose):
    convert = Node(
        mrtrix3.MRConvert(in_file=loose / "scan.nii.gz", out_file="other.nii"), "convert"
    )
    mask = Node(BrainMask(series_file="scan.nii.gz", given_file="mask.nii.gz"), "mask")
    fit = init_fit_wf(method="joint", radial_order=4, name="fit")
    fit.inputs.inputnode.trait_set(
        bval_file="scan.bval", bvec_file="scan.bvec", sidecar_file="scan.json"
    )
    np.savetxt(loose / "directions.txt", [FIBRE, np.cross(FIBRE, [1, 0, 0]), FIBRE * [-1, 1, 1]])
    sample = Node(mrtrix3.SH2Amp(directions=loose / "directions.txt", out_file="amp.nii"), "sample")
    links = [
        (convert, "out_file", fit, "inputnode.series_file"),
        (mask, "mask_file", fit, "inputnode.mask_file"),
        (fit, "outputnode.odf_total", sample, "in_file"),
    ]
    along, across, mirrored = np.moveaxis(
        nib.load(run(loose, links)("sample").out_file).get_fdata(), 3, 0
    )
    assert (along > 3 * across).all()
    assert (along > 1.2 * mirrored).all()


def test_the_files_beside_a_series_outlive_nipypes_cleaning(loose):
    denoise = Node(Denoise(series_file="scan.nii.gz", mask_file="mask.nii.gz"), "denoise")
    tensor = Node(FitTensor(mask_file="mask.nii.gz"), "tensor")
    md = run(loose, [(denoise, "series_file", tensor, "series_file")], "Linear")("tensor").md
    assert np.median(nib.load(md).get_fdata()) == pytest.approx(0.8e-3, rel=0.05)
    assert not list(loose.rglob("_nipype"))


def test_a_whole_series_from_its_image_alone(small_head, tmp_path):
    series = init_series_wf(
        method="s", lambda1=0.01, radial_order=2, atlases=["tissue"], preproc="motion"
    )
    series.inputs.inputnode.series_file = f"{small_head}.nii.gz"
    sink = Node(DataSink(base_directory=str(tmp_path / "kept")), "sink")
    fields = ("table_file", "confounds_file", "tissue_file", "fwf", "fa", "series_file")
    run(tmp_path, [(series, f"outputnode.{field}", sink, field) for field in fields])
    kept = {path.parent.name: path for path in tmp_path.glob("kept/*/*")}
    assert set(kept) == set(fields)
    table = (
        pd.read_table(kept["table_file"])
        .set_index(["model", "metric", "roi"])["median"]
        .sort_index()
    )
    assert table["tensor", "fa", "WM"] > 1.5 * table["tensor", "fa", "GM"]
    white = nib.load(kept["tissue_file"]).get_fdata() == 2
    assert np.nanmedian(nib.load(kept["fa"]).get_fdata()[white]) == pytest.approx(
        table["tensor", "fa", "WM"]
    )


def test_a_skipped_step_still_hands_on_a_whole_series(loose):
    preproc = init_preproc_wf(preproc=["motion"])
    preproc.inputs.inputnode.trait_set(
        series_file="scan.nii.gz",
        mask_file="mask.nii.gz",
        bval_file=shutil.move("scan.bval", "other.bval"),
    )
    tensor = Node(FitTensor(mask_file="mask.nii.gz"), "tensor")
    assert run(loose, [(preproc, "outputnode.series_file", tensor, "series_file")], "Linear")(
        "tensor"
    ).fa


@pytest.mark.parametrize("builder", BUILDERS)
def test_a_builder_needs_no_argument_and_each_node_says_what_it_takes(builder):
    workflow = builder(omp_nthreads=np.int64(3), series_gb=2.0)
    nodes = [workflow.get_node(name) for name in workflow.list_node_names()]
    assert {"inputnode", "outputnode"} < {node.name for node in nodes}
    for node in (node for node in nodes if isinstance(node.interface, Stage)):
        assert node.n_procs == node.inputs.n_jobs == 3
        assert node.mem_gb == pytest.approx(0.6 + 2 * node.interface.copies)
    assert {node.n_procs for node in builder()._get_all_nodes()} == {1}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"radial_order": 5}, "one of 2, 4"),
        ({"big_delta": 0.04}, "does not take big_delta"),
        ({"method": "dti"}, "choose from joint"),
    ],
)
def test_a_wrong_keyword_is_refused_when_the_workflow_is_built(options, message):
    with pytest.raises(MCShoreError, match=message):
        init_fit_wf(**options)


@pytest.mark.parametrize("package", ["interfaces", "workflows"])
def test_nipype_is_told_to_stay_offline_before_it_is_imported(package, monkeypatch):
    monkeypatch.delenv("NIPYPE_NO_ET")
    program = f"""
import os, sys
def watch(event, arguments):
    if event == "import" and arguments[0].startswith("nipype"):
        os._exit(0 if os.environ.get("NIPYPE_NO_ET") else 1)
sys.addaudithook(watch)
import mcshore_bids.{package}
sys.exit(2)
"""
    assert subprocess.run([sys.executable, "-c", program]).returncode == 0
