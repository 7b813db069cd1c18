import os
from pathlib import Path

import pytest
from hypothesis import settings

from benchmarks.common import mudi_acquisition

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
