import json
import runpy
import shlex
import subprocess
import sys
from pathlib import Path

from mcshore_bids import __version__
from mcshore_bids.cli.parser import build_parser
from tests.running import bare_environment

CONTAINERS = Path(__file__).parents[2] / "containers"
DESCRIPTOR = CONTAINERS / "boutiques.json"


def bosh(home, *words):
    """Boutiques keeps a cache in the home folder, so it gets its own."""
    code = "import sys; from boutiques.bosh import bosh; print(bosh(sys.argv[1:]))"
    command = [sys.executable, "-c", code, *map(str, words)]
    env = bare_environment(HOME=str(home))
    result = subprocess.run(command, env=env, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    return result.stdout


def example(entry):
    kinds = {"Flag": True, "Number": 3 if entry.get("integer") else 0.5}
    value = entry.get("value-choices", [kinds.get(entry["type"], "8 G")])[0]
    return [value, value] if entry.get("list") else value


def test_the_descriptor_is_current():
    describe = runpy.run_path(CONTAINERS / "descriptor.py")["describe"]
    assert json.loads((CONTAINERS / "config.json").read_text())["VERSION"] == __version__
    assert json.loads(DESCRIPTOR.read_text()) == describe(build_parser()), "Run `make descriptor`."


def test_nipoppys_invocations_name_only_inputs_of_the_descriptor():
    inputs = {entry["id"] for entry in json.loads(DESCRIPTOR.read_text())["inputs"]}
    for step in json.loads((CONTAINERS / "config.json").read_text())["STEPS"]:
        assert json.loads((CONTAINERS / step["INVOCATION_FILE"]).read_text()).keys() <= inputs


def test_boutiques_accepts_it_and_hands_every_input_to_the_parser(tmp_path):
    bosh(tmp_path, "validate", DESCRIPTOR)
    given = {entry["id"]: example(entry) for entry in json.loads(DESCRIPTOR.read_text())["inputs"]}
    (tmp_path / "call.json").write_text(json.dumps(given))
    printed = bosh(tmp_path, "exec", "simulate", DESCRIPTOR, "-i", tmp_path / "call.json")
    call = next(line for line in printed.splitlines() if line.startswith("mcshore-bids "))

    parsed = vars(build_parser().parse_args(shlex.split(call)[1:]))

    assert json.loads(json.dumps(parsed, default=str)) == given | {"mem_mb": 8000}
