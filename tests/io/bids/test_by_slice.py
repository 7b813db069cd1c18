"""Reading tables by slice, and making them with ``mcshore import``."""

import json
import re
from dataclasses import replace

import nibabel as nib
import numpy as np
import pytest

from mcshore_bids.cli.tools import main
from mcshore_bids.errors import InputErrors
from mcshore_bids.imaging.slice_contrast import without_gaps
from mcshore_bids.io.bids.acquisitions import read_acquisition
from mcshore_bids.io.bids.reading import Overrides, load_series
from mcshore_bids.io.bids.scans import find_scan
from mcshore_bids.io.bids.series_files import read_series, save_series
from mcshore_bids.io.bids.source import Source
from mcshore_bids.model.slice_scheme import SliceScheme
from tests.shuffled_scan import RANKS, SORTED, as_table, rows_of, shuffled, write_shuffled
from tests.tiny_scan import TIMINGS, as_text, save

SCAN, ROWS = shuffled(1)
TIMES = SORTED.times[ROWS]


def load(root, **overrides):
    (image,) = root.glob("sub-*/dwi/*.nii.gz")
    return load_series(Source({}, (find_scan(image, root),)), Overrides(**overrides))


def assert_is_sorted(series, data=None):
    """Each volume must be the one of SORTED that has its inversion time and direction."""
    acquisition = series.acquisition
    keys = np.column_stack([acquisition.inversion_times, acquisition.bvecs])
    wanted = np.column_stack([SORTED.times, SORTED.directions])
    rows = np.abs(keys[:, None] - wanted).sum(axis=2).argmin(axis=1)
    assert series.slices.is_uniform
    assert sorted(rows) == list(range(96))
    np.testing.assert_array_equal(series.data if data is None else data, SORTED.data[..., rows])


def test_a_table_by_slice_sorts_the_scan(tmp_path):
    write_shuffled(tmp_path, 1)
    assert_is_sorted(load(tmp_path))


def test_its_rows_may_come_in_any_order_numbered_from_one_and_without_a_bval_file(tmp_path):
    header, *lines = as_table(ROWS, first=1).replace("\t", ";").splitlines()
    SCAN.write(
        tmp_path, json=TIMINGS, tsv="\r\n".join([header, *lines[::-1]]), bval=None, bvec=None
    )
    assert_is_sorted(load(tmp_path))


def test_slices_may_lie_along_another_axis_and_be_listed_backwards(tmp_path):
    swapped = replace(SCAN, data=SCAN.data.transpose(2, 1, 0, 3))
    sidecar = TIMINGS | {"SliceEncodingDirection": "i-"}
    swapped.write(tmp_path, json=sidecar, tsv=as_table(ROWS[:, ::-1]))
    series = load(tmp_path)
    assert_is_sorted(series, series.data.transpose(2, 1, 0, 3))


@pytest.mark.parametrize("shift", [2, 3])
def test_slices_with_other_contrasts_form_groups_that_survive_a_stage(tmp_path, shift):
    write_shuffled(tmp_path, shift)
    series = read_series(save_series(tmp_path / "stage", load(tmp_path)))
    table, rows = series.slices, rows_of(shift)
    np.testing.assert_array_equal(
        table.groups[:, None] == table.groups, (RANKS[:, None] - RANKS) % shift == 0
    )
    np.testing.assert_allclose(
        table.as_acquired(table.by_slice("inversion_times")), SORTED.times[rows]
    )
    np.testing.assert_allclose(
        table.as_acquired(table.by_slice("bvecs")), SORTED.directions[rows], atol=1e-9
    )
    np.testing.assert_array_equal(
        table.as_acquired(series.data[2, 3].T), shuffled(shift)[0].data[2, 3].T
    )


def test_an_excluded_volume_is_the_acquired_one_and_an_excluded_time_the_sorted_one(tmp_path):
    write_shuffled(tmp_path, 1)
    series = load(tmp_path, exclude_volumes=(7,), exclude_ti=(0.02,))
    assert len(series.acquisition) == 80
    np.testing.assert_array_equal(np.isnan(series.data[0, 0].T), series.slices.acquired == 7)


REFUSED = {
    "transposed": ({"InversionTimePerSlice": TIMES.T.tolist()}, None, "seems to be transposed"),
    "a slice short": ({"InversionTimePerSlice": TIMES[:, 1:].tolist()}, None, "96 volumes of 5"),
    "ragged": ({"InversionTimePerSlice": [[1, 2], [1]]}, None, "from 1 to 2 values"),
    "flat": ({"InversionTimePerSlice": TIMES[0].tolist()}, None, "not a list of lists"),
    "misnamed": ({"InversionTime": TIMES.tolist()}, None, "name it InversionTimePerSlice"),
    "beyond TR": ({"InversionTimePerSlice": (2 * TIMES).tolist()}, None, "exceeds the repetition"),
    "no axis": ({"SliceEncodingDirection": "z"}, as_table(ROWS), "Give i, j or k"),
    "a row lost": ({}, re.sub(r"\n3\t2\t.*", "", as_table(ROWS)), "lacks slice 2 of volume 3"),
    "a row twice": ({}, as_table(ROWS).replace("\n3\t2\t", "\n3\t1\t"), "1 of volume 3 twice"),
    "half a gradient": ({}, as_table(ROWS).replace("\tz\n", "\tw\n"), "no column z"),
}


@pytest.mark.parametrize("case", REFUSED)
def test_a_faulty_table_is_refused_with_its_cause(tmp_path, case):
    fields, table, cause = REFUSED[case]
    SCAN.write(tmp_path, json=TIMINGS | fields, tsv=table)
    with pytest.raises(InputErrors, match=cause):
        load(tmp_path)


def test_the_order_of_excitations_follows_the_public_sorters():
    # Siemens reads slices 2, 4, 6, 1, 3, 5, counted from 1, and a shift drops the first two.
    first, second = SliceScheme(order="interleaved-siemens", shift=2).excitations(2, 6)
    assert (1 + np.argsort(first)).tolist() == [2, 4, 6, 1, 3, 5]
    assert (1 + np.argsort(second)).tolist() == [6, 1, 3, 5, 2, 4]


def run_import(folder, table, *options):
    image = save(folder / "scan.nii.gz", nib.Nifti1Image(SCAN.data, SCAN.affine))
    words = [image, save(folder / "table.txt", table), folder / "bids", "--participant-label=01"]
    return main(["import", *map(str, [*words, *options])])


def imported_sidecar(folder):
    return json.loads((folder / "bids/sub-01/dwi/sub-01_dwi.json").read_text())


GRADIENTS = "x y z b\n" + as_text(np.column_stack([SCAN.bvecs, SCAN.bvals]))


def test_import_builds_the_table_from_the_sequences_settings(tmp_path):
    scheme = ["--slice-order=interleaved", "--slice-shift=1", "--multiband-factor=2"]
    times = ["--first-ti=0.05", "--ti-spacing=0.5", "--repetition-time=4"]
    assert run_import(tmp_path, GRADIENTS, *scheme, *times) == 0
    sidecar = imported_sidecar(tmp_path)
    assert sidecar["InversionTimePerSlice"][:2] == [[0.05, 1.05, 0.55] * 2, [1.05, 0.55, 0.05] * 2]
    assert sidecar["RepetitionTimePerSlice"][1] == [5, 3.5, 3.5] * 2
    assert sidecar["RepetitionTime"] == 4


def test_import_takes_a_row_for_each_excitation(tmp_path):
    played = np.sort(ROWS, axis=1).ravel()
    table = np.column_stack([SORTED.bvecs, SORTED.bvals, SORTED.times])[played]
    scheme = ["--slice-order=interleaved", "--slice-shift=1"]
    assert run_import(tmp_path, "x y z b ti\n" + as_text(table), *scheme) == 0
    assert_is_sorted(load(tmp_path / "bids"))
    assert "*_dwi.tsv" in (tmp_path / "bids/.bidsignore").read_text()


def test_import_reads_a_matrix_of_slices_by_repetitions(tmp_path):
    matrix = save(tmp_path / "TI.txt", as_text(1000 * TIMES[:6].T, number="{:.7e}"))
    assert run_import(tmp_path, GRADIENTS, "--slice-times", matrix, "--repetition-time=7.5") == 0
    assert imported_sidecar(tmp_path)["RepetitionTimePerSlice"][1][0] == 7.5 + 4.5 - 0.02
    np.testing.assert_allclose(imported_sidecar(tmp_path)["InversionTimePerSlice"], TIMES)


def test_import_and_the_planner_read_a_table_by_slice(tmp_path):
    assert run_import(tmp_path, as_table(ROWS)) == 0
    assert_is_sorted(load(tmp_path / "bids"))
    worst = read_acquisition(save(tmp_path / "groups.tsv", as_table(rows_of(2))))
    assert len(np.unique(worst.inversion_times)) == 3


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["--first-ti=0.05", "--ti-spacing=0.1"], "Give --slice-order and --slice-shift"),
        (["--slice-order=ascending", "--slice-shift=1", "--ti-spacing=0.1"], "or --first-ti"),
        (["--slice-order=ascending", "--slice-shift=1", "--multiband-factor=4"], "not divide 6"),
    ],
)
def test_import_refuses_an_incomplete_scheme_and_writes_nothing(tmp_path, capfd, options, cause):
    assert run_import(tmp_path, GRADIENTS, *options) == 2
    assert cause in capfd.readouterr().err
    assert not (tmp_path / "bids").exists()


def test_an_excluded_extra_volume_does_not_split_the_slices_into_groups(tmp_path):
    order = np.r_[7, np.arange(96)]
    SCAN[order].write(tmp_path, json=TIMINGS, tsv=as_table(ROWS[order]))
    assert_is_sorted(load(tmp_path, exclude_volumes=(0,)))


def test_a_step_gets_no_gap_where_a_volume_is_excluded(tmp_path):
    write_shuffled(tmp_path, 1)
    series = load(tmp_path, exclude_volumes=(7,))
    result = without_gaps(lambda own: replace(own, data=own.data - own.data.min()), series)
    np.testing.assert_array_equal(np.isnan(result.data), np.isnan(series.data))
