from pathlib import Path

from mcshore_bids.model.flags import DESCRIPTIONS
from mcshore_bids.model.maps import MAPS
from mcshore_bids.model.methods import METHODS, SHORE

MANUAL = Path(__file__).parents[2] / "docs" / "outputs.md"


def table(heading):
    """The rows of the first table under a heading of the manual."""
    section = MANUAL.read_text(encoding="utf-8").partition(f"## {heading}\n")[2]
    block = next(block for block in section.split("\n\n") if block.startswith("|"))
    return [[cell.strip(" `") for cell in row.split("|")[1:-1]] for row in block.splitlines()[2:]]


def test_the_manual_lists_every_map_with_its_units():
    expected = [[param, kind.description, kind.units] for param, kind in MAPS.items()]
    assert [row[:3] for row in table("Maps")] == expected


def test_the_manual_lists_every_flag():
    assert table("Flags") == [[str(flag.value), text] for flag, text in DESCRIPTIONS.items()]


def test_the_manual_lists_every_model():
    expected = {"tensor", SHORE.label, *(method.label for method in METHODS.values())}
    assert {label for row in table("Models") for label in row[0].split("`, `")} == expected
