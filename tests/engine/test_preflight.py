import pytest

from mcshore_bids import Acquisition, MCShoreModel
from mcshore_bids.cli.app import main
from mcshore_bids.model.methods import METHODS, TAKEN_BY, stage_options
from mcshore_bids.model.options import FitOptions
from tests.running import run_app
from tests.tiny_scan import tiny_scan


@pytest.mark.parametrize("method", [name for name in METHODS if METHODS[name].has_recovery])
def test_the_table_names_the_options_that_a_method_reads(method, monkeypatch):
    scan, read = tiny_scan((2, 2, 2)), set()
    acquisition = Acquisition(scan.bvals, scan.directions, inversion_times=scan.times)
    model = MCShoreModel(acquisition, method, radial_order=2, t1_points=10, lambda1=0.1)
    tensor = model.fit_tensor(scan.data)

    def spy(options, name):
        read.add(name)
        return object.__getattribute__(options, name)

    monkeypatch.setattr(FitOptions, "__getattribute__", spy)
    model.fit(scan.data, tensor=tensor)
    # These are read for every method: in the shared stage, or to describe the scan.
    listed = {
        key: names
        for key, names in TAKEN_BY.items()
        if key not in {*stage_options(), "radial_order"}
    }
    taken = {key for key, names in listed.items() if method in names}
    # With its one weight fixed, a method has nothing to cross-validate.
    assert read & set(listed) | {"cv_scope"} & taken == taken


def test_an_option_that_no_method_takes_is_a_warning(bids, out, capfd):
    options = ("--dry-run", "--lambda1", 0.1, "--block-size", 5, "--method", "joint", "s")
    assert run_app(bids, out, *options) == 0
    warning, gathered = (
        line for line in capfd.readouterr().err.splitlines() if "no effect" in line
    )
    assert "WARNING" in warning
    assert all("--block-size" in line for line in (warning, gathered))


def test_an_option_of_the_other_level_is_named(bids, out, capfd):
    run_app(bids, out, "--dry-run", "--group-by", "age")
    assert "--group-by applies to the group level" in capfd.readouterr().err
    main([str(bids), str(out), "group", "--method", "s", "--nprocs", "2"])
    assert "does not use --method." in capfd.readouterr().err
