"""The manual's table from the paper's equations to the code is true."""

import inspect
import re
from pathlib import Path
from pkgutil import resolve_name

import pytest

PAGE = (Path(__file__).parents[1] / "docs" / "paper.md").read_text()
TABLE = PAGE.partition("## From equation to code")[2]
ROWS = [
    (numbers.split(", "), re.findall(r"`(.+?)`", names))
    for numbers, names in re.findall(r"^\| (\d.*?) \| (.*) \|$", TABLE, re.MULTILINE)
]


def cited(source):
    lists = re.findall(r"[Ee]quations?((?:,?\s+(?:and\s+)?\d+[a-e]?\b)+)", source)
    return set(re.findall(r"\d+[a-e]?", " ".join(lists)))


def test_each_of_the_papers_22_equations_has_code():
    listed = {int(number.rstrip("abcde")) for numbers, names in ROWS if names for number in numbers}
    assert listed == set(range(1, 23))


@pytest.mark.parametrize(
    ("name", "numbers"), [(name, numbers) for numbers, names in ROWS for name in names]
)
def test_the_function_exists_and_cites_its_equations(name, numbers):
    function = resolve_name(f"mcshore_bids.model.{name}")
    assert set(numbers) <= cited(inspect.getsource(function))
