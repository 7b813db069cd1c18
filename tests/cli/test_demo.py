import pandas as pd
import pytest

from mcshore_bids.cli import demo
from mcshore_bids.cli.tools import main
from mcshore_bids.io.derivatives.record import read_records
from tests.running import needs_validator, validate
from tests.tiny_scan import save


@pytest.fixture(scope="module")
def derivatives(tmp_path_factory):
    """The demo's outputs for one subject of each group, in coarser voxels."""
    out = tmp_path_factory.mktemp("demo")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(demo, "_SUBJECTS", 2)
        patch.setattr(demo, "_VOXEL_SIZE", 7.0)
        assert main(["demo", str(out)]) == 0
    return out / "derivatives"


def test_every_stage_runs_and_every_report_is_whole(derivatives):
    for record in read_records(derivatives):
        assert {"motion", "register", "statistics"} <= {stage.name for stage in record.stages}
    for name in ("sub-01", "sub-02", "group"):
        page = (derivatives / f"{name}.html").read_text(encoding="utf-8")
        assert "could not be drawn" not in page
        assert "different settings" not in page


def test_the_planted_difference_is_in_the_genu(derivatives):
    table = pd.read_csv(derivatives / "group" / "group_desc-rois_stats.tsv", sep="\t")
    if "JHU" not in set(table["atlas"]):
        pytest.skip("the JHU atlas is not installed")
    means = table[table["metric"] == "fwf"].pivot_table("mean", "roi", "group")
    difference = means["patient"] - means["control"]
    assert difference["GCC"] > 0.05
    assert difference[["PLIC", "SCR", "SLF"]].abs().max() < 0.02


@needs_validator
def test_the_derivatives_of_every_stage_are_valid_bids(derivatives):
    validate(derivatives)


def test_a_folder_of_the_users_is_refused(tmp_path, capfd):
    save(tmp_path / "notes.txt", "mine")
    assert main(["demo", str(tmp_path)]) == 2
    assert "not an empty folder" in capfd.readouterr().err
    assert [path.name for path in tmp_path.iterdir()] == ["notes.txt"]
