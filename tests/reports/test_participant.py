import json
import re
import shutil
from dataclasses import replace

import nibabel as nib
import numpy as np
import pandas as pd
import pytest

from mcshore_bids.cli.app import main
from mcshore_bids.io.derivatives.record import read_records
from mcshore_bids.reports.methods import describe_methods
from mcshore_bids.reports.outputs import Outputs
from mcshore_bids.reports.participant import write_participant_report
from mcshore_bids.reports.sections import source_sections
from mcshore_bids.reports.summary import error_table
from tests.reports.pages import HOSTILE, SCALED_TIME, Page
from tests.tiny_scan import TIMINGS, describe_dataset, tiny_scan

OF_A_FULL_MODEL = [
    *["Maps", "Tensor and kurtosis", "Indices", "Extrapolated indices", "Fibre orientations"],
    "T1 spectrum",
    "Regions",
    "Measured and fitted signal",
    "Residuals",
]


def run(root, *options):
    describe_dataset(root / "bids")
    folders = [str(root / "bids"), str(root / "out")]
    return main([*folders, "participant", "--skip-bids-validation", "--nprocs", "1", *options])


@pytest.fixture
def copy(study, tmp_path):
    """The second subject's results, away from their input."""
    shutil.copytree(study / "sub-02", tmp_path / "sub-02")
    shutil.copy(study / "dataset_description.json", tmp_path)
    return tmp_path


def test_each_method_gets_the_figures_that_its_maps_allow(study):
    page = Page(study / "sub-01.html")
    assert page.figures == [
        "Overview",
        *OF_A_FULL_MODEL,
        *["Maps", "Tensor and kurtosis", "Regions", "Measured and fitted signal", "Residuals"],
        "RMSE by method",
        *["Brain mask", "Head motion", "Acquisition", "Atlases", "Diffusion tensor"],
    ]
    assert "could not be" not in page.text
    assert "Mean squared error" in page.text
    targets = {f"#{found['id']}" for _, found in page.elements if "id" in found}
    assert {link["href"] for link in page.find("a")} == targets


def test_the_table_of_errors_holds_the_mean_square_in_each_tissue(study):
    def image(name):
        return nib.load(study / f"sub-01/dwi/sub-01_{name}.nii.gz").get_fdata()

    table = error_table(Outputs(read_records(study, "01")[0]))
    white = image("model-relaxadc_param-rmse_dwimap")[image("seg-tissue_dseg") == 2]
    cell = table.rows[1][table.header.index("WM")]
    assert float(cell.text) == pytest.approx(np.nanmean(white**2), rel=0.005)
    assert (table.rows[1][0], cell.mark) == ("Relax-ADC", "")


def test_the_saved_curves_are_those_of_the_voxels_named(study):
    folder = study / "sub-02/dwi"
    curves = pd.read_csv(folder / "sub-02_model-mcshore_desc-curves_stats.tsv", sep="\t")
    sidecar = json.loads((folder / "sub-02_model-mcshore_desc-curves_stats.json").read_text())
    scan = nib.load(study.parent / "bids/sub-02/dwi/sub-02_dwi.nii.gz")
    rmse = nib.load(folder / "sub-02_model-mcshore_param-rmse_dwimap.nii.gz").get_fdata()
    voxels = nib.affines.apply_affine(np.linalg.inv(scan.affine), sidecar["Positions"])
    assert len(voxels) == 4
    for voxel, (_, rows) in zip(
        voxels.round().astype(int), curves.groupby("percentile"), strict=True
    ):
        kept = rows.dropna(subset="measured")
        assert len(kept) > 0.95 * len(rows)
        np.testing.assert_allclose(kept["measured"], scan.get_fdata()[*voxel, kept["volume"]], 1e-5)
        residual = np.sqrt(np.mean((rows["measured"] - rows["fitted"]) ** 2))
        assert residual == pytest.approx(rmse[*voxel], rel=1e-3)


def test_a_wrongly_scaled_inversion_time_is_named_before_any_figure(study):
    text = Page(study / "sub-02.html").text
    advice = re.search(r"--exclude-ti ([\d.]+)", text)
    assert float(advice[1]) == pytest.approx(SCALED_TIME, abs=1e-4)
    assert advice.start() < text.index("Found and assumed")
    assert "--exclude-ti" not in Page(study / "sub-01.html").text


def test_a_figure_that_fails_is_named_and_harms_nothing_else(study, copy):
    (copy / "sub-02/dwi/sub-02_model-mcshore_param-odf_desc-iew_dwimap.nii.gz").write_text("cut")
    (record,) = read_records(copy)
    # With fewer maps there is less to draw.
    kept = re.compile("brain_mask|param-(fa|odf|rmse)_")
    replace(record, files=tuple(filter(kept.search, record.files))).write()
    assert main([str(study.parent / "bids"), str(copy), "participant", "--reports-only"]) == 0
    page = Page(copy / "sub-02.html")
    assert page.figures == ["Maps", "Tensor and kurtosis", "Diffusion tensor"]
    assert "“Fibre orientations” of “MC-SHORE (joint)” could not be drawn" in page.text


def test_the_jhu_labels_and_the_users_own_are_drawn_and_named(copy):
    (record,) = read_records(copy)
    mask = nib.load(Outputs(record).mask)
    files = [name for name in record.files if "model-mcshore" not in name]
    sidecar = {"Template": "JHU FA", "RegistrationScore": 0.5, "RegistrationPoor": True}
    labels = np.asarray(mask.dataobj) * np.indices(mask.shape, np.uint8)[0] // 8
    for atlas in ("JHU", "custom"):
        stem = record.path.with_name(f"sub-02_seg-{atlas}_dseg")
        nib.Nifti1Image(labels, mask.affine).to_filename(stem.with_suffix(".nii.gz"))
        stem.with_suffix(".tsv").write_text("index\tname\tabbreviation\n1\ta\tGCC\n2\tb\tn/a\n")
        stem.with_suffix(".json").write_text(json.dumps(sidecar))
        files.append(f"{stem.name}.nii.gz")
    *_, anatomy, _ = source_sections(Outputs(replace(record, files=tuple(files))))
    assert anatomy.panels[0].title == "Atlases"
    assert anatomy.panels[0].image
    assert "genu of the corpus callosum" in anatomy.panels[0].caption
    (text,) = describe_methods([replace(record, files=(*files, *record.files))]).paragraphs
    assert "JHU FA template to locate the JHU ICBM-DTI-81" in text
    assert "the study's own labels" in text


@pytest.mark.parametrize(
    ("status", "errors", "expected"),
    [("failed", (HOSTILE,), HOSTILE), ("running", (), "was stopped"), ("outdated", (), "is gone")],
)
def test_a_run_that_did_not_finish_shows_why_and_what_it_has(copy, status, errors, expected):
    (record,) = read_records(copy)
    early = tuple(name for name in record.files if not re.search("model-|desc-slices", name))
    replace(record, status=status, errors=errors, files=early).write()
    page = Page(write_participant_report(copy, "02"))
    assert expected in page.text
    assert page.figures == ["Overview", "Brain mask", "Acquisition"]
    assert page.is_inert
    assert "were processed with" not in page.text


def test_two_cores_draw_the_page_that_one_does(copy):
    (record,) = read_records(copy)
    kept = re.compile("brain_mask|dwiref|param-(rmse|flags)_")
    replace(record, files=tuple(filter(kept.search, record.files))).write()
    one, two = (write_participant_report(copy, "02", threads=n).read_text() for n in (1, 2))
    assert one.count("<img") == 3
    assert one == two


def test_a_damaged_record_is_named(copy):
    (copy / "sub-02/dwi/sub-02_record.json").write_text("{")
    assert "sub-02_record.json: it is not valid" in Page(write_participant_report(copy, "02")).text


def test_text_from_a_bad_sidecar_stays_text_in_the_report_of_the_failure(tmp_path):
    tiny_scan().write(tmp_path / "bids", json=tiny_scan().sidecar | {"EchoTime": "<script>"})
    tiny_scan((2, 2, 2)).write(tmp_path / "bids", "sub-01_run-2")
    assert run(tmp_path) == 1
    page = Page(tmp_path / "out/sub-01.html")
    assert "<script>" in page.text
    assert page.is_inert


def test_what_a_message_says_to_type_is_set_as_code_and_stays_text(tmp_path):
    page = write_participant_report(tmp_path, "01", errors=["Try `a <b>` or --exclude-ti 1.5 2."])
    assert "Try <code>a &lt;b&gt;</code> or <code>--exclude-ti 1.5 2</code>." in page.read_text()


def test_a_label_stays_text(tmp_path):
    page = Page(write_participant_report(tmp_path, "<script>"))
    assert "sub-<script>" in page.text
    assert page.is_inert


def test_one_sagittal_slice_without_inversion_times_beside_a_failed_session(tmp_path):
    scan = tiny_scan((1, 5, 6))
    scan = scan[scan.times > 2].stored("PIL")
    for name, echo in (("sub-01_ses-a", TIMINGS["EchoTime"]), ("sub-01_ses-b_run-2", "short")):
        scan.write(tmp_path / "bids", name, json={"EchoTime": echo})
    assert run(tmp_path, "--exclude-ti", "1") == 1
    page = Page(tmp_path / "out/sub-01.html")
    assert page.figures == [
        *["Overview", "Maps", "Tensor and kurtosis", "Indices", "Extrapolated indices"],
        *["Fibre orientations", "Measured and fitted signal", "Residuals"],
        *["Brain mask", "Acquisition", "Diffusion tensor"],
    ]
    assert "sub-01_ses-a Look" in page.text
    assert "sub-01_ses-b_run-2 Failed" in page.text
    assert "could not be drawn" not in page.text

    methods = (tmp_path / "out/logs/CITATION.md").read_text()
    assert "single compartment" in methods
    assert "1/(4π²) s was assumed" in methods
    # Motion correction, the atlases and --exclude-ti were asked for, and skipped.
    assert not re.search("left out|motion|registered|free water|Inversion recovery", methods)
