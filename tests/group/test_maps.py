"""The voxelwise analysis, through the command, on made-up scans that each lie in their own pose."""

import json
import re
import shutil

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from nibabel.affines import apply_affine

from benchmarks.group_study import CENTRE, NOISE, in_ball, write_participants, write_scan
from mcshore_bids.cli.app import main
from mcshore_bids.imaging.atlas import MNI6_TO_MNI2009
from mcshore_bids.io.derivatives.group import GroupFolder
from mcshore_bids.reports.group_text import describe_tests
from tests.reports.pages import Page

SPACE, OTHER_SPACE = "MNI152NLin2009aSym", "MNI152NLin6Asym"
EFFECT = 0.6


def run(root, options):
    return main([str(root / "bids"), str(root / "out"), "group", "--nprocs", "1", *options.split()])


def statmap(root, name, space=SPACE):
    path = root / f"out/group/group_space-{space}_model-mcshore_param-fwf_{name}_statmap.nii.gz"
    image = nib.load(path)
    points = apply_affine(image.affine, np.moveaxis(np.indices(image.shape), 0, -1))
    return image.get_fdata(), points


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """Five against five. The first subject has two sessions."""
    root = tmp_path_factory.mktemp("maps")
    scans = [{"sub": "1", "ses": "a"}, {"sub": "1", "ses": "b"}]
    for seed, entities in enumerate([*scans, *({"sub": str(n)} for n in range(2, 11))]):
        effect = EFFECT * (int(entities["sub"]) > 5)
        write_scan(root / "out", entities, effect=effect, seed=seed, voxel_size=5)
    write_participants(root / "bids", root / "out", ["control"] * 5 + ["patient"] * 5)
    assert run(root, f"--group-by group --output-spaces {SPACE}") == 0
    return root


@pytest.fixture
def copy(study, tmp_path):
    return shutil.copytree(study, tmp_path / "copy")


def test_the_planted_effect_is_found_in_its_place_and_at_its_size(study):
    logp, points = statmap(study, "contrast-patientVsControl_stat-logp")
    found, core = logp > -np.log10(0.05), in_ball(points, -5)
    assert found[core].mean() > 0.7
    assert not found[~in_ball(points, 5)].any()
    effect, _ = statmap(study, "contrast-patientVsControl_stat-effect")
    assert np.nanmean(effect[core]) == pytest.approx(EFFECT, abs=0.02)
    (peak,) = pd.read_csv(study / "out/group/group_desc-voxels_stats.tsv", sep="\t").itertuples()
    assert (peak.n, peak.n_significant) == (10, found.sum())
    assert in_ball(np.array([peak.x, peak.y, peak.z]))


def test_subjects_are_counted_once_and_flagged_voxels_not_at_all(study):
    (count, points), (mean, _), (sd, _) = (statmap(study, f"stat-{s}") for s in ("n", "mean", "sd"))
    assert count.max() == 10
    assert count[in_ball(points, 10)].mean() == pytest.approx(9.9, abs=0.05)
    assert np.nanmax(mean) < 1
    expected = np.std([0, EFFECT] * 5, ddof=1)
    assert sd[in_ball(points, -5)].mean() == pytest.approx(expected, abs=0.01)


def test_the_report_leads_with_what_differs(study):
    page = Page(study / "out/group.html")
    assert "could not be drawn" not in page.text
    assert "Tested patient − control, in 10 subjects." in page.text
    estimate = re.search(r"Free-water fraction in ball: (\S+)", page.text)[1]
    assert float(estimate) == pytest.approx(EFFECT, abs=0.01)
    assert "The sessions of sub-1 were averaged" in page.text
    titles = ["Regions: patient − control", "Voxels: patient − control", "Motion and noise"]
    assert [image["alt"] for image in page.find("img")][:3] == titles


def test_the_other_space_is_reached_and_earlier_results_do_not_linger(copy):
    (copy / "out/group/notes.txt").write_text("mine")
    assert run(copy, f"--output-spaces {OTHER_SPACE} --participant-label 6 7") == 0
    mean, points = statmap(copy, "stat-mean", OTHER_SPACE)
    centre = apply_affine(MNI6_TO_MNI2009, points[mean > 0.62].mean(axis=0))
    assert np.linalg.norm(centre - CENTRE) < 1
    names = {path.name for path in (copy / "out/group").iterdir()}
    assert not [name for name in names if SPACE in name or "comparison" in name or name[0] == "."]
    assert "notes.txt" in names


def test_a_scan_that_cannot_be_used_is_named_and_the_others_are_tested(copy):
    (copy / "out/sub-2/dwi/sub-2_model-mcshore_param-fwf_dwimap.nii.gz").write_bytes(b"\x1f\x8b")
    next(copy.glob("out/sub-3/dwi/*_xfm.nii.gz")).unlink()
    path = copy / "out/sub-6/dwi/sub-6_record.json"
    record = json.loads(path.read_text())
    path.write_text(json.dumps(record | {"Files": [n for n in record["Files"] if "xfm" not in n]}))
    labels = "--participant-label 1 2 3 4 6 7 8 9"
    assert run(copy, f"--group-by group --output-spaces {SPACE} {labels}") == 0
    text = Page(copy / "out/group.html").text
    assert "sub-2 is left out of a voxelwise map" in text
    assert "sub-3 is left out of the voxelwise maps" in text
    assert "with no transform to a template: sub-6" in text
    assert "no voxel can reach a corrected p under 0.062" in text
    assert statmap(copy, "stat-n")[0].max() == 5


def test_smoothing_and_tfce_find_the_ball_and_are_described(copy):
    options = "--smooth 6 --tfce --participant-label 2 3 4 6 7 8 9"
    assert run(copy, f"--group-by group --output-spaces {SPACE} {options}") == 0
    logp, points = statmap(copy, "contrast-patientVsControl_stat-logp")
    found = logp > -np.log10(0.05)
    assert found[in_ball(points, -5)].mean() > 0.7
    assert not found[~in_ball(points, 12)].any()
    sd, _ = statmap(copy, "stat-sd")
    assert np.nanmedian(sd[in_ball(points, 30)]) < 0.6 * NOISE
    methods = " ".join(describe_tests(GroupFolder(copy / "out")))
    assert "6 mm FWHM" in methods
    assert "E = 0.5, H = 2] of t in 64 resamples" in methods
