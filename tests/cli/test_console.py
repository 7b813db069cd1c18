import os
import tempfile
from pathlib import Path

import pytest

from mcshore_bids.cli.console import run_command


@pytest.fixture
def cache(tmp_path, monkeypatch):
    """Return Numba's cache folder as a command sees it."""
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    monkeypatch.setattr(os, "environ", {})

    def find(**environment):
        os.environ.update(environment)
        assert run_command(lambda: 0, verbose=0) == 0
        return Path(os.environ["NUMBA_CACHE_DIR"])

    return find


def test_caches_go_to_a_private_temporary_folder(cache, tmp_path):
    folder = cache().parent
    assert folder == tmp_path / f"mcshore-bids-{os.getuid()}"
    assert folder.stat().st_mode & 0o777 == 0o700


def test_a_folder_that_others_can_write_to_is_not_used(cache, tmp_path):
    (shared := tmp_path / f"mcshore-bids-{os.getuid()}").mkdir()
    shared.chmod(0o777)
    folder = cache().parent
    assert folder != shared
    assert folder.stat().st_mode & 0o777 == 0o700


def test_the_users_own_cache_is_kept(cache, tmp_path):
    assert cache(NUMBA_CACHE_DIR=str(tmp_path / "mine")) == tmp_path / "mine"
