import subprocess
import sys
from dataclasses import fields
from pathlib import Path

import pytest

from mcshore_bids.cli.app import main
from mcshore_bids.cli.parser import build_parser, to_settings
from mcshore_bids.settings import FIT_KEYS, Settings
from tests.tiny_scan import save


def parse(*options):
    return to_settings(build_parser().parse_args(["in", "out", "participant", *map(str, options)]))


def test_options_and_settings_match_one_to_one():
    options = {action.dest for action in build_parser()._actions}
    settings = {field.name for field in fields(Settings)} - {"fit"} | set(FIT_KEYS)
    assert options - {"help", "version", "config_file"} == settings


def test_the_manual_names_every_option_and_setting():
    manual = (Path(__file__).parents[2] / "docs" / "running.md").read_text(encoding="utf-8")
    for action in build_parser()._actions[1:]:
        for flag in action.option_strings:
            assert f"`{flag}" in manual
            key = max(action.option_strings, key=len)[2:].replace("-", "_")
            assert action.dest in {key, "nprocs", "use_plugin"} or f"`{action.dest}`" in manual


@pytest.mark.parametrize(
    ("options", "setting", "value"),
    [
        (["--nthreads", 3], "nprocs", 3),
        (["--n_cpus", 3], "nprocs", 3),
        (["--n-cpus", 3], "nprocs", 3),
        (["--mem_mb", 8000], "mem_mb", 8000),
        (["--mem-mb", "8000M"], "mem_mb", 8000),
        (["--mem", "2.5GB"], "mem_mb", 2500),
        (["--mem", "8g"], "mem_mb", 8000),
        (["--skip_bids_validation"], "skip_bids_validation", True),
        (["--session_label", "ses-ses1", "s"], "session_labels", ("ses1", "s")),
        (["--method", "s", "--method", "l", "s"], "methods", ("s", "l")),
        (["--nipype-plugin-file", "/p.yml"], "use_plugin", Path("/p.yml")),
        (["-d", "masks=/a", "/b=c"], "derivatives", (Path("/a"), Path("/b=c"))),
        (["--atlases", "none"], "atlases", ()),
        (["-vv"], "verbose", 2),
    ],
)
def test_spellings(options, setting, value):
    assert getattr(parse(*options), setting) == value


def test_the_command_line_wins_over_the_config_file(tmp_path):
    config = save(tmp_path / "c.toml", 'methods = ["s", "l"]\nradial_order = 4\nlambda1 = 0.1')
    settings = parse("--radial-order", 6, "--config-file", config, "--method", "wl")
    assert (settings.methods, settings.fit.radial_order, settings.fit.lambda1) == (("wl",), 6, 0.1)


@pytest.mark.parametrize("options", [["--mem", "lots"], ["--method", "dti"], ["--partic", "01"]])
def test_a_call_that_cannot_be_parsed_ends_with_status_2(options):
    with pytest.raises(SystemExit) as caught:
        parse(*options)
    assert caught.value.code == 2


@pytest.mark.parametrize(
    "options", [["--nprocs", "0"], ["--radial-order", "5"], ["--config-file", "absent.toml"]]
)
def test_a_wrong_value_ends_with_status_2_and_no_traceback(options, capsys):
    assert main(["in", "out", "participant", *options]) == 2
    log = capsys.readouterr().err
    assert options[1] in log
    assert "Traceback" not in log


@pytest.mark.parametrize("module", ["app", "tools"])
def test_help_loads_no_heavy_library(module):
    code = f"from mcshore_bids.cli.{module} import main; main(['--help'])"
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-c", code], capture_output=True, text=True, check=True
    )
    assert "usage: mcshore" in done.stdout
    assert "numpy" not in done.stderr
    assert "nipype" not in done.stderr
