"""From scans to regions and the group table, through the command line."""

import json
import re

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from nibabel.affines import from_matvec

from benchmarks.regions import planted_difference, real_scan
from mcshore_bids.cli.app import main
from mcshore_bids.imaging.volume import Volume
from mcshore_bids.simulate.brain import Effect
from tests.atlas_files import save

EFFECT = Effect(centre=(-26, -10, 30), radius=18, free_water=0.2)
SPACE = "MNI152NLin2009aSym"
BALLS = {"planted": EFFECT.centre, "opposite": (26, -10, 30), "behind": (-26, -55, 22)}


@pytest.fixture(scope="module", autouse=True)
def _no_reports():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("mcshore_bids.engine.study._write_report", lambda *_: None)
        patch.setattr("mcshore_bids.engine.group.write_group_report", lambda *_, **__: None)
        yield


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    root = tmp_path_factory.mktemp("planted")
    grid = Volume(np.empty((40, 40, 20)), from_matvec(2 * np.eye(3), [-40, -70, 8]))
    distances = np.linalg.norm(grid.points()[..., None, :] - list(BALLS.values()), axis=-1)
    labels = (distances < 11) @ np.arange(1, 4)
    image = save(root / "balls.nii.gz", labels.astype(np.uint8), grid.affine)
    rows = [f"{index}\t{name}" for index, name in enumerate(BALLS, 1)]
    (root / "balls.tsv").write_text("\n".join(["index\tname", *rows]))
    options = ["--atlases", "tissue", "--atlas-labels", str(image), "--nprocs", "1"]
    options += ["--output-spaces", SPACE]
    difference = planted_difference(root, *options, effect=EFFECT, subjects=2, voxel_size=7)
    return root / "out", difference


def test_a_planted_difference_appears_in_its_region_and_in_no_other(study):
    _, difference = study
    assert difference["planted"] > 0.2
    assert difference.drop("planted").abs().max() < 0.06


def test_the_group_table_has_every_model_compartment_and_region(study):
    table = pd.read_csv(study[0] / "group/group_desc-rois_stats.tsv", sep="\t")
    assert set(table["roi"]) == {"GM", "WM", *BALLS}
    assert set(table["model"]) == {"tensor", "mcshore"}
    assert set(table.query("metric == 'rtop'")["compartment"]) == {"total", "iew"}
    fa = (
        table.query("metric == 'fa' and model == 'tensor'")
        .groupby("roi")[["median", "coverage"]]
        .mean()
    )
    assert fa.loc["WM", "median"] > 2 * fa.loc["GM", "median"]
    assert fa["coverage"].between(0.9, 1).all()


def test_the_planted_difference_lies_in_its_place_in_template_space(study):
    name = "sub-{0}/dwi/sub-{0}_space-{1}_model-mcshore_param-fwf_dwimap.nii.gz"
    control, patient = (nib.load(study[0] / name.format(label, SPACE)) for label in ("01", "02"))
    change = Volume(patient.get_fdata() - control.get_fdata(), control.affine)
    planted, *others = (
        np.nanmean(change.data[np.linalg.norm(change.points() - centre, axis=-1) < 11])
        for centre in BALLS.values()
    )
    assert planted > 0.2
    assert np.abs(others).max() < 0.06


def test_only_scalar_maps_go_to_template_space_and_keep_their_sidecars(study):
    folder = study[0] / "sub-01/dwi"
    names = " ".join(path.name for path in folder.glob("*_space-*.nii.gz"))
    assert "param-rtop_desc-iew" in names
    assert "model-tensor_param-fa" in names
    assert not re.search("odf|coeffs|flags|spectrum", names)
    native, moved = (
        json.loads((folder / f"sub-01{space}_model-mcshore_param-t1_dwimap.json").read_text())
        for space in ("", f"_space-{SPACE}")
    )
    assert moved.pop("Settings").items() > native.pop("Settings").items()
    assert native.items() < moved.items()


def test_sound_scans_are_no_outliers(study):
    table = pd.read_csv(study[0] / "group/group_desc-qc_stats.tsv", sep="\t")
    assert table["status"].tolist() == ["complete"] * 2
    assert table["outlier"].tolist() == [False] * 2


def test_a_tilted_real_head_has_its_tracts_in_place(test_data, tmp_path):
    (tmp_path / "filter.json").write_text('{"dwi": {"acquisition": "tilted"}}')
    where = [test_data / "bids-real", tmp_path / "out", "participant", "--skip-bids-validation"]
    atlas = ["--atlases", "JHU", "--atlas-dir", test_data / "atlases"]
    atlas += ["--output-spaces", "MNI152NLin6Asym"]
    assert main([*map(str, [*where, *atlas, "--bids-filter-file", tmp_path / "filter.json"])]) == 0
    fa, left_is_left = real_scan(tmp_path / "out/sub-wholebrain/dwi/sub-wholebrain_acq-tilted")
    assert fa["GCC"] >= 0.45
    assert fa["PLIC"] >= 0.52
    assert left_is_left
    (path,) = tmp_path.glob("out/sub-*/dwi/*_space-MNI152NLin6Asym_*param-fa_dwimap.nii.gz")
    moved, template = map(nib.load, (path, test_data / "atlases/JHU/JHU-ICBM-FA-2mm.nii.gz"))
    np.testing.assert_array_equal(moved.affine, template.affine)
    seen = moved.get_fdata() > 0
    assert np.corrcoef(moved.get_fdata()[seen], template.get_fdata()[seen])[0, 1] > 0.7
