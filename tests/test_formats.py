"""What each format version wrote must open for ever. Never edit the samples in tests/formats.

They are the settings and a cut-down subject of a simulated study.
"""

import json
import shutil
from pathlib import Path

import pandas as pd
import pytest

from mcshore_bids.cli.app import main
from mcshore_bids.errors import InputError
from mcshore_bids.io.derivatives.record import read_records, record_paths
from mcshore_bids.io.derivatives.version import FORMAT_VERSION
from mcshore_bids.settings import Settings, read_config
from tests.running import make_dataset, run_app, snapshot
from tests.tiny_scan import save

SAMPLES = Path(__file__).with_name("formats")
every_version = pytest.mark.parametrize("version", [str(n + 1) for n in range(FORMAT_VERSION)])


@every_version
def test_saved_settings_open(version):
    settings = Settings.from_dict(read_config(SAMPLES / version / "settings.toml"))
    assert (settings.methods, settings.fit.radial_order) == (("joint",), 6)


@every_version
def test_the_group_level_reads_earlier_derivatives(version, tmp_path):
    out = shutil.copytree(SAMPLES / version / "derivatives", tmp_path / "out")
    assert main([str(make_dataset(tmp_path / "bids")), str(out), "group"]) == 0
    written = pd.read_csv(out / "sub-01" / "dwi" / "sub-01_desc-rois_stats.tsv", sep="\t")
    gathered = pd.read_csv(out / "group" / "group_desc-rois_stats.tsv", sep="\t")
    assert sorted(gathered["median"]) == sorted(written["median"]) != []


def from_a_later_release(path):
    save(path, json.loads(path.read_text()) | {"FormatVersion": FORMAT_VERSION + 1})


def test_a_later_releases_output_is_neither_misread_nor_overwritten(tmp_path, capfd):
    out = shutil.copytree(SAMPLES / "1" / "derivatives", tmp_path / "out")
    from_a_later_release(*record_paths(out))
    with pytest.raises(InputError, match="Upgrade"):
        read_records(out)
    from_a_later_release(out / "dataset_description.json")
    before = snapshot(out)
    assert run_app(make_dataset(tmp_path / "bids"), out) == 2
    assert "Upgrade mcshore-bids" in capfd.readouterr().err
    assert snapshot(out) == before
