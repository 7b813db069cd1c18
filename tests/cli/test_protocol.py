import json
import re

import numpy as np
import pandas as pd
import pytest

from mcshore_bids.cli.tools import main
from mcshore_bids.io.formats.protocol import read_protocol, write_protocol
from mcshore_bids.simulate.protocol import ordinary_protocol
from mcshore_bids.simulate.study import simulate_study


def protocol(*words):
    return main(["protocol", *map(str, words)])


@pytest.fixture(scope="module")
def bids(tmp_path_factory):
    root = tmp_path_factory.mktemp("ordinary")
    simulate_study(root, ordinary_protocol()[:34], subjects=2, voxel_size=20)
    return root


@pytest.fixture(scope="module")
def added(bids, tmp_path_factory):
    out, scan = tmp_path_factory.mktemp("added"), bids / "sub-01/dwi/sub-01_dwi.nii.gz"
    assert protocol("design", out, "--minutes", 3, "--repetition-time", 7.5, "--add-to", scan) == 0
    return out


def test_the_table_holds_the_scan_and_then_the_new_series(added):
    table = pd.read_table(added / "protocol.tsv")
    assert " ".join(table.columns) == "bval x y z inversion_time echo_time repetition_time"
    assert table.inversion_time.isna().tolist() == [True] * 34 + [False] * 24
    read = read_protocol(added / "protocol.tsv")
    np.testing.assert_allclose(read.bvecs[:34], ordinary_protocol().bvecs[:34], atol=1e-5)
    np.testing.assert_array_equal(read.inversion_times, table.inversion_time)


def test_every_vendors_file_encodes_its_series(added):
    table, page = pd.read_table(added / "protocol.tsv"), (added / "protocol.html").read_text()
    assert "No scanner has read" in page
    assert not list(added.rglob("series-1*"))
    for number, (time, series) in enumerate(table.groupby("inversion_time"), 2):
        assert f"<td>{1000 * time:g}</td>" in page
        b, directions = series.bval.to_numpy(), series[["x", "y", "z"]].to_numpy()
        text = (added / f"siemens/series-{number}.dvs").read_text()
        assert f"[directions={len(b)}]\nCoordinateSystem = xyz\nNormalisation = none\n" in text
        siemens = np.loadtxt(re.findall(r"^Vector\[\d+] = \((.*)\)$", text, re.M), delimiter=",")
        lines = (added / f"ge/tensor710{number}.dat").read_text().splitlines()
        count, *rows = (line for line in lines if not line.startswith("#"))
        assert int(count) == len(b)
        for vectors in (siemens, np.loadtxt(rows)):
            assert np.linalg.norm(vectors, axis=1).max() <= 1
            np.testing.assert_allclose(
                np.sqrt(b.max()) * vectors.T, np.sqrt(b) * directions.T, atol=1e-3
            )
        philips = np.loadtxt(added / f"philips/series-{number}/dti_vectors_input.txt", skiprows=1)
        np.testing.assert_array_equal(philips[:, 3], b)
        np.testing.assert_allclose(philips[b > 0, :3], directions[b > 0], atol=1e-5)
        assert philips[0, 3] == 0
        assert len(np.unique(philips[b == 0], axis=0)) == np.count_nonzero(b == 0)


def test_evaluating_the_table_repeats_the_designs_errors(added, capsys):
    assert protocol("evaluate", added / "protocol.tsv") == 0
    printed, errors = capsys.readouterr().out, json.loads((added / "protocol.json").read_text())
    found = re.search(r"Free-water fraction +(\S+) \S+ +(\S+)", printed).groups()
    expected = [errors["FreeWaterError"][kind] for kind in ("WM", "GM")]
    np.testing.assert_allclose(np.array(found, float), expected, atol=0.002)
    assert "5.3 minutes" in printed


def test_a_dataset_is_evaluated_once_for_each_protocol(bids, capsys):
    assert protocol("evaluate", bids) == 0
    printed = capsys.readouterr().out
    assert "and 1 more like it" in printed
    assert printed.count("cannot measure free water") == 1


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--minutes 2 --repetition-time 7.5", "at least 4.4 minutes"),
        ("--minutes 10 --repetition-time 7500", "from 3 to 30 s"),
        ("--minutes 600 --repetition-time 7.5", "at most 125 minutes"),
        ("--minutes 10 --repetition-time 7.5 --max-b 1000", "from 1500"),
        ("--minutes 10 --repetition-time 7.5 --echo-time 80", "must be in seconds"),
        ("--minutes 3 --repetition-time 7.5 --add-to missing.nii.gz", "does not exist"),
        ("--minutes 3 --repetition-time 7.5 --add-to scan.tsv", "needs volumes at b = 0"),
        ("--minutes 3 --repetition-time 7.5 --add-to scan.tsv --max-b 2000", "cannot be combined"),
    ],
)
def test_an_impossible_request_writes_nothing(tmp_path, monkeypatch, capfd, options, cause):
    monkeypatch.chdir(tmp_path)
    write_protocol(tmp_path / "scan.tsv", ordinary_protocol()[1:12])
    assert protocol("design", "out", *options.split()) == 2
    assert cause in capfd.readouterr().err
    assert not (tmp_path / "out").exists()


def test_a_folder_in_use_is_left_alone(added, capfd):
    assert protocol("design", added, "--minutes", 10, "--repetition-time", 7.5) == 2
    assert "not an empty folder" in capfd.readouterr().err
