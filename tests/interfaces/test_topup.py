import json
from pathlib import Path

import numpy as np
import pytest

from mcshore_bids.compat.readers import ReversePair
from mcshore_bids.errors import MCShoreError
from mcshore_bids.interfaces.topup import CorrectDistortion, matching_volumes
from mcshore_bids.io.bids.discovery import find_sources
from mcshore_bids.io.bids.reading import Overrides, load_series
from mcshore_bids.io.bids.series_files import read_series, series_files
from mcshore_bids.io.formats import store
from mcshore_bids.simulate.protocol import zebra_protocol
from tests import mock_fsl
from tests.distorted_scan import distorted_dataset
from tests.tiny_scan import tiny_scan


def correct(root, monkeypatch):
    (source,) = find_sources(root, "01")
    work = root.parent / "work; $(touch made) b"
    work.mkdir()
    monkeypatch.chdir(work)
    stage = CorrectDistortion(
        series_file=str(store.save(load_series(source, Overrides()), "in.joblib")),
        mask_file=str(store.save(np.ones(1, bool), "mask.joblib")),
        source=source,
        in_files=[],
        overrides=Overrides(),
    )
    return read_series(series_files(Path(stage.run().outputs.series_file)))


@pytest.mark.parametrize(
    ("direction", "shape", "config", "table"),
    [
        ("j-", (4, 8, 6), "b02b0.cnf", "0 -1 0 0.05\n0 1 0 0.1\n"),
        ("i", (8, 4, 3), "b02b0_1.cnf", "1 0 0 0.05\n-1 0 0 0.1\n"),
        ("k", (4, 5, 8), "b02b0_1.cnf", "0 1 0 0.05\n0 -1 0 0.1\n"),
    ],
)
def test_fsl_gets_what_it_needs_to_undo_a_shift(
    tmp_path, monkeypatch, direction, shape, config, table
):
    calls, scan = mock_fsl.install(tmp_path / "fsl", monkeypatch), tiny_scan(shape).stored("RAS")
    series = correct(distorted_dataset(tmp_path / "bids", scan, direction), monkeypatch)
    np.testing.assert_array_equal(series.data, scan.data)
    np.testing.assert_allclose(series.grid.affine, scan.affine)
    assert series.steps == ("topup",)
    estimate, apply = map(json.loads, calls.read_text().splitlines())
    assert (estimate["program"], estimate["config"], estimate["datain"]) == ("topup", config, table)
    assert (apply["topup"], apply["inindex"], apply["datain"]) == (estimate["out"], "1", table)


@pytest.mark.parametrize("times", [(0.004, 0.008), (0.15, 0.3)])
def test_readout_times_are_brought_into_topups_range_by_one_factor(tmp_path, monkeypatch, times):
    calls = mock_fsl.install(tmp_path / "fsl", monkeypatch)
    root = distorted_dataset(tmp_path / "bids", tiny_scan(), "j")
    for path, time in zip(sorted(root.glob("sub-01/*/*.json")), times, strict=True):
        path.write_text(json.dumps(json.loads(path.read_text()) | {"TotalReadoutTime": time}))
    correct(root, monkeypatch)
    table = json.loads(calls.read_text().splitlines()[0])["datain"]
    first, second = np.loadtxt(table.splitlines())[:, 3]
    assert 0.01 <= first < second <= 0.2
    assert second / first == pytest.approx(2)


@pytest.mark.parametrize(
    ("script", "cause"),
    [("echo out of memory >&2; exit 1", "out of memory"), ("exit 0", "it did not write")],
)
def test_a_failure_of_fsl_is_passed_on(tmp_path, monkeypatch, script, cause):
    mock_fsl.install(tmp_path / "fsl", monkeypatch)
    (tmp_path / "fsl" / "topup").write_text(f"#!/bin/sh\n{script}\n")
    with pytest.raises(MCShoreError, match=f"FSL's topup failed: {cause}"):
        correct(distorted_dataset(tmp_path / "bids", tiny_scan(), "j"), monkeypatch)


@pytest.mark.parametrize(
    ("inversions", "echoes", "chosen", "warns"),
    [
        (None, None, (7.3, 0.08, 0), False),
        ([0.02, 7.3], [0.13, 0.13], (7.3, 0.13, 1), False),
        ([0.02, 12.0], [0.08, 0.3], (0.02, 0.08, 0), False),
        ([7.3, 7.3], [0.3, 0.2], (7.3, 0.13, 1), True),
    ],
)
def test_the_pair_is_alike_in_contrast(caplog, inversions, echoes, chosen, warns):
    acquisition = zebra_protocol(inversions=8, echo_times=(0.13, 0.08))
    times = (None if each is None else np.array(each) for each in (inversions, echoes))
    own, other = matching_volumes(acquisition, ReversePair(None, None, (), np.ones(2), *times))
    assert acquisition.bvals[own] == 0
    assert (acquisition.inversion_times[own], acquisition.echo_times[own], other) == chosen
    assert ("contrast" in caplog.text) == warns
