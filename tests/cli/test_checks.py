"""The checks through the command: what the log, the tables and the report say of them."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from tests.running import (
    assert_same_maps,
    make_dataset,
    needs_validator,
    only_record,
    run_app,
    validate,
)
from tests.tiny_scan import describe_dataset, tiny_scan

SCAN = tiny_scan()


def test_a_dark_volume_is_left_out_as_if_excluded_and_is_named_everywhere(bids, tmp_path, capfd):
    dark = make_dataset(tmp_path / "dark")
    replace(SCAN, data=SCAN.data * np.where(np.arange(96) == 83, np.float32(0.1), 1)).write(dark)
    assert run_app(bids, tmp_path / "asked", "--exclude-volumes", 5, 83) == 0
    log = capfd.readouterr().err
    assert "WARNING" not in log
    assert not re.search(r"tensor: [\d.]+ s", log)

    assert run_app(dark, tmp_path / "found", "--exclude-volumes", 5, "-v") == 0
    log, record = capfd.readouterr().err, only_record(tmp_path / "found")
    assert re.search(r"tensor: [\d.]+ s", log)
    assert re.search(r"This run gave 1 warning:\n +- sub-01: Left out .* volume 83 .*\n.*Done", log)
    assert_same_maps(record, only_record(tmp_path / "asked"))
    for desc in ("acquisition", "residuals"):
        (path,) = (path for path in record.paths if path.name.endswith(f"{desc}_timeseries.tsv"))
        assert set(range(96)) - set(pd.read_csv(path, sep="\t")["volume"]) == {5, 83}
    top = (tmp_path / "found" / "sub-01.html").read_text().partition("<section")[0]
    assert "This scan drew 1 warning," in top
    assert "volume 83" in top


def test_timings_that_are_not_the_scans_fail_the_fit_aloud(bids, out):
    shuffled = np.random.default_rng(0).permutation(SCAN.times)
    replace(SCAN, times=shuffled).write(bids)
    assert run_app(bids, out) == 0
    warnings = [notice.text for notice in only_record(out).notices if notice.level == "warning"]
    assert any(re.search("The fit of .* timings that are not this scan's", w) for w in warnings)


def test_a_dry_run_shows_the_volumes_and_the_order_of_a_joined_series(tmp_path, out, capfd):
    describe_dataset(bids := tmp_path / "runs")
    SCAN[:48].write(bids, "sub-01_run-1")
    SCAN[48:].write(bids, "sub-01_run-2")
    assert run_app(bids, out, "--dry-run", "--join", "run", "--exclude-volumes", 50) == 0
    line = "fits 95 of 95 volumes (volumes 0 to 49, 51 to 95), radial order 6"
    assert line in capfd.readouterr().out


@needs_validator
def test_derivatives_in_a_space_of_qsiprep_are_valid(tmp_path, out):
    describe_dataset(bids := tmp_path / "qsiprep", "qsiprep")
    SCAN.write(bids, "sub-01_space-ACPC_desc-preproc")
    assert run_app(bids, out) == 0
    validate(out)
