"""The manual's examples work.

``python`` and ``sh`` blocks are run, beside a tiny study in ``bids`` with its derivatives in
``out``. ``console`` blocks need Docker, Slurm or the user's files, so their commands are parsed.
"""

import doctest
import os
import re
import shlex
import shutil
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import pytest

from mcshore_bids.cli import app, parser, tools
from tests.running import make_dataset, run_app

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page, *languages):
    found = re.findall(r"^ *```(\w*)\n(.*?)^ *```$", page.read_text(), re.MULTILINE | re.DOTALL)
    return [(language, code) for language, code in found if language in languages]


def commands(page):
    text = "".join(code for _, code in blocks(page, "console")).replace("\\\n", " ")
    return [shlex.split(line, comments=True) for line in re.findall(r"^ *\$ (.*)", text, re.M)]


def pages_with(content):
    pages = [page for page in PAGES if content(page)]
    return pytest.mark.parametrize("page", pages, ids=lambda page: page.name)


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    folder = tmp_path_factory.mktemp("manual")
    bids = make_dataset(folder / "bids", "sub-01", "sub-02")
    assert run_app(bids, folder / "out") == 0
    assert app.main([str(bids), str(folder / "out"), "group"]) == 0
    shutil.copytree(ROOT / "workflows", folder / "workflows")
    return folder


@pages_with(lambda page: blocks(page, "python", "sh"))
def test_the_examples_run(page, study):
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    for language, code in blocks(page, "python", "sh"):
        program = [sys.executable] if language == "python" else ["bash", "-e"]
        done = subprocess.run(
            [*program, "-c", code],
            cwd=study,
            env=os.environ | {"PATH": path},
            capture_output=True,
            text=True,
        )
        assert done.returncode == 0, code + done.stderr


@pages_with(commands)
def test_the_other_commands_are_understood(page):
    for words in commands(page):
        names = [Path(word).name for word in words]
        levels = [place for place, word in enumerate(words) if word in {"participant", "group"}]
        if "mcshore" in names:
            assert tools.build_parser().parse_args(words[names.index("mcshore") + 1 :]).run
        elif levels and words[0] in {"mcshore-bids", "docker", "apptainer", "singularity"}:
            assert parser.build_parser().parse_args(words[levels[0] - 2 :]).analysis_level
        elif words[:2] == ["python", "-m"] and words[2].startswith("benchmarks."):
            assert import_module(words[2]).main
        elif words[0] == "make":
            assert f"\n{words[1]}:" in (ROOT / "Makefile").read_text()


@pages_with(Path.exists)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            titles = re.findall(r"^#+ (.*)", path.read_text().lower(), re.MULTILINE)
            assert anchor in {re.sub(r"[^\w -]", "", title).replace(" ", "-") for title in titles}


@pytest.mark.parametrize(
    "module",
    [
        ".".join(path.relative_to(ROOT).with_suffix("").parts)
        for path in sorted(ROOT.glob("mcshore_bids/**/*.py"))
        # Those of the interfaces need files, and run in tests/interfaces.
        if ">>> " in path.read_text() and path.parent.name != "interfaces"
    ],
)
def test_the_examples_in_docstrings_run(module):
    assert doctest.testmod(import_module(module)).failed == 0
