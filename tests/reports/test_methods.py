import json
import re
from dataclasses import replace

import pytest

from mcshore_bids.io.record import read_records
from mcshore_bids.model.options import METHODS, SHORE
from mcshore_bids.reports.methods import describe_methods
from mcshore_bids.reports.model_text import _MODELS
from tests.reports.pages import Page
from tests.running import make_dataset, run_app


def no_report(*arguments):
    pass


def paragraph(study, subject, **settings):
    (record,) = read_records(study, subject)
    (text,) = describe_methods([replace(record, settings=record.settings | settings)]).paragraphs
    return text


def test_every_method_has_its_sentences():
    assert set(_MODELS) == {method.label for method in (*METHODS.values(), SHORE)}


def test_the_paragraph_tells_what_each_subject_went_through(study):
    full, plain = paragraph(study, "01"), paragraph(study, "02")
    for phrase in ("Head motion", "MC-SHORE(s)", "λ₁ = 0.05", "Relax-ADC", "MNI152"):
        assert phrase in full
        assert phrase not in plain
    assert not re.search("JHU|cross-validation|denoised|assumed", full)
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
def test_the_paragraph_follows_the_settings(study, settings, phrase):
    assert phrase not in paragraph(study, "01")
    assert phrase in paragraph(study, "01", **settings)


def test_the_other_methods_a_hook_and_a_given_mask_are_described(tmp_path, monkeypatch):
    monkeypatch.setattr("mcshore_bids.workflows.study._write_report", no_report)
    methods = ["--method", "wl", "relax-dti", "relax-shore", "spijn", "--lambda2", "0.1"]
    hook = ["--preproc-hook", "cp {input} {output}"]
    assert run_app(make_dataset(tmp_path / "bids"), tmp_path / "out", *methods, *hook) == 0
    text = paragraph(tmp_path / "out", "01")
    for phrase in (
        "mask was supplied",
        "passed through cp.",
        "blocks of 3×3×3 voxels",
        "λ₁ chosen by five-fold cross-validation on a sample of blocks",
        "2005; λ₂ = 0.1)",
        "one T1 and one tensor.",
        "Relax-SHORE",
        "50 isotropic diffusivities (MC-ADC) was fitted by SPIJN",
    ):
        assert phrase in text
    assert not re.search("Rician|prior|variant", text)


def test_the_citation_files_hold_each_paragraph_and_just_the_works_cited(study):
    text, references = (study / "logs/CITATION.md").read_text().split("## References")
    assert f"## For sub-01\n\n{paragraph(study, '01')}" in text
    assert f"## For sub-02\n\n{paragraph(study, '02')}" in text
    cited = set(re.findall(r"[(;] ?(\w+)[^();]*, (\d{4})(?=[);])", text))
    listed = set(re.findall(r"^- (\w+).*? \((\d{4})\)", references, re.MULTILINE))
    assert cited == listed
    assert (study / "logs/CITATION.bib").read_text().count("@article{") == len(listed)
