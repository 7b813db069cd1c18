"""Facts that stand in more than one file must agree."""

import re
import tomllib
from pathlib import Path

import pytest
import yaml
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

from mcshore_bids import __version__
from mcshore_bids.engine.plugin import read_plugin
from mcshore_bids.reports.references import REFERENCES

ROOT = Path(__file__).parents[2]
PYPROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))
PROJECT = PYPROJECT["project"]
NEEDED = {
    "requirements.lock": PROJECT["dependencies"] + PROJECT["optional-dependencies"]["validator"],
    "build.lock": PYPROJECT["build-system"]["requires"],
}


@pytest.mark.parametrize("name", NEEDED)
def test_the_lock_pins_what_the_project_asks_for(name):
    lines = (ROOT / "containers" / name).read_text().replace("\\\n", "").splitlines()
    pins = [re.fullmatch(r"([\w.-]+)==(\S+)(?: +--hash=sha256:\w{64})+", line) for line in lines]
    assert all(pins), "A line is not a version with its hashes."
    versions = {pin[1]: pin[2] for pin in pins}
    for wanted in map(Requirement, NEEDED[name]):
        version = versions.get(canonicalize_name(wanted.name))
        assert version, f"{wanted.name} is not locked. Run `make lock`."
        assert version in wanted.specifier, f"{wanted} is locked at {version}. Run `make lock`."


def test_the_citation_has_this_version_and_the_paper_that_the_reports_cite():
    citation = yaml.safe_load((ROOT / "CITATION.cff").read_text(encoding="utf-8"))
    paper, cited = citation["preferred-citation"], REFERENCES["bogusz2025"]
    names = [f"{author['family-names']} {author['given-names'][0]}" for author in paper["authors"]]
    assert citation["version"] == __version__
    assert ", ".join(names) == cited.authors
    assert (paper["title"], paper["year"]) == (cited.title, cited.year)


def test_the_apptainer_definition_describes_the_image_of_the_dockerfile():
    docker = (ROOT / "Dockerfile").read_text().replace("\\\n", "")
    definition = (ROOT / "workflows" / "apptainer.def").read_text()
    pairs = {
        "base": (r"^ARG BASE_IMAGE=(.+)", r"^From: (.+)"),
        "files": (r"^COPY (?!--)(.+) \S+$", r"^ +(\S+) /src/"),
        "steps": (r"install\.sh (\w+)", r"install\.sh (\w+)"),
        "variables": (r"^ENV (.+)", r"^ +export (.+)"),
        "entry point": (r'^ENTRYPOINT \["(.+)"', r"^ +exec (\S+)"),
    }

    def words(pattern, text):
        found = " ".join(re.findall(pattern, text, re.MULTILINE))
        return {word.rstrip("/") for word in found.split()}

    for what, (in_docker, in_definition) in pairs.items():
        assert words(in_docker, docker) == words(in_definition, definition) != set(), what


def test_the_example_for_use_plugin_is_accepted():
    assert read_plugin(ROOT / "workflows" / "slurm-plugin.yml").name == "SLURM"
