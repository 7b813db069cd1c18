import pytest

from mcshore_bids.engine import study
from tests.running import make_dataset, only_record, run_app


def _no_report(*arguments):
    pass


@pytest.fixture
def without_reports(monkeypatch):
    """Drawing takes ten times as long as fitting a tiny scan."""
    monkeypatch.setattr(study, "_write_report", _no_report)


@pytest.fixture(scope="session")
def undisturbed(tmp_path_factory):
    """The record of a plain run on the tiny scan, with its report."""
    root = tmp_path_factory.mktemp("undisturbed")
    assert run_app(make_dataset(root / "bids"), root / "out") == 0
    return only_record(root / "out")
