import os
import pickle

import numpy as np
import pytest

from mcshore_bids.errors import InputError, InputErrors
from mcshore_bids.io.bids.discovery import NoScans, find_sources, read_filters, select_subjects
from mcshore_bids.io.bids.reading import inspect_source
from tests.tiny_scan import TIMINGS, describe_dataset, save, tiny_scan

SCAN = tiny_scan()


def names(root, **options):
    return [source.name for source in find_sources(root, "01", **options)]


def test_labels_lose_only_the_exact_prefix(tmp_path):
    for label in ("s060", "bus", "01"):
        (tmp_path / f"sub-{label}").mkdir()
    assert select_subjects(tmp_path, ["sub-s060", "bus", "s060"]) == ["s060", "bus"]
    with pytest.raises(InputError, match=r"no subject 060\. Its subjects are 01, bus, s060"):
        select_subjects(tmp_path, ["060"])
    with pytest.raises(NoScans, match="no diffusion image"):
        names(tmp_path)


def test_no_other_subject_is_looked_into(tmp_path, monkeypatch):
    SCAN.write(tmp_path)
    save(tmp_path / "sub-01/anat/sub-01_dwi.nii", "misplaced")
    save(tmp_path / "sub-01/dwi/._sub-01_dwi.nii.gz", "from macOS")
    for label in range(100, 1100):
        (tmp_path / f"sub-{label}").mkdir()
    listed, scandir = set(), os.scandir
    monkeypatch.setattr(os, "scandir", lambda path: listed.add(str(path)) or scandir(path))
    (source,) = find_sources(tmp_path, "01")
    assert listed == {str(tmp_path / folder) for folder in ("", "sub-01", "sub-01/dwi")}
    assert pickle.loads(pickle.dumps(source)) == source


def test_sessions_runs_and_filters(tmp_path):
    root = tmp_path / "acq-2020 [é]*" / "run-9"
    every = ["sub-01_ses-a_acq-x", "sub-01_ses-a_run-01", "sub-01_ses-a_run-02", "sub-01_ses-b"]
    for name in every:
        SCAN.write(root, name)

    def filtered(query):
        return names(root, filters=read_filters(save(tmp_path / "f.json", {"dwi": query})))

    assert names(root) == every
    assert names(root, sessions=["ses-b", "c"]) == every[3:]
    assert filtered({"acquisition": "*"}) == every[:1]
    assert filtered({"acquisition": None, "run": [2, None], "datatype": "dwi"}) == every[2:]
    with pytest.raises(NoScans, match="Its sessions are a, b"):
        names(root, sessions=["c"])


def test_joined_images_are_in_the_order_of_their_numbers_and_linked_folders_count(tmp_path):
    for run in (10, 2, 1):
        SCAN.write(tmp_path / "store", f"sub-01_run-{run}")
    (tmp_path / "sub-01").mkdir()
    (tmp_path / "sub-01/dwi").symlink_to(tmp_path / "store/sub-01/dwi")
    for filters in (None, {"dwi": {"run": "*"}}):
        (source,) = find_sources(tmp_path, "01", join=["run"], filters=filters)
        assert [scan.entities["run"] for scan in source.scans] == ["1", "2", "10"]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ({"run": 1}, "does not map"),
        ({"dwi": {"acq": "x"}}, "'acq'"),
        ({"dwi": {"run": "a"}}, "run"),
    ],
)
def test_faulty_filters(tmp_path, content, cause):
    with pytest.raises(InputError, match=cause):
        read_filters(save(tmp_path / "f.json", content))


def test_inheritance_and_neighbours(tmp_path):
    save(tmp_path / "dwi.json", TIMINGS | {"EchoTime": 0.5})
    save(tmp_path / "dwi.bval", SCAN.bvals[None])
    save(tmp_path / "acq-other_dwi.bval", "1 2 3")
    save(tmp_path / "sub-01/sub-01_dwi.json", {"EchoTime": 0.08})
    save(tmp_path / "sub-01/sub-01_dwi.bvec", SCAN.bvecs.T)
    SCAN.write(tmp_path, bval=None, bvec=None, json={"InversionTime": SCAN.times.tolist()})
    SCAN.write(tmp_path, "sub-01_acq-b", bval=SCAN.bvals[None] / 2, json={"RepetitionTime": 5})
    plain, other = (inspect_source(each).acquisition for each in find_sources(tmp_path, "01"))
    assert (plain.bvals.max(), plain.repetition_time, plain.echo_times[0]) == (3000, 7.5, 0.08)
    assert (other.bvals.max(), other.repetition_time, other.echo_times[0]) == (1500, 5, 0.08)
    assert other.inversion_times is None


def test_only_the_images_of_one_series_are_joined(tmp_path):
    SCAN.write_each_time(tmp_path, "sub-01_acq-ti{}")
    SCAN.write_each_time(tmp_path, "sub-01_acq-fast_inv-{}")
    for name in ("sub-01", "sub-01_acq-dti"):
        SCAN.write(tmp_path, name, json=TIMINGS)
    for name in ("sub-01_acq-zebra_echo-1", "sub-01_acq-zebra_echo-2", "sub-01_acq-whole"):
        SCAN.write(tmp_path, name)
    for name in ("sub-01_acq-flairA_run-1", "sub-01_acq-flairB_run-1"):
        SCAN.write(tmp_path, name, json={"InversionTime": 2.2})
    assert {source.name[7:]: len(source.scans) for source in find_sources(tmp_path, "01")} == {
        "": 1, "acq-dti": 1, "acq-fast": 6, "acq-flairA_run-1": 1, "acq-flairB_run-1": 1,
        "acq-joined": 6, "acq-whole": 1, "acq-zebra": 2,
    }  # fmt: skip


def test_a_multipart_scan_is_joined_within_one_phase_encoding(tmp_path):
    parts = [("AP", "a"), ("AP", "b"), ("AP", "a"), ("AP", "b"), ("PA", "a"), ("AP", None)]
    for run, (direction, label) in enumerate(parts, 1):
        name = f"sub-01_dir-{direction}_run-{run}"
        SCAN.write(tmp_path, name, json=TIMINGS | {"MultipartID": label})
    sources = find_sources(tmp_path, "01")
    assert {each.name[7:]: [scan.entities["run"] for scan in each.scans] for each in sources} == {
        "acq-joined_dir-AP": ["1", "3"],
        "acq-joined2_dir-AP": ["2", "4"],
        "dir-PA_run-5": ["5"],
        "dir-AP_run-6": ["6"],
    }


def test_runs_that_differ_in_inversion_time_stay_apart_with_a_hint(tmp_path, caplog):
    SCAN.write_each_time(tmp_path, "sub-01_run-{}")
    assert len(names(tmp_path)) == 6
    assert "--join run" in caplog.text


def test_the_tables_of_a_neighbour_are_not_borrowed(tmp_path):
    SCAN.write(tmp_path, tsv="inversion_time\n1\n", b="0 0 0 0\n")
    SCAN.write(tmp_path, "sub-01_acq-b_desc-preproc")
    scans = [source.scans[0] for source in find_sources(tmp_path, "01")]
    assert [(bool(scan.table), scan.scanner_table) for scan in scans] == [
        (True, None),
        (False, None),
    ]


def test_phase_is_attached_and_never_a_source(tmp_path):
    phase = SCAN.write(tmp_path, "sub-01_part-phase")
    with pytest.raises(InputErrors, match="no magnitude image"):
        names(tmp_path)
    SCAN.write(tmp_path, "sub-01_part-mag")
    (source,) = find_sources(tmp_path, "01", filters={"dwi": {"part": "mag"}})
    assert source.name == "sub-01"
    assert source.scans[0].phase.image == phase.with_suffix(".nii.gz")


def test_a_filter_gets_past_a_faulty_image_and_chooses_a_part(tmp_path):
    for name in ("sub-01_old", "sub-01_part-mag", "sub-01_part-real", "sub-01_part-imag"):
        SCAN.write(tmp_path, name)
    with pytest.raises(InputErrors, match="key-label pairs"):
        names(tmp_path)
    (source,) = find_sources(tmp_path, "01", filters={"dwi": {"part": "real"}})
    assert source.images[0].name == "sub-01_part-real_dwi.nii.gz"


def test_a_dangling_link_is_found_and_explained(tmp_path):
    SCAN.write(tmp_path, nii_gz=None).with_suffix(".nii.gz").symlink_to("../../.git/annex/x")
    with pytest.raises(InputErrors, match="datalad get"):
        inspect_source(*find_sources(tmp_path, "01"))


def test_an_image_under_the_wrong_subject_is_refused(tmp_path):
    SCAN.write(tmp_path, "sub-02").parents[1].rename(tmp_path / "sub-01")
    with pytest.raises(InputErrors, match="lies in sub-01"):
        names(tmp_path)


def test_the_most_specific_mask_in_the_same_space_is_taken(tmp_path):
    raw, masks = tmp_path / "raw", tmp_path / "masks"
    for run in (1, 2):
        SCAN.write(raw, f"sub-01_run-{run}")
    general, own = (SCAN.write_mask(masks, name) for name in ("sub-01", "sub-01_run-2"))
    SCAN.write_mask(masks, "sub-01_run-1_space-MNI")
    assert [each.mask for each in find_sources(raw, "01", derivatives=[masks])] == [general, own]


def test_imported_masks_that_were_not_asked_for_are_pointed_out(tmp_path, caplog):
    SCAN.write(tmp_path)
    SCAN.write_mask(tmp_path / "derivatives/masks")
    with caplog.at_level("INFO", "mcshore_bids"):
        assert find_sources(tmp_path, "01")[0].mask is None
    assert "give that folder as --derivatives" in caplog.text


@pytest.mark.parametrize("table", [None, np.c_[SCAN.directions, SCAN.bvals]], ids=["bvec", "b"])
def test_qsiprep_output_replaces_the_raw_scan_and_takes_its_timings(tmp_path, table):
    raw, derived, lps = tmp_path / "raw", tmp_path / "derived", SCAN.stored("LPS")
    SCAN.write(raw, "sub-01_dir-AP")
    SCAN.write(raw, "sub-01_ses-b")
    describe_dataset(derived, made_by="qsiprep" if table is None else "unknown")
    name = "sub-01_space-ACPC"
    lps.write(derived, f"{name}_desc-preproc", bvec=lps.voxel_bvecs.T, json=None, b=table)
    mask = lps.write_mask(derived, name)
    other, source = find_sources(raw, "01", derivatives=[derived])
    assert (other.preprocessed, source.preprocessed, source.name) == (False, True, name)
    assert (other.mask, source.mask) == (None, mask)
    acquisition = inspect_source(source).acquisition
    np.testing.assert_allclose(acquisition.bvecs, SCAN.directions, atol=1e-9)
    np.testing.assert_array_equal(acquisition.inversion_times, SCAN.times)


def test_merged_images_that_lost_their_inversion_times_are_refused(tmp_path):
    SCAN.write_each_time(tmp_path)
    SCAN.write(tmp_path, "sub-01_desc-preproc", json={"InversionTime": 0.02})
    with pytest.raises(InputErrors, match="merges 6 raw images"):
        inspect_source(*find_sources(tmp_path, "01"))


def test_a_merged_image_takes_the_timings_that_its_raw_scans_share(tmp_path):
    SCAN.write_each_time(tmp_path)
    listed = {"InversionTimePerVolume": SCAN.times.tolist()}
    SCAN.write(tmp_path, "sub-01_desc-preproc", json=listed)
    acquisition = inspect_source(*find_sources(tmp_path, "01")).acquisition
    np.testing.assert_array_equal(acquisition.inversion_times, SCAN.times)
    assert (acquisition.repetition_time, acquisition.big_delta) == (7.5, 0.04)
