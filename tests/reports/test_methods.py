import json
import re
from dataclasses import replace

import pytest

from mcshore_bids.io.derivatives.record import read_records
from mcshore_bids.reports.methods import describe_methods
from tests.reports.pages import Page
from tests.running import make_dataset, run_app


def no_report(*arguments):
    pass


@pytest.fixture(scope="module")
def others(tmp_path_factory):
    """Tiny scans with the methods that `study` lacks, and no report."""
    root = tmp_path_factory.mktemp("others")
    bids, out = make_dataset(root / "bids", "sub-01", "sub-02"), root / "out"
    fixed = [
        "01",
        "--method",
        "wl",
        "relax-dti",
        "relax-shore",
        "spijn",
        "--lambda1",
        "0.5",
        "--lambda2",
        "0.1",
    ]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("mcshore_bids.engine.study._write_report", no_report)
        hook = ["--preproc-hook", "cp {input} {output}"]
        assert run_app(bids, out, "--participant-label", *fixed, *hook) == 0
        assert run_app(bids, out, "--participant-label", "02", "--method", "s") == 0
    return out


def paragraph(study, subject, **settings):
    (record,) = read_records(study, subject)
    (text,) = describe_methods([replace(record, settings=record.settings | settings)]).paragraphs
    return text


def test_the_paragraph_tells_what_each_subject_went_through(study):
    full, plain = paragraph(study, "01"), paragraph(study, "02")
    for phrase in ("Head motion", "Relax-ADC", "MNI152"):
        assert phrase in full
        assert phrase not in plain
    assert not re.search("JHU|denoised|assumed", full)
    sidecar = study / "sub-02/dwi/sub-02_model-mcshore_param-rtop_desc-iew_dwimap.json"
    assert f"radial order {json.loads(sidecar.read_text())['RadialOrder']}" in plain
    assert "128 volumes" in plain
    assert "mask was computed" in plain
    assert plain in Page(study / "sub-02.html").text


@pytest.mark.parametrize(
    ("settings", "phrase"),
    [
        ({"kernel": "paper"}, "as 1 − 2·exp(−TI/T1)."),
        ({"inversion_efficiency": 0.9}, "η set to 0.9"),
        ({"exclude_ti": [20, 1.5]}, "TI = 0.02 and 1.5 s were left out"),
        ({"fw_threshold": 2.2}, "above 2.2 s"),
        ({"spectrum_lambda": 0.5}, "to 5 s, with λ = 0.5."),
        ({"t1_points": 30}, "on 30 values"),
    ],
)
def test_the_paragraph_follows_the_settings(others, settings, phrase):
    assert phrase not in paragraph(others, "02")
    assert phrase in paragraph(others, "02", **settings)


def test_the_other_methods_a_hook_and_a_given_mask_are_described(others):
    text = paragraph(others, "01")
    for phrase in (
        "mask was supplied",
        "passed through cp.",
        "blocks of 3×3×3 voxels",
        "(λ₁ = 0.5)",
        "2005; λ₂ = 0.1)",
        "one T1 and one tensor.",
        "Relax-SHORE",
        "50 isotropic diffusivities (MC-ADC) was fitted by SPIJN",
    ):
        assert phrase in text
    assert not re.search("Rician|prior|variant|cross-validation", text)
    assert "cross-validation on a sample of voxels" in paragraph(others, "02")


def test_the_citation_files_hold_each_paragraph_and_just_the_works_cited(study):
    text, references = (study / "logs/CITATION.md").read_text().split("## References")
    assert f"## For sub-01\n\n{paragraph(study, '01')}" in text
    assert f"## For sub-02\n\n{paragraph(study, '02')}" in text
    cited = set(re.findall(r"[(;] ?(\w+)[^();]*, (\d{4})(?=[);])", text))
    listed = set(re.findall(r"^- (\w+).*? \((\d{4})\)", references, re.MULTILINE))
    assert cited == listed
    assert (study / "logs/CITATION.bib").read_text().count("@article{") == len(listed)
