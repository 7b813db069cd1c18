"""Data as labs store it, through the command line. One run has a subject for a few ways each.

A subject combines ways that do not touch one another, such as a spelling and an image's type.
"""

import shutil
import subprocess
from dataclasses import replace

import nibabel as nib
import numpy as np
import pytest

from mcshore_bids import Flag
from mcshore_bids.cli.app import main
from mcshore_bids.io.derivatives.record import read_records
from tests.running import run_app
from tests.tiny_scan import FIBRE, LAS, TIMINGS, as_text, describe_dataset, save, tiny_scan

SCAN = tiny_scan()
B, G = SCAN.bvals, SCAN.bvecs
ORIENTATIONS = {
    "ras": SCAN.stored("RAS"),
    "jitter": SCAN.stored("LPS"),
    "oblique": SCAN.tilted().stored("RAS"),
}
SPOILED = {(0, 0, 0): 0, (1, 1, 1): np.nan, (2, 2, 2): np.inf}
NOISE = (3, 4, 1)


def write_tables(root):
    lowest = np.where(B, B, np.resize([5, 10, 1.3], len(B)))
    bvec = "\n" + as_text(np.where(lowest[:, None] == 5, 0.577, G), ",", newline="\r\n\r\n")
    bval = as_text(lowest[:, None], number="{:.1e}")
    stored = nib.Nifti2Image((SCAN.data * 4).astype(np.int16), LAS)
    stored.header.set_slope_inter(0.25, 0)
    tables = {"bval": bval.encode("utf-16"), "bvec": bvec.encode("utf-8-sig")}
    listed = TIMINGS | {"InversionTime": SCAN.times.tolist()}
    SCAN.write(root, "sub-spelling_desc-preproc", nii_gz=None, nii=stored, json=listed, **tables)

    in_ms = {name: np.dot(value, 1000).tolist() for name, value in SCAN.sidecar.items()}
    SCAN.write(root, "sub-units", bval=as_text([B * 1e6], "\t"), json=in_ms)

    save(root / "dwi.bvec", G.T)
    save(root / "sub-inherited/sub-inherited_dwi.json", TIMINGS | {"EchoTime": None})
    times = "inversion_time\techo_time\n" + "".join(f"{time}\t0.08\n" for time in SCAN.times)
    SCAN.write(root, "sub-inherited", bval=B[None] / 1e3, bvec=None, json=None, tsv=times)
    shuffled = SCAN[np.random.default_rng(0).permutation(len(B))]
    replace(shuffled, data=shuffled.data * np.float32(1000)).write(root, "sub-inherited_acq-b")


def write_images(root):
    for part in ("mag", "phase"):
        scan = SCAN if part == "mag" else replace(SCAN, data=np.sin(SCAN.data))
        scan.write_each_time(root, f"sub-joined_echo-1_inv-{{}}_part-{part}")
    replace(SCAN, data=SCAN.data * np.float32(0.001)).write(root, "sub-dim")

    data = SCAN.data.copy()
    for voxel, value in SPOILED.items():
        data[voxel][slice(None) if value == 0 else 7] = value
    data[NOISE] = np.random.default_rng(0).rayleigh(4, len(B))
    replace(SCAN, data=data).write(root, "sub-spoiled")


def write_orientations(root, derivatives):
    for name, scan in ORIENTATIONS.items():
        scan.write(root, f"sub-{name}")
        scan.write_mask(derivatives, f"sub-{name}")
    lps, jitter = ORIENTATIONS["jitter"], (B > 0) * np.resize([-5, 0, 5], len(B))
    lps.write(root, "sub-jitter", bval=(B + jitter)[None], bvec=lps.bvecs.T.round(2))
    for name, table in {"qsiprep": None, "qsiprepb": np.c_[lps.directions, B]}.items():
        SCAN.write(root, f"sub-{name}")
        files = {"bvec": lps.voxel_bvecs.T, "b": table, "json": None}
        lps.write(derivatives, f"sub-{name}_space-ACPC_desc-preproc", **files)
        lps.write_mask(derivatives, f"sub-{name}_space-ACPC")


@pytest.fixture(scope="module", autouse=True)
def _no_reports():
    """Drawing them would take most of the time, and they have tests of their own."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("mcshore_bids.engine.study._write_report", lambda *_: None)
        yield


@pytest.fixture(scope="module")
def records(tmp_path_factory):
    root, derivatives, out = (tmp_path_factory.mktemp(name) for name in ("bids", "derived", "out"))
    describe_dataset(root)
    describe_dataset(derivatives, made_by="qsiprep")
    SCAN.write(root, "sub-clean")
    write_tables(root)
    write_images(root)
    for subject in root.glob("sub-*"):
        SCAN.write_mask(derivatives, subject.name)
    SCAN.write_mask(
        derivatives, "sub-spelling", np.ones((8, 10, 6)), LAS @ np.diag([0.5, 0.5, 0.5, 1])
    )
    write_orientations(root, derivatives)
    assert run_app(root, out, "--derivatives", derivatives, "--nprocs", 1) == 0
    return {record.stem.removeprefix("sub-"): record for record in read_records(out)}


def map_path(record, param, desc=None):
    return record.find("dwimap", ".nii.gz", model="mcshore", param=param, desc=desc)


def read_map(record, param, desc=None):
    """With its voxels in the order of the clean scan."""
    return nib.as_closest_canonical(nib.load(map_path(record, param, desc))).get_fdata()[::-1]


def assert_maps_agree(record, clean, *, tolerance, worst=None, scale=1, where=..., residuals=True):
    """Four voxels in five agree to `tolerance`, and all do unless `worst` allows more."""
    maps = {(param, "total"): 1 for param in ("rtop", "msd", "gfa")}
    maps |= {("t1", None): 1, ("pd", None): scale} | ({("rmse", None): scale} if residuals else {})
    for key, factor in maps.items():
        found, expected = (read_map(each, *key)[where] for each in (record, clean))
        errors = np.abs(found / (expected * factor) - 1)
        assert np.percentile(errors, 80) <= tolerance, key
        assert errors.max() <= (worst or tolerance), key


def notices(record):
    return " ".join(notice.text for notice in record.notices)


@pytest.mark.parametrize("name", ["spelling", "units", "inherited", "joined_echo-1"])
def test_the_maps_are_those_of_the_clean_input(records, name):
    assert_maps_agree(records[name], records["clean"], tolerance=1e-5)
    assert nib.load(map_path(records[name], "pd")).get_data_dtype() == np.float32


@pytest.mark.parametrize(("name", "scale"), [("inherited_acq-b", 1e3), ("dim", 1e-3)])
def test_intensity_and_volume_order_do_not_matter(records, name, scale):
    # At this SNR the prior is so weak that rounding moves the RTOP of single voxels by 0.17%, and
    # their residuals by 1%.
    pair = records[name], records["clean"]
    assert_maps_agree(*pair, tolerance=1e-4, scale=scale, worst=0.005, residuals=False)
    assert_maps_agree(*pair, tolerance=1e-4, scale=scale, worst=0.02)


def test_jittered_shells_and_rounded_vectors_are_fitted_without_fuss(records):
    # The signal was made with the exact table, so the rounding adds to the residuals.
    assert_maps_agree(
        records["jitter"], records["clean"], tolerance=0.1, residuals=False, worst=0.15
    )
    assert [each.level for each in records["jitter"].notices] == [
        each.level for each in records["clean"].notices
    ]


def test_what_was_converted_is_in_the_record(records):
    assert "InversionTimePerVolume (20 to 4500) was read as milliseconds" in notices(
        records["units"]
    )
    assert "read as s/m²" in notices(records["units"])
    assert "read as ms/µm²" in notices(records["inherited"])
    assert "resampled" in notices(records["spelling"])


def test_phase_is_not_fitted(records):
    assert [name for name in records if name.startswith("joined")] == ["joined_echo-1"]
    assert all("part-mag" in path for path in records["joined_echo-1"].inputs)


def test_spoiled_voxels_are_flagged_and_harm_no_neighbour(records):
    flags = read_map(records["spoiled"], "flags").astype(int)
    # One lost sample does not lose the voxel.
    assert [bool(flags[voxel] & Flag.BAD_DATA) for voxel in SPOILED] == [True, False, False]
    assert flags[NOISE] & Flag.NO_SIGNAL
    sound = flags & (Flag.BAD_DATA | Flag.NO_SIGNAL) == 0
    assert np.sum(~sound) == 2
    sound[tuple(np.transpose(list(SPOILED)))] = False
    # The noise floor is estimated from 58 voxels instead of 60, and moves by 5%. That decides
    # between the two signs of a weak sample at high b in a few voxels (see docs/method.md).
    pair = records["spoiled"], records["clean"]
    assert_maps_agree(*pair, tolerance=0.01, worst=0.1, where=sound, residuals=False)


@pytest.mark.skipif(not shutil.which("sh2peaks"), reason="MRtrix3 is not installed")
@pytest.mark.parametrize(
    "name", ["clean", *ORIENTATIONS, "qsiprep_space-ACPC", "qsiprepb_space-ACPC"]
)
def test_mrtrix3_finds_the_fibre_in_scanner_coordinates(records, tmp_path, name):
    odf = map_path(records[name], "odf", "iew")
    subprocess.run(["sh2peaks", "-quiet", "-num", "1", odf, tmp_path / "peaks.nii"], check=True)
    peaks = nib.load(tmp_path / "peaks.nii").get_fdata().reshape(-1, 3)
    angles = np.degrees(np.arccos(np.abs(peaks @ FIBRE) / np.linalg.norm(peaks, axis=1)))
    assert angles.max() < 4


@pytest.mark.parametrize("slices", [1, 2])
def test_few_slices_are_fitted_without_motion_correction_or_atlases(tmp_path, slices):
    root, scan = tmp_path / "bids", tiny_scan((6, 6, slices))
    describe_dataset(root)
    scan.write(root)
    scan.write_mask(root)
    assert main([str(root), str(tmp_path / "out"), "participant", "--skip-bids-validation"]) == 0
    (record,) = read_records(tmp_path / "out")
    skipped = [notice.text.lower() for notice in record.notices if "skipped" in notice.text]
    assert any("motion" in text for text in skipped)
    assert any("atlas" in text for text in skipped)
    np.testing.assert_allclose(read_map(record, "t1"), 0.9, atol=0.15)
