"""The example in each interface's docstring runs, on a head that lies in the current folder."""

import doctest
import inspect
import json
import shutil
from contextlib import chdir

import nibabel as nib
import pytest

from mcshore_bids import interfaces
from mcshore_bids.interfaces import BrainMask, FitTensor
from mcshore_bids.interfaces.base import Stage
from tests import mock_fsl
from tests.tiny_scan import save

STAGES = {name: value for name, value in vars(interfaces).items() if inspect.isclass(value)}
#: In an order in which each finds the files that it names.
WITH_EXAMPLES = sorted(
    (name for name in STAGES if ">>>" in STAGES[name].__doc__),
    key=lambda name: (name == "FitQuality", name),
)


@pytest.fixture(scope="module")
def folder(small_head, tmp_path_factory):
    with chdir(folder := tmp_path_factory.mktemp("examples")):
        for extension in (".nii.gz", ".bval", ".bvec"):
            shutil.copy(f"{small_head}{extension}", f"dwi{extension}")
        sidecar = json.loads(small_head.with_suffix(".json").read_text())
        for name, direction in (("dwi", "j"), ("reverse", "j-")):
            encoding = {"PhaseEncodingDirection": direction, "TotalReadoutTime": 0.05}
            save(folder / f"{name}.json", (sidecar if name == "dwi" else {}) | encoding)
        nib.load("dwi.nii.gz").slicer[..., 0].to_filename("reverse.nii.gz")
        shutil.copy(BrainMask(series_file="dwi.nii.gz").run().outputs.mask_file, "mask.nii.gz")
        tensor = FitTensor(series_file="dwi.nii.gz", mask_file="mask.nii.gz").run().outputs
        shutil.copy(tensor.fa, "fa.nii.gz")
        shutil.copy(tensor.md, "md.nii.gz")
    return folder


def test_every_example_runs(folder, monkeypatch):
    mock_fsl.install(folder / "fsl", monkeypatch)
    monkeypatch.chdir(folder)
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS)
    for name in WITH_EXAMPLES:
        example = doctest.DocTestParser().get_doctest(
            STAGES[name].__doc__, dict(STAGES), name, None, 0
        )
        assert runner.run(example).failed == 0, name


def test_only_the_apps_own_stages_lack_an_example():
    assert all(
        name.startswith("Write") or name in {"Overview", "Diagnostics"}
        for name in set(STAGES) - set(WITH_EXAMPLES)
    )


@pytest.mark.parametrize("name", STAGES)
def test_help_describes_every_field(name):
    stage = STAGES[name]
    assert issubclass(stage, Stage)
    assert "Inputs::" in stage.help(returnhelp=True)
    for spec in (stage.input_spec(), stage.output_spec()):
        assert [field for field, trait in spec.items() if not trait.desc] == []
