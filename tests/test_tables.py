"""A method, a map, a step or an option is added by one row of a table."""

import json
from dataclasses import dataclass
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest

from mcshore_bids.cli import parser
from mcshore_bids.model.methods import METHODS, SHORE, SPECTRA
from mcshore_bids.settings import FIT_KEYS
from mcshore_bids.steps import STEPS
from mcshore_bids.tables import POSITIVE, invalid_options, option, options_of, resolve
from tests.running import only_record, start_app


def test_a_toy_method_map_and_step_reach_the_outputs_and_the_report(bids, out):
    setup = "import tests.toy"
    options = ("--method", "toy", "--preproc", "double")
    run = start_app(
        bids, out, *options, setup=setup, cwd=Path(__file__).parents[1], quick=("--atlases", "none")
    )
    log = run.communicate()[1]
    assert run.returncode == 0, log
    record = only_record(out)
    maps = {
        name: record.find("dwimap", ".nii.gz", model="toy", param=name)
        for name in ("t1", "r1", "pd")
    }
    t1, r1, pd = (nib.load(path).get_fdata() for path in maps.values())
    np.testing.assert_allclose(r1 * t1, 1, rtol=1e-6)
    assert np.median(pd) == pytest.approx(2000, rel=0.1)
    sidecar = json.loads(record.find("dwimap", ".json", model="toy", param="r1").read_text())
    assert (sidecar["Units"], sidecar["Model"]) == ("1/s", "Toy fit")
    page = (out / "sub-01.html").read_text()
    for words in (
        "The images were doubled.",
        "The Toy fit took 96 volumes (Boyd et al., 2011).",
        "Toy R1",
    ):
        assert words in page


@dataclass
class Toy:
    flavour: str = option("plain", "how it tastes", "NAME", choices=("plain", "sweet"))
    weights: tuple[float, ...] = option((1.0, 2.5), "how much", "W", limits=POSITIVE)


def test_a_toy_option_is_parsed_described_and_checked(monkeypatch):
    for key, row in options_of(Toy).items():
        monkeypatch.setitem(parser.OPTIONS, key, row)
        monkeypatch.setitem(parser.FIELD_TYPES, key, Toy.__annotations__[key])
    text = " ".join(parser.build_parser().format_help().split())
    assert "--flavour NAME how it tastes (default: plain)" in text
    assert "how much (default: 1 2.5)" in text
    given = parser.build_parser().parse_args(["a", "b", "group", "--weights", "3", "0"])
    assert list(invalid_options(Toy("sour", tuple(given.weights)))) == [
        "flavour must be one of plain, sweet, not 'sour'",
        "weights must be a number above 0, not 0.0",
    ]


def test_every_row_names_code_and_options_that_exist():
    methods = [*METHODS.values(), SHORE]
    references = [name for method in methods for name in (method.estimator, method.text)]
    references += [
        name for step in STEPS.values() for name in (step.interface, step.requires) if name
    ]
    assert all(
        callable(resolve(name)) for name in [*references, *(row[0] for row in SPECTRA.values())]
    )
    assert {key for method in methods for key in method.options} <= set(FIT_KEYS)
