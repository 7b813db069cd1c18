"""From scans to regions and the group table, through the command line."""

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
    fa = table.query("metric == 'fa'").groupby("roi")[["median", "coverage"]].mean()
    assert fa.loc["WM", "median"] > 2 * fa.loc["GM", "median"]
    assert fa["coverage"].between(0.9, 1).all()


def test_sound_scans_are_no_outliers(study):
    table = pd.read_csv(study[0] / "group/group_desc-qc_stats.tsv", sep="\t")
    assert table["status"].tolist() == ["complete"] * 2
    assert table["outlier"].tolist() == [False] * 2


def test_a_tilted_real_head_has_its_tracts_in_place(test_data, tmp_path):
    (tmp_path / "filter.json").write_text('{"dwi": {"acquisition": "tilted"}}')
    where = [test_data / "bids-real", tmp_path / "out", "participant", "--skip-bids-validation"]
    atlas = ["--atlases", "JHU", "--atlas-dir", test_data / "atlases"]
    assert main([*map(str, [*where, *atlas, "--bids-filter-file", tmp_path / "filter.json"])]) == 0
    fa, left_is_left = real_scan(tmp_path / "out/sub-wholebrain/dwi/sub-wholebrain_acq-tilted")
    assert fa["GCC"] >= 0.45
    assert fa["PLIC"] >= 0.52
    assert left_is_left
