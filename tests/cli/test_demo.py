import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from scipy import ndimage

from mcshore_bids.cli.tools import main
from mcshore_bids.imaging.volume import Volume
from mcshore_bids.io.derivatives.record import read_records
from mcshore_bids.simulate.brain import Effect
from tests.running import needs_validator, validate
from tests.tiny_scan import save


@pytest.fixture(scope="module")
def derivatives(tmp_path_factory):
    out = tmp_path_factory.mktemp("demo")
    with pytest.MonkeyPatch.context() as patch:
        # Half the time. Four subjects are too few for a significant voxel, but show the effect.
        patch.setattr("mcshore_bids.cli.demo._SUBJECTS", 4)
        assert main(["demo", str(out)]) == 0
    return out / "derivatives"


def test_every_stage_runs_and_every_report_is_whole(derivatives):
    for record in read_records(derivatives):
        assert {"correction", "register", "statistics"} <= {stage.name for stage in record.stages}
    for name in ("sub-01", "sub-02", "group"):
        page = (derivatives / f"{name}.html").read_text(encoding="utf-8")
        assert "could not be drawn" not in page
        assert "different settings" not in page
    citation = (derivatives / "logs/CITATION.md").read_text(encoding="utf-8")
    assert "the effect of group was tested in 4 subjects" in citation
    assert "resamples of a wild bootstrap (Cameron et al., 2008)" in citation


def test_the_planted_difference_is_in_the_genu(derivatives):
    table = pd.read_csv(derivatives / "group" / "group_desc-comparison_stats.tsv", sep="\t")
    difference = table[table["metric"] == "fwf"].set_index("roi")["estimate"]
    assert difference["Genu"] > 0.2
    assert difference.drop("Genu").abs().max() < 0.08
    assert table.query("metric == 'fwf' and roi == 'Genu'")["p"].item() < 0.01
    (path,) = derivatives.glob("group/*_param-fwf_contrast-patientVsControl_stat-effect_*.nii.gz")
    image = nib.load(path)
    effect = Volume(ndimage.gaussian_filter(np.nan_to_num(image.get_fdata()), 3), image.affine)
    peak = effect.points().reshape(-1, 3)[effect.data.argmax()]
    assert np.linalg.norm(peak - Effect().centre) < 15


@needs_validator
def test_the_derivatives_of_every_stage_are_valid_bids(derivatives):
    validate(derivatives)


def test_a_folder_of_the_users_is_refused(tmp_path, capfd):
    save(tmp_path / "notes.txt", "mine")
    assert main(["demo", str(tmp_path)]) == 2
    assert "not an empty folder" in capfd.readouterr().err
    assert [path.name for path in tmp_path.iterdir()] == ["notes.txt"]
