"""Which images a series takes as its field map, and what is said of the others."""

import json
import logging

import nibabel as nib
import numpy as np
import pytest

from mcshore_bids.engine.plan import plan_subjects
from mcshore_bids.interfaces import LoadSeries
from mcshore_bids.io.bids.discovery import find_sources
from mcshore_bids.io.bids.encoding import full_encodings
from mcshore_bids.settings import Settings
from tests.tiny_scan import LAS, folder_of, save, tiny_scan

SCAN = tiny_scan()
AP = {"PhaseEncodingDirection": "j-", "TotalReadoutTime": 0.05}
PA = AP | {"PhaseEncodingDirection": "j"}
LINK = {"IntendedFor": "bids::sub-01/dwi/sub-01_dwi.nii.gz"}
ECHOES = {"EchoTime1": 0.00492, "EchoTime2": 0.00738}


def series(root, name="sub-01", **fields):
    SCAN.write(root, name, json=SCAN.sidecar | AP | fields)


def fmap(root, name, sidecar, affine=LAS):
    stem = folder_of(root, name, "fmap") / name
    save(stem.with_suffix(".nii"), nib.Nifti1Image(SCAN.data[..., 80], affine))
    save(stem.with_suffix(".json"), sidecar)


def chosen(root):
    """The first field map of each series, without the subject and the extensions."""
    return {
        source.name.removeprefix("sub-01"): " ".join(
            scan.image.name.removeprefix("sub-01_").partition(".")[0]
            for scan in next(iter(source.fieldmaps), ())
        )
        for source in find_sources(root, "01")
    }


def plan(root, **settings):
    (subject,) = plan_subjects(Settings(bids_dir=root, **settings), ["01"], None)
    return subject.sources[0]


def said(root, level="warning"):
    notices = [n.text for n in plan(root).notices if n.level == level]
    return "\n".join(text for text in notices if "sub-01_" in text)


def test_a_reversed_scan_is_found_whatever_its_name(tmp_path, caplog):
    series(tmp_path)
    SCAN[SCAN.bvals == 0][-1:].write(tmp_path, "sub-01_acq-b0", json=PA)
    with caplog.at_level(logging.INFO):
        assert chosen(tmp_path) == {"": "acq-b0_dwi"}
    assert "--join" not in caplog.text
    assert "field map: sub-01_acq-b0_dwi.nii.gz" in plan(tmp_path).describe()


@pytest.mark.parametrize(("direction", "found"), [("j-", "dir-PA_epi"), ("j", "")])
def test_directions_are_compared_in_scanner_space(tmp_path, direction, found):
    series(tmp_path)
    sidecar = PA | LINK | {"PhaseEncodingDirection": direction}
    fmap(tmp_path, "sub-01_dir-PA_epi", sidecar, SCAN.stored("LPS").affine)
    assert chosen(tmp_path) == {"": found}


@pytest.mark.parametrize("clock", ["run", "SeriesNumber", "AcquisitionTime", "scans.tsv"])
def test_among_equals_the_nearest_in_time_is_taken(tmp_path, clock):
    # Where another clock is given, the labels of the runs mislead.
    runs = [1, 2, 3, 4] if clock == "run" else [1, 4, 3, 2]
    names = [f"sub-01_dir-{d}_run-{run}" for d, run in zip(["AP", "PA"] * 2, runs, strict=True)]
    times = ["23:40:00.5", "23:45:00", "23:58:00", "00:03:00"]
    for index, name in enumerate(names):
        given = {"SeriesNumber": 5 + index, "AcquisitionTime": times[index]}
        series(tmp_path, name, **(AP, PA)[index % 2], **{k: given[k] for k in given if k == clock})
    if clock == "scans.tsv":
        rows = [f"dwi/{n}_dwi.nii.gz\t1900-01-01T{t}" for n, t in zip(names, times, strict=True)]
        save(tmp_path / "sub-01/sub-01_scans.tsv", "\n".join(["filename\tacq_time", *rows]))
    partners = {names[n][6:]: f"{names[n ^ 1][7:]}_dwi" for n in range(4)}
    assert chosen(tmp_path) == partners


def test_no_partner_is_taken_from_another_identifier(tmp_path):
    series(tmp_path, "sub-01_dir-AP", B0FieldSource="shimA", B0FieldIdentifier="shimA")
    series(tmp_path, "sub-01_dir-PA", **PA, B0FieldSource="shimB", B0FieldIdentifier="shimB")
    assert set(chosen(tmp_path).values()) == {""}
    assert "is shimB, and the series asks for shimA" in said(tmp_path)
    assert "no reverse-phase-encoded" not in said(tmp_path) + said(tmp_path, "info")
    fmap(tmp_path, "sub-01_dir-PA_epi", PA | {"B0FieldIdentifier": ["other", "shimA"]})
    assert chosen(tmp_path)["_dir-AP"] == "dir-PA_epi"
    assert said(tmp_path) == ""


@pytest.mark.parametrize("defined", [None, "pepolar"])
def test_two_series_that_ask_for_one_field_may_serve_each_other(tmp_path, defined):
    series(tmp_path, "sub-01_dir-AP", B0FieldSource="pepolar", B0FieldIdentifier=defined)
    series(tmp_path, "sub-01_dir-PA", **PA, B0FieldSource="pepolar")
    assert chosen(tmp_path)["_dir-AP"] == "dir-PA_dwi"


@pytest.mark.parametrize(
    ("sidecar", "reason", "cure"),
    [
        (PA, "no IntendedFor", 'add "bids::sub-01/dwi/sub-01_dwi.nii.gz" to IntendedFor'),
        (
            PA | {"IntendedFor": "dwi/sub-01_run-1_dwi.nii"},
            "run-1_dwi, which does not exist",
            "add",
        ),
        (LINK | {"PhaseEncodingDirection": "j"}, "no TotalReadoutTime", "EffectiveEchoSpacing"),
        (PA | LINK | {"PhaseEncodingDirection": "i"}, "another axis", "opposite scan too"),
        (PA | LINK | {"TotalReadoutTime": 0.065}, "closer to the series' protocol", "filter"),
    ],
)
def test_an_unused_field_map_is_named_and_discards_no_other(tmp_path, sidecar, reason, cure):
    series(tmp_path)
    fmap(tmp_path, "sub-01_acq-a_dir-PA_epi", sidecar)
    alone = said(tmp_path)
    fmap(tmp_path, "sub-01_acq-b_dir-PA_epi", PA | LINK)
    assert chosen(tmp_path) == {"": "acq-b_dir-PA_epi"}
    for text in filter(None, (alone, said(tmp_path))):
        assert all(part in text for part in ("sub-01_acq-a_dir-PA_epi.nii", reason, cure))
    assert said(tmp_path)
    assert bool(alone) != ("protocol" in reason)


def test_the_field_maps_of_other_scans_draw_a_warning_only_if_the_series_has_none(tmp_path):
    series(tmp_path)
    fmap(tmp_path, "sub-01_acq-func_dir-PA_epi", PA | {"IntendedFor": "func/sub-01_bold.nii"})
    fmap(tmp_path, "sub-01_dir-AP_epi", AP | LINK)
    assert "acq-func_dir-PA_epi.nii: its IntendedFor names only other images" in said(tmp_path)
    fmap(tmp_path, "sub-01_dir-PA_epi", PA | LINK)
    assert said(tmp_path) == ""
    assert chosen(tmp_path) == {"": "dir-PA_epi dir-AP_epi"}
    assert "acq-func_dir-PA_epi.nii is not used" in said(tmp_path, "info")


@pytest.mark.parametrize(
    ("name", "fields", "words"),
    [
        ("sub-01_ses-a_dir-PA_epi", {"ShimSetting": [1, 2, 4]}, "ShimSetting differs"),
        ("sub-01_ses-b_dir-PA_epi", {}, "another session"),
        ("sub-01_ses-a_dir-PA_epi", {"TotalReadoutTime": 0.1}, "by a factor of 2"),
    ],
)
def test_a_doubtful_field_map_is_named_and_gives_way_to_a_better(tmp_path, name, fields, words):
    series(tmp_path, "sub-01_ses-a", B0FieldSource="b0", ShimSetting=[1, 2, 3])
    own = PA | {"B0FieldIdentifier": "b0", "ShimSetting": [1, 2, 3]}
    fmap(tmp_path, name, own | fields)
    assert words in said(tmp_path)
    assert name in said(tmp_path)
    fmap(tmp_path, "sub-01_ses-a_dir-PA_run-2_epi", own)
    assert len(plan(tmp_path).source.fieldmaps) == 1
    assert chosen(tmp_path) == {"_ses-a": "ses-a_dir-PA_run-2_epi"}


def test_two_scans_on_the_other_axis_are_one_field_map_but_not_for_topup(tmp_path):
    series(tmp_path)
    for label, direction in (("LR", "i-"), ("RL", "i")):
        fmap(tmp_path, f"sub-01_dir-{label}_epi", PA | LINK | {"PhaseEncodingDirection": direction})
    assert chosen(tmp_path) == {"": "dir-LR_epi dir-RL_epi"}
    assert "topup takes only" in plan(tmp_path, preproc=("topup",)).errors[0]


@pytest.mark.parametrize(
    ("images", "found", "reason"),
    [
        ({"phasediff": ECHOES, "magnitude2": {}, "magnitude1": {}}, "phasediff magnitude1", ""),
        (
            {"run-2_phasediff": ECHOES, "run-1_magnitude1": {}},
            "run-2_phasediff run-1_magnitude1",
            "",
        ),
        (
            {"phase1": {"EchoTime": 0.004}, "phase2": {"EchoTime": 0.006}, "magnitude1": {}},
            "phase1 phase2 magnitude1",
            "",
        ),
        ({"fieldmap": {"Units": "rad/s"}, "magnitude": {}}, "fieldmap magnitude", ""),
        ({"fieldmap": {}, "magnitude": {}}, "", "Units are not given"),
        ({"phasediff": ECHOES}, "", "no magnitude image"),
        ({"phasediff": {"EchoTime1": 0.004}, "magnitude1": {}}, "", "no EchoTime2"),
        ({"phase1": {"EchoTime": 0.004}, "magnitude1": {}}, "", "no phase2 image"),
    ],
)
def test_gradient_echo_field_maps(tmp_path, images, found, reason):
    series(tmp_path)
    for ending, sidecar in images.items():
        fmap(tmp_path, f"sub-01_{ending}", sidecar | ({} if "magnitude" in ending else LINK))
    assert chosen(tmp_path) == {"": found}
    assert reason in said(tmp_path)
    assert bool(said(tmp_path)) == bool(reason)


@pytest.mark.parametrize(
    ("fields", "seconds"),
    [
        ({"EffectiveEchoSpacing": 0.0005, "ReconMatrixPE": 101}, 0.05),
        ({"EffectiveEchoSpacing": 0.5, "ReconMatrixPE": "101"}, 0.05),
        ({"EstimatedEffectiveEchoSpacing": 0.001}, 0.004),
        ({"EffectiveEchoSpacing": 0.0005, "ReconMatrixPE": 101, "TotalReadoutTime": 0.03}, 0.03),
    ],
)
def test_the_readout_time_follows_from_the_echo_spacing(tmp_path, fields, seconds):
    series(tmp_path, **{"TotalReadoutTime": None} | fields)
    (encoding,) = full_encodings(find_sources(tmp_path, "01")[0].scans)
    assert encoding.readout_time == pytest.approx(seconds)


def test_loading_gives_each_volumes_encoding_and_the_field_map_as_plain_files(
    tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    root = tmp_path / "bids"
    series(root, "sub-01_dir-AP")
    series(root, "sub-01_dir-PA", **PA)
    save(root / "epi.json", {"EffectiveEchoSpacing": 0.0005, "ReconMatrixPE": 101})
    link = {"IntendedFor": "dwi/sub-01_dir-AP_dwi.nii.gz", "PhaseEncodingDirection": "j"}
    fmap(root, "sub-01_dir-PA_epi", link)
    (source,) = find_sources(root, "01", join=["dir"])
    loaded = LoadSeries(source=source, exclude_volumes=[0, 1]).run().outputs
    directions = json.loads((tmp_path / loaded.sidecar_file).read_text())
    assert directions["PhaseEncodingDirectionPerVolume"] == ["j-"] * 94 + ["j"] * 96
    assert loaded.fieldmap_files == [[str(tmp_path / "sub-01_dir-PA_epi.nii")]]
    assert json.loads((tmp_path / "sub-01_dir-PA_epi.json").read_text()) == pytest.approx(PA)
    assert np.loadtxt("sub-01_dir-PA_epi.bval") == 0
