"""What each format version wrote must open for ever. Never edit the samples in tests/formats.

Each version has the settings and a cut-down subject of a simulated study. `RELEASES` holds each
release's output folder, without its pages and the image of its preprocessed series, and with the
path of the study replaced by /study. Each came from:

    mcshore simulate bids --voxel-size 10 --inversions 4 <its flaws>
    mcshore-bids bids derivatives participant --config-file <the settings in its sub-01/log>
    mcshore-bids bids derivatives group --group-by group
"""

import json
import shutil
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pytest

from mcshore_bids import __version__
from mcshore_bids.cli import tools
from mcshore_bids.cli.app import main
from mcshore_bids.errors import InputError
from mcshore_bids.io.derivatives.record import read_records, record_paths
from mcshore_bids.io.derivatives.version import FORMAT_VERSION
from mcshore_bids.settings import Settings, read_config
from tests.reports.pages import Page
from tests.running import images, make_dataset, only_record, run_app, snapshot
from tests.tiny_scan import save

SAMPLES = Path(__file__).with_name("formats")
#: The folder of each release, and the flaws of the scan that it was given.
RELEASES = {
    "0.1.0": (SAMPLES / "1" / "whole", ["--motion"]),
    "0.2.0": (SAMPLES / "1" / "whole-0.2", ["--motion", "--distortion", "--eddy"]),
}
SPACE = "MNI152NLin2009aSym"
every_version = pytest.mark.parametrize("version", [str(n + 1) for n in range(FORMAT_VERSION)])


@every_version
def test_saved_settings_open(version):
    settings = Settings.from_dict(read_config(SAMPLES / version / "settings.toml"))
    assert (settings.methods, settings.fit.radial_order) == (("joint",), 6)


@every_version
def test_the_group_level_reads_earlier_derivatives(version, tmp_path):
    out = shutil.copytree(SAMPLES / version / "derivatives", tmp_path / "out")
    assert main([str(make_dataset(tmp_path / "bids")), str(out), "group"]) == 0
    written = pd.read_csv(out / "sub-01" / "dwi" / "sub-01_desc-rois_stats.tsv", sep="\t")
    gathered = pd.read_csv(out / "group" / "group_desc-rois_stats.tsv", sep="\t")
    assert sorted(gathered["median"]) == sorted(written["median"]) != []


def from_a_later_release(path):
    save(path, json.loads(path.read_text()) | {"FormatVersion": FORMAT_VERSION + 1})


def test_a_later_releases_output_is_neither_misread_nor_overwritten(tmp_path, capfd):
    out = shutil.copytree(SAMPLES / "1" / "derivatives", tmp_path / "out")
    from_a_later_release(*record_paths(out))
    with pytest.raises(InputError, match="Upgrade"):
        read_records(out)
    from_a_later_release(out / "dataset_description.json")
    before = snapshot(out)
    assert run_app(make_dataset(tmp_path / "bids"), out) == 2
    assert "Upgrade mcshore-bids" in capfd.readouterr().err
    assert snapshot(out) == before


def run(*words):
    return main([*map(str, words), "--nprocs", "1"])


@pytest.fixture(scope="module", params=RELEASES)
def release(request):
    return request.param


@pytest.fixture(scope="module")
def sample(release):
    return RELEASES[release][0]


@pytest.fixture(scope="module")
def raw(release, tmp_path_factory):
    """The scan that the release was given."""
    root, flaws = tmp_path_factory.mktemp("raw"), RELEASES[release][1]
    assert tools.main(["simulate", str(root), "--voxel-size=10", "--inversions=4", *flaws]) == 0
    return root


@pytest.fixture
def released(sample, tmp_path):
    return shutil.copytree(sample, tmp_path / "released")


@pytest.fixture(scope="module")
def rerun(sample, raw, tmp_path_factory):
    """That release's folder, after this one has run into it with that one's settings."""
    out = shutil.copytree(sample, tmp_path_factory.mktemp("rerun") / "out")
    (settings,) = out.glob("sub-01/log/*/settings.toml")
    assert run(raw, out, "participant", "--config-file", settings) == 0
    return out


def test_the_reports_of_both_levels_are_drawn_from_released_outputs(raw, released):
    before = snapshot(released / "sub-01" / "dwi")
    for level, name in (("participant", "sub-01.html"), ("group", "group.html")):
        assert run(raw, released, level, "--reports-only") == 0
        page = Page(released / name)
        assert page.find("img")
        assert "could not be drawn" not in page.text
    assert snapshot(released / "sub-01" / "dwi") == before


def test_a_rerun_with_released_settings_renews_every_output_under_its_name(sample, rerun):
    old, new = only_record(sample), only_record(rerun)
    assert (new.status, new.version) == ("complete", __version__)
    assert old.settings.items() <= new.settings.items()
    assert set(old.files) <= set(new.files)
    assert {path.name for path in new.path.parent.iterdir()} == {*new.files, new.path.name}
    for path in rerun.glob("sub-01/dwi/*_dwimap.json"):
        assert json.loads(path.read_text())["PipelineVersion"] == __version__
    name = "sub-01/dwi/sub-01_model-mcshore_param-fwf_dwimap.nii.gz"
    maps = np.array([nib.load(root / name).get_fdata().ravel() for root in (sample, rerun)])
    # The estimator has changed, and these scans are too small for any release to fit well.
    assert np.corrcoef(maps[:, (maps > 0).all(axis=0)])[0, 1] > 0.75


def test_a_series_that_release_preprocessed_is_taken_as_input(raw, released, out):
    folder = "sub-01/dwi/sub-01"
    shutil.copy(raw / f"{folder}_dwi.nii.gz", released / f"{folder}_desc-preproc_dwi.nii.gz")
    assert run_app(raw, out, "--derivatives", released) == 0
    record = only_record(out)
    assert [Path(name).parent for name in record.inputs] == [released / "sub-01" / "dwi"]
    mask = nib.load(released / f"{folder}_desc-brain_mask.nii.gz").get_fdata()
    np.testing.assert_array_equal(images(record)["_desc-brain_mask.nii.gz"], mask)


def copy_subject(source, out, label):
    """Copy sub-01 under another label. Of its maps, two are enough for a voxelwise test."""
    record, folder = only_record(source), out / f"sub-{label}" / "dwi"
    kept = ("param-fwf_", "param-msd_desc-iew_", "param-flags_", "param-rmse_dwimap.json")
    paths = [p for p in record.paths if "dwimap" not in p.name or any(k in p.name for k in kept)]
    names = {path: path.name.replace("sub-01", f"sub-{label}") for path in paths if path.exists()}
    changes = {"Entities": {"sub": label}, "Files": [*names.values()]}
    save(folder / f"sub-{label}_record.json", json.loads(record.path.read_text()) | changes)
    for path, name in names.items():
        shutil.copy(path, folder / name)


def test_released_and_new_subjects_are_compared_with_a_warning_of_the_release(
    release, sample, rerun, tmp_path
):
    out, bids = tmp_path / "out", tmp_path / "bids"
    shutil.copytree(sample, out, ignore=shutil.ignore_patterns("sub-01"))
    for label, source in zip("1234", (sample, sample, sample, rerun), strict=True):
        copy_subject(source, out, label)
    save(bids / "participants.tsv", "participant_id\tgroup\n1\ta\n2\ta\n3\tb\n4\tb\n")
    (settings,) = sample.glob("sub-01/log/*/settings.toml")
    options = ("--config-file", settings, "--group-by", "group", "--output-spaces", SPACE)
    assert run(bids, out, "group", *options) == 0

    warnings = json.loads((out / "group/group_desc-qc_stats.json").read_text())["Warnings"]
    versions = f'"{release}" for sub-1, sub-2, sub-3; "{__version__}" for sub-4'
    start = "Scans were fitted with different settings. "
    differences = {text.removeprefix(start) for text in warnings if text.startswith(start)}
    # Earlier releases lowered the radial order for so few directions.
    differences = {text for text in differences if not text.startswith("RadialOrder is 2")}
    assert differences == ({f"version is {versions}."} if release != __version__ else set())
    assert "could not be drawn" not in Page(out / "group.html").text

    def free_water(path, column):
        return pd.read_table(path).query("metric == 'fwf'").set_index("roi")[column].sort_index()

    name = "sub-01/dwi/sub-01_desc-rois_stats.tsv"
    old, new = (free_water(root / name, "median") for root in (sample, rerun))
    found = free_water(out / "group/group_desc-comparison_stats.tsv", "estimate")
    np.testing.assert_allclose(found, (new - old) / 2, atol=1e-6)
    voxels = pd.read_table(out / "group/group_desc-voxels_stats.tsv")
    assert voxels[["metric", "n"]].to_numpy().tolist() == [["fwf", 4], ["msd", 4]]
    assert voxels["n_tested"].min() > 100_000
