"""The names of release 0.1 still import from where they were."""

import subprocess
import sys
import warnings
from importlib import import_module
from pathlib import Path

import pytest

from mcshore_bids._moved import MOVED

NAMES = (Path(__file__).parent / "formats" / "1" / "names.txt").read_text().splitlines()


@pytest.mark.parametrize("line", NAMES, ids=lambda line: line.split()[0])
def test_a_released_module_still_gives_all_its_names(line):
    module, *names = line.split()
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
        assert [name for name in names if not hasattr(import_module(module), name)] == []


@pytest.mark.parametrize("old", [key for key in MOVED if ":" in key])
def test_an_old_name_is_the_new_object_and_warns(old):
    (module, name), (home, new_name) = old.split(":"), MOVED[old].split(":")
    with pytest.warns(DeprecationWarning, match="has moved to") as caught:
        value = getattr(import_module(f"mcshore_bids.{module}"), name)
    assert value is getattr(import_module(f"mcshore_bids.{home}"), new_name)
    assert caught[-1].filename == __file__


def test_every_spelling_of_an_import_works_in_a_fresh_process():
    program = """
import mcshore_bids.model.methods.paper.admm as new
from mcshore_bids.model.paper import admm
from mcshore_bids.imaging.motion import correction
from mcshore_bids.io import text
from mcshore_bids.io.source import *
import mcshore_bids.model.joint.solver
assert admm.Solver is new.ADMM and Scan.__name__ == "ImageFiles" and Source
assert text.read_json and correction.correct_motion and mcshore_bids.model.joint.solver.Solver
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "mcshore_bids.io.text has moved to mcshore_bids.io.formats.text" in done.stderr


def test_a_name_that_never_was_is_still_an_error():
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
        assert not hasattr(import_module("mcshore_bids.io.text"), "nothing")
        assert not hasattr(import_module("mcshore_bids.io.derivatives"), "nothing")
        with pytest.raises(ModuleNotFoundError):
            import_module("mcshore_bids.model.joint.nothing")
