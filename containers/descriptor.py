"""Write ``boutiques.json`` from the parser, and the version into Nipoppy's ``config.json``.

Run it with ``make descriptor``. Do not import it: Nipoppy refuses this folder once it holds
another, such as ``__pycache__``.
"""

import argparse
import json
from pathlib import Path
from typing import Any

from mcshore_bids import __version__
from mcshore_bids.cli.parser import build_parser

DESCRIPTOR = Path(__file__).with_name("boutiques.json")
NIPOPPY_CONFIG = Path(__file__).with_name("config.json")

#: A Boutiques ``File`` must exist beforehand, and the run makes these.
_CREATED = {"output_dir", "work_dir"}
_ERRORS = {1: "A subject failed; the others finished.", 2: "A wrong call, or no usable input."}


def describe(parser: argparse.ArgumentParser) -> dict[str, Any]:
    """Return the descriptor. Positional arguments come first, where no list can swallow them."""
    actions = [action for action in parser._actions if action.dest not in {"help", "version"}]
    actions.sort(key=lambda action: bool(action.option_strings))
    inputs = [_describe_input(action) for action in actions]
    return {
        "name": parser.prog,
        "description": parser.description,
        "author": "The mcshore-bids developers",
        "tool-version": __version__,
        "schema-version": "0.5",
        "command-line": " ".join([parser.prog, *(entry["value-key"] for entry in inputs)]),
        "container-image": {
            "type": "docker",
            "image": f"{parser.prog}:{__version__}",
            "entrypoint": True,
        },
        "inputs": inputs,
        "output-files": [
            {"id": "results", "name": "BIDS derivatives", "path-template": "[OUTPUT_DIR]"}
        ],
        "error-codes": [{"code": code, "description": text} for code, text in _ERRORS.items()],
        "tags": {"application-type": "bids", "domain": ["neuroinformatics", "diffusion MRI"]},
    }


def _describe_input(action: argparse.Action) -> dict[str, Any]:
    flag = next((name for name in action.option_strings if name.startswith("--")), None)
    choices = list(action.choices or ())
    entry: dict[str, Any] = {
        "id": action.dest,
        "name": flag.removeprefix("--") if flag else action.dest,
        "description": (action.help or "") % {"choices": ", ".join(choices)},
        "type": _kind(action),
        "optional": flag is not None,
        "value-key": f"[{action.dest.upper()}]",
    }
    if flag:
        entry["command-line-flag"] = flag
    if choices:
        entry["value-choices"] = choices
    if action.type is int:
        entry["integer"] = True
    if isinstance(action, argparse._AppendAction):
        entry["list"] = True
        if action.nargs is None:
            entry["list-separator"] = f" {flag} "
    return entry


def _kind(action: argparse.Action) -> str:
    if action.nargs == 0:
        return "Flag"
    if action.type in {int, float}:
        return "Number"
    is_path = action.type is Path or action.metavar == "PATH"
    return "File" if is_path and action.dest not in _CREATED else "String"


if __name__ == "__main__":
    config = json.loads(NIPOPPY_CONFIG.read_text(encoding="utf-8")) | {"VERSION": __version__}
    for path, content in ((DESCRIPTOR, describe(build_parser())), (NIPOPPY_CONFIG, config)):
        path.write_text(json.dumps(content, indent=2) + "\n", encoding="utf-8")
