import nibabel as nib
import numpy as np
import pytest

from mcshore_bids.cli.tools import main
from mcshore_bids.io.bids.discovery import find_sources
from mcshore_bids.io.bids.reading import load_mask, load_series
from mcshore_bids.io.bids.validator import start_validator
from tests.tiny_scan import as_text, save, tiny_scan

SCAN = tiny_scan().tilted().stored("RAS")
TI, TE, TR = SCAN.times * 1000, np.resize([80, 105], 96), np.full(96, 7500)
MUDI = np.c_[SCAN.bvecs, SCAN.bvals, TI, TE]
MASK = SCAN.data[..., 0] > np.median(SCAN.data[..., 0])

TABLES = {
    "TI before TE": (MUDI, [], "gx gy gz b ti[ms] te[ms], judging by their values"),
    "TI after TE, and TR": (np.c_[MUDI[:, :4], TE, TI, TR], [], "b te[ms] ti[ms] tr[ms]"),
    "a title, a header, semicolons and decimal commas": (
        "ZEBRA, 3 T;;;;;\r\nTI (s);TE (ms);b;gx;gy;gz\r\n"
        + as_text(np.c_[SCAN.times, TE, SCAN.bvals, SCAN.bvecs], ";", newline="\r\n", decimal=","),
        [],
        "ti[s] te[ms] b gx gy gz, from its header",
    ),
    "named columns": (
        np.c_[SCAN.bvecs, TI, SCAN.bvals, TR, TE],
        ["--columns", "gx", "gy", "gz", "ti", "b", "skip", "te"],
        "ti[ms] b skip te[ms], as --columns says",
    ),
    "scanner frame": (np.c_[SCAN.directions, MUDI[:, 3:]], ["--gradient-frame", "scanner"], "b ti"),
    "voxel frame": (np.c_[SCAN.voxel_bvecs, MUDI[:, 3:]], ["--gradient-frame", "voxel"], "b ti"),
}


def run_import(folder, table, *options, image=None, name="scan.nii.gz"):
    image = save(folder / name, image or nib.Nifti1Image(SCAN.data, SCAN.affine))
    paths = [image, save(folder / "table.txt", table), folder / "bids"]
    return main(["import", *map(str, [*paths, "--participant-label", "sub-s01", *options])])


@pytest.mark.parametrize("case", TABLES)
def test_every_table_gives_the_same_series(tmp_path, capsys, case):
    table, options, reading = TABLES[case]
    assert run_import(tmp_path, table, "--repetition-time", 7.5, *options) == 0
    printed = capsys.readouterr().err
    assert reading in printed
    assert "WARNING" not in printed
    series = load_series(*find_sources(tmp_path / "bids", "s01"))
    np.testing.assert_array_equal(series.data, SCAN.data)
    np.testing.assert_array_equal(series.acquisition.bvals, SCAN.bvals)
    np.testing.assert_allclose(series.acquisition.bvecs, SCAN.directions, atol=1e-6)
    np.testing.assert_allclose(series.acquisition.inversion_times, SCAN.times)
    np.testing.assert_allclose(series.acquisition.echo_times, TE / 1000)


@pytest.fixture(scope="module")
def imported(tmp_path_factory):
    folder = tmp_path_factory.mktemp("imported")
    mask = save(folder / "mask.nii", nib.Nifti1Image(MASK.astype(float), SCAN.affine))
    pulses = ["--big-delta", 0.0391, "--small-delta", 0.0241, "--repetition-time", 7.5]
    assert run_import(folder, MUDI, "--mask", mask, *pulses) == 0
    unplaced = nib.Nifti1Image(SCAN.data, None)
    second = ["--participant-label", "02", "--session-label", "a"]
    assert run_import(folder, MUDI, *second, image=unplaced, name="scan.nii") == 0
    return folder / "bids"


def test_mask_timings_and_participants_are_written(imported):
    (source,) = find_sources(imported, "s01", derivatives=[imported / "derivatives/masks"])
    series = load_series(source)
    np.testing.assert_array_equal(load_mask(source.mask, series.grid), MASK)
    assert series.acquisition.tau == pytest.approx(0.0391 - 0.0241 / 3)
    assert (imported / "participants.tsv").read_text() == "participant_id\nsub-s01\nsub-02\n"


@pytest.mark.parametrize("folder", [".", "derivatives/masks"])
def test_the_validator_finds_no_error(imported, tmp_path, monkeypatch, caplog, folder):
    pytest.importorskip("bids_validator_deno")
    monkeypatch.setenv("DENO_DIR", str(tmp_path))
    with start_validator(imported / folder, ["s01", "02"]) as log_findings:
        log_findings()
    assert caplog.messages == []


def test_all_problems_are_reported_and_nothing_is_written(tmp_path, capsys):
    assert run_import(tmp_path, MUDI[1:], "--mask", tmp_path / "absent.nii") == 2
    printed = capsys.readouterr().err
    assert "95 rows, but scan.nii.gz has 96 volumes" in printed
    assert "absent.nii: there is no such file" in printed
    assert not (tmp_path / "bids").exists()


def test_a_scan_is_replaced_only_on_request(tmp_path):
    statuses = [run_import(tmp_path, MUDI, *options) for options in ([], [], ["--overwrite"])]
    assert statuses == [0, 2, 0]
