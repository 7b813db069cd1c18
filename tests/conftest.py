import os
from pathlib import Path

import pytest
from hypothesis import settings

from benchmarks.common import mudi_acquisition
from mcshore_bids.cli.tools import main as tools
from tests.running import make_dataset
from tests.tiny_scan import tiny_scan

os.environ["NIPYPE_NO_ET"] = "1"

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def test_data():
    """The folder of public scans, tables and atlases that the repository may not hold."""
    folder = os.environ.get("MCSHORE_TEST_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("MCSHORE_TEST_DATA does not name the folder of public test data")
    return Path(folder).resolve()


@pytest.fixture(scope="session")
def mudi_echoes(test_data):
    """All 1344 volumes of the real MUDI protocol."""
    return mudi_acquisition(all_echoes=True, folder=test_data)


@pytest.fixture(scope="session")
def mudi(mudi_echoes):
    """The 448 volumes of its shortest echo."""
    return mudi_echoes[mudi_echoes.echo_mask()]


@pytest.fixture
def bids(tmp_path):
    return make_dataset(tmp_path / "bids")


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out"


@pytest.fixture
def loose(tmp_path, monkeypatch):
    """Enter a folder with the tiny scan as ``scan.nii.gz``, its tables, and ``mask.nii.gz``."""
    stem = tiny_scan((5, 5, 5)).write(tmp_path / "source")
    for extension in (".nii.gz", ".bval", ".bvec", ".json"):
        stem.with_suffix(extension).rename(tmp_path / f"scan{extension}")
    tiny_scan((5, 5, 5)).write_mask(tmp_path / "source").rename(tmp_path / "mask.nii.gz")
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture(scope="session")
def small_head(tmp_path_factory):
    """The stem of a simulated head of 7 mm voxels, which is enough to align and to register."""
    root = tmp_path_factory.mktemp("head") / "bids"
    assert tools(["simulate", str(root), "--voxel-size", "7", "--inversions", "4"]) == 0
    return root / "sub-01" / "dwi" / "sub-01_dwi"
