"""What scanners, converters and pipelines leave in a dataset, beside the plain scan."""

import nibabel as nib
import numpy as np
import pytest

from mcshore_bids.errors import InputError, InputErrors
from mcshore_bids.io.bids.discovery import find_sources
from mcshore_bids.io.bids.reading import Overrides, inspect_source, load_series
from tests.tiny_scan import LAS, TIMINGS, describe_dataset, tiny_scan

SCAN = tiny_scan()
PLAIN = SCAN[SCAN.times == 4.5]
NO_TABLES = {"bval": None, "bvec": None}


def names(root, **options):
    return [source.name for source in find_sources(root, "01", **options)]


def inspect(root, **overrides):
    (source,) = find_sources(root, "01")
    return inspect_source(source, Overrides(**overrides))


def test_a_trace_volume_and_excluded_ones_leave_the_others_their_numbers(tmp_path, caplog):
    SCAN.write(tmp_path, bvec=SCAN.bvecs.T * (np.arange(96) != 50))
    found = inspect(tmp_path, exclude_volumes=(0, 7), exclude_ti=(0.25,))
    assert set(range(96)) - set(found.acquisition.numbers) == {0, 7, 50, *range(16, 32)}
    assert "no direction: volume 50." in caplog.text
    with pytest.raises(InputError, match=r"no volume 96 .* from 0 to 95"):
        inspect(tmp_path, exclude_volumes=(96,))


@pytest.mark.parametrize(
    ("name", "volumes", "files"),
    [
        ("acq-a", [1], NO_TABLES | {"json": {"ImageType": ["DERIVED", "PRIMARY", "ADC"]}}),
        ("run-2", [0, 1], NO_TABLES | {"json": {"ImageType": ["DERIVED", "SECONDARY"]}}),
        ("acq-ColFA", [1, 2, 3], NO_TABLES | {"json": None}),
        ("acq-b", [0, 1], {"bvec": np.zeros((3, 2)), "json": TIMINGS}),
    ],
)
def test_the_scanners_own_maps_are_skipped(tmp_path, caplog, name, volumes, files):
    PLAIN.write(tmp_path, json=TIMINGS | {"ImageType": ["DERIVED", "PRIMARY", "DIFFUSION"]})
    PLAIN[volumes].write(tmp_path, f"sub-01_{name}", **files)
    with caplog.at_level("INFO", "mcshore_bids"):
        assert names(tmp_path) == ["sub-01"]
    assert [record.levelname for record in caplog.records] == ["INFO"]
    assert f"sub-01_{name}_dwi.nii.gz is skipped" in caplog.text


def test_an_image_without_tables_does_not_blame_its_neighbours(tmp_path):
    PLAIN.write(tmp_path, json=TIMINGS)
    PLAIN[:9].write(tmp_path, "sub-01_acq-b", json=TIMINGS, **NO_TABLES)
    with pytest.raises(InputErrors, match=r"acq-b_dwi.nii.gz: it has no \.bval") as raised:
        inspect_source(find_sources(tmp_path, "01")[1])
    assert "sub-01_dwi" not in str(raised.value)


@pytest.mark.parametrize("join", [(), ("dir",)])
@pytest.mark.parametrize(
    ("count", "files", "words"),
    [
        (16, NO_TABLES, ".bval and .bvec files of its 16 volumes are missing"),
        (2, NO_TABLES, "taken for a reversed b = 0 scan"),
        (8, {"bval": np.array([[0] + [2] * 7])}, "under six weighted directions"),
        (4, {}, "under six weighted directions"),
    ],
)
def test_a_short_reversed_scan_is_not_fitted(tmp_path, caplog, count, files, words, join):
    PLAIN.write(tmp_path, "sub-01_dir-AP", json=TIMINGS)
    PLAIN[:count].write(tmp_path, "sub-01_dir-PA", json=TIMINGS, **files)
    with caplog.at_level("INFO", "mcshore_bids"):
        assert names(tmp_path, join=join) == ["sub-01_dir-AP"]
    assert words in caplog.text
    assert "ms/µm²" not in caplog.text


@pytest.mark.parametrize("entity", ["run", "acq", "echo"])
def test_one_file_a_shell_is_joined_on_request(tmp_path, caplog, entity):
    for place, b in enumerate([0, 1000, 2000, 3000], 1):
        PLAIN[PLAIN.bvals == b].write(tmp_path, f"sub-01_{entity}-{place}", json=TIMINGS)
    assert len(names(tmp_path)) == 3
    assert f"give --join {entity}." in caplog.text
    caplog.clear()
    (source,) = find_sources(tmp_path, "01", join=[entity])
    assert source.name == "sub-01"
    np.testing.assert_array_equal(load_series(source).data, PLAIN.data)
    assert not caplog.messages


def test_a_join_keeps_other_entities_apart_and_repeats_get_no_hint(tmp_path, caplog):
    for name in ("ses-a_dir-AP_run-1", "ses-a_dir-PA_run-2", "ses-b_run-1", "ses-b_run-2"):
        SCAN.write(tmp_path, f"sub-01_{name}")
    with caplog.at_level("INFO", "mcshore_bids"):
        assert len(names(tmp_path)) == 4
    assert not caplog.messages
    assert len(names(tmp_path, join=["run"])) == 3
    assert names(tmp_path, join=["run", "dir"]) == ["sub-01_ses-a", "sub-01_ses-b"]


@pytest.mark.parametrize(
    ("fields", "expected"),
    [
        ({"RepetitionTimeExcitation": 7.5}, 7.5),
        ({"RepetitionTimeExcitation": 7.5, "MRAcquisitionType": "3D"}, 15),
        ({"RepetitionTimeExcitation": 0.01}, 15),
        ({"RepetitionTimeExcitation": 7.5, "RepetitionTimePreparation": 9}, 9),
    ],
)
def test_the_time_between_excitations_is_that_of_recovery_in_2d(tmp_path, fields, expected):
    SCAN.write(tmp_path, json=SCAN.sidecar | {"RepetitionTime": 15} | fields)
    assert inspect(tmp_path).acquisition.repetition_time == expected


def test_a_merged_series_must_list_the_inversion_times_of_its_sources(tmp_path):
    describe_dataset(tmp_path, "qsiprep")
    merged = {"SourceMetadata": {f"{t}.nii": {"InversionTime": t} for t in (0.1, 1, 2)}}
    SCAN.write(tmp_path, "sub-01_desc-preproc", json=TIMINGS | merged)
    with pytest.raises(InputError, match=r"3 inversion times.*Add InversionTimePerVolume"):
        inspect(tmp_path)
    SCAN.write(tmp_path, "sub-01_desc-preproc", json=SCAN.sidecar | merged)
    assert len(inspect(tmp_path).acquisition) == 96


@pytest.mark.parametrize("precise", [0, 1])
def test_philips_display_values_with_differing_slopes_get_a_warning(tmp_path, caplog, precise):
    for slope, time in enumerate((0.25, 0.9, 2.5), 1):
        scaling = {"UsePhilipsFloatNotDisplayScaling": precise, "PhilipsRescaleSlope": slope}
        sidecar = TIMINGS | scaling | {"InversionTime": time, "PhilipsScaleSlope": 0.01}
        SCAN[SCAN.times == time].write(tmp_path, f"sub-01_acq-{slope}", json=sidecar)
    inspect(tmp_path)
    assert ("gains differ by a factor of up to 3" in caplog.text) == (not precise)


@pytest.mark.parametrize(("turn", "rescaled"), [(8192, True), (360, True), (2, True), (20, False)])
def test_a_phase_is_in_radians_only_if_its_range_allows(tmp_path, caplog, turn, rescaled):
    share = np.random.default_rng(0).random(SCAN.data.shape) - 0.5
    SCAN.write(tmp_path, "sub-01_part-mag")
    image = nib.Nifti1Image(turn * share, LAS)
    SCAN.write(tmp_path, "sub-01_part-phase", nii_gz=image, json={"Units": "rad"})
    phase = load_series(*find_sources(tmp_path, "01"), phase=True).phase
    np.testing.assert_allclose(phase, (2 * np.pi if rescaled else turn) * share, atol=0.01)
    assert ("said to be in radians" in caplog.text) == rescaled
