"""Slice-shuffled scans through the whole app."""

import nibabel as nib
import numpy as np
import pytest

from tests.running import run_app
from tests.shuffled_scan import SORTED, as_table, shuffled, write_shuffled
from tests.tiny_scan import TIMINGS, describe_dataset

OPTIONS = ("--preproc", "none", "--atlases", "none", "--radial-order", "4")


@pytest.fixture
def bids(tmp_path):
    describe_dataset(tmp_path / "bids")
    return tmp_path / "bids"


def read_map(out, name):
    return nib.load(out / f"sub-01/dwi/sub-01_model-mcshore_param-{name}_dwimap.nii.gz").get_fdata()


def test_a_scan_that_can_be_sorted_gives_the_maps_of_the_sorted_scan(bids, tmp_path):
    write_shuffled(bids, 1)
    describe_dataset(tmp_path / "sorted")
    SORTED.write(tmp_path / "sorted")
    assert run_app(bids, tmp_path / "a", *OPTIONS) == 0
    assert run_app(tmp_path / "sorted", tmp_path / "b", *OPTIONS) == 0
    for name in ("t1", "fwf", "rtop_desc-iew"):
        np.testing.assert_allclose(*(read_map(tmp_path / o, name) for o in "ab"), 1e-4, 1e-5)
    assert "Slice timing" in (tmp_path / "a/sub-01.html").read_text()


def test_a_method_that_needs_one_dictionary_says_why_it_cannot_fit_groups(bids, tmp_path, capfd):
    write_shuffled(bids, 2)
    assert run_app(bids, tmp_path / "out", *OPTIONS, "--method", "wl") == 2
    assert "2 different sets of inversion times" in capfd.readouterr().err


@pytest.mark.parametrize("table", ["none", "the first slice's", "reversed"])
def test_a_missing_or_reversed_table_is_noticed(bids, tmp_path, capfd, table):
    scan, rows = shuffled(1)
    sidecar = scan.sidecar if table == "the first slice's" else TIMINGS
    scan.write(bids, json=sidecar, tsv=as_table(rows[:, ::-1]) if table == "reversed" else None)
    assert run_app(bids, tmp_path / "out", *OPTIONS) != 0
    text = capfd.readouterr().err
    assert ("run the other way" if table == "reversed" else "InversionTimePerSlice") in text
    assert "QSIPrep" not in text
