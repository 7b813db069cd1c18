import ast
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import mcshore_bids
from mcshore_bids.io.derivatives.record import Notice, read_records
from mcshore_bids.reports.outputs import Outputs
from mcshore_bids.reports.quality import coverage_of_mask, measure_quality
from mcshore_bids.reports.verdict import PROTOCOL_PHRASES, RUINOUS_PHRASES, judge
from mcshore_bids.simulate.brain import make_brain
from mcshore_bids.simulate.protocol import zebra_protocol
from tests.reports.pages import Page
from tests.running import make_dataset, run_app
from tests.tiny_scan import tiny_scan

GOOD = {"snr_b0": 25.0, "snr_highest_shell": 1.3, "excluded_slices": 0.0, "mean_fd": np.nan}


@pytest.mark.parametrize(
    ("measures", "level", "reasons"),
    [
        ({}, "keep", []),
        ({"snr_b0": 8}, "look", ["SNR at b = 0: 8.0, which is below 10.0."]),
        ({"brain_coverage": 0.0}, "look", ["Brain covered: 0%, which is below 85%."]),
        (
            {"snr_b0": 8, "excluded_slices": 0.12},
            "reject",
            [
                "Slices excluded: 12.0%, which is above 10.0%.",
                "SNR at b = 0: 8.0, which is below 10.0.",
            ],
        ),
    ],
)
def test_the_worst_measure_decides(measures, level, reasons):
    verdict = judge(GOOD | measures, [])
    assert (verdict.level, list(verdict.reasons.values())) == (level, reasons)


@pytest.mark.parametrize(
    ("notice", "level"),
    [
        (Notice("warning", "The head moved.", "check_scan"), "look"),
        (Notice("info", "The head moved.", "check_scan"), "keep"),
        (Notice("warning", "One shell is few."), "keep"),
        (Notice("warning", "The gradient pulse timings are unknown.", "tensor"), "keep"),
        (Notice("warning", "The table is out of step with the images.", "check_volumes"), "reject"),
    ],
)
def test_a_warning_counts_unless_it_is_about_the_protocol(notice, level):
    assert judge(GOOD, [notice]).level == level


def test_each_phrase_of_the_verdict_is_still_in_a_message():
    files = set(Path(mcshore_bids.__file__).parent.rglob("*.py"))
    sources = (path.read_text() for path in files if path.name != "verdict.py")
    nodes = (node for text in sources if "logger." in text for node in ast.walk(ast.parse(text)))
    texts = " ".join(str(node.value) for node in nodes if isinstance(node, ast.Constant))
    assert [each for each in (*PROTOCOL_PHRASES, *RUINOUS_PHRASES) if each not in texts] == []


@pytest.mark.parametrize("slices", [slice(None), slice(5, None), slice(4, 12), slice(9, 11)])
def test_the_coverage_of_a_cut_brain_is_found_from_its_mask(slices):
    mask = make_brain(9).mask
    part = mask[..., slices]
    assert coverage_of_mask(part, np.full(3, 9)) == pytest.approx(part.sum() / mask.sum(), abs=0.1)


def test_the_table_and_the_page_give_one_verdict(study):
    for label, level in (("01", "keep"), ("02", "look")):
        table = pd.read_table(study / f"sub-{label}/dwi/sub-{label}_desc-qc_stats.tsv")
        assert set(table["verdict"]) == {level}
        text = Page(study / f"sub-{label}.html").text
        assert f"Summary {level.title()}" in text
        assert f"SNR at b = 0 {table['snr_b0'][0]:.1f}" in text
        assert table["brain_coverage"][0] > 0.95


def test_the_snr_is_the_signal_over_the_simulated_noise(study):
    (record,) = read_records(study, "02")
    found = measure_quality(Outputs(record))
    brain = make_brain(9)
    acquisition = zebra_protocol(inversions=8)
    late = acquisition[acquisition.inversion_times > 3]
    snr = brain.signal(late)[brain.mask] / (100 / 30)
    assert found["snr_b0"] == pytest.approx(np.median(snr[:, late.b0_mask].mean(axis=1)), rel=0.15)
    assert found["snr_highest_shell"] == pytest.approx(snr[:, late.bvals == 3000].mean(), rel=0.15)


def test_a_scan_of_noise_is_rejected_with_its_protocols_notes_apart(tmp_path):
    bids, scan = make_dataset(tmp_path / "bids"), tiny_scan()
    noise = np.random.default_rng(0).normal(0, 300, (2, *scan.data.shape))
    noisy = replace(scan, data=np.hypot(scan.data + noise[0], noise[1]).astype(np.float32))
    noisy.write(bids, json={"InversionTimePerVolume": scan.times.tolist()})
    assert run_app(bids, tmp_path / "out") == 0
    text = Page(tmp_path / "out/sub-01.html").text
    assert "Summary Reject" in text
    assert "Complete" not in text
    parts = ["SNR at b = 0:", "Notes on the protocol", "pulse timings are unknown"]
    assert sorted(parts, key=text.index) == parts
