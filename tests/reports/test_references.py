import re
from pathlib import Path

import mcshore_bids
from mcshore_bids.reports.references import REFERENCES, cite, cited_in


def test_each_citation_names_one_work():
    for key in REFERENCES:
        assert list(cited_in(f"As shown {cite(key)}.")) == [key]


def test_the_package_cites_only_works_that_it_lists():
    source = "".join(path.read_text() for path in Path(mcshore_bids.__path__[0]).rglob("*.py"))
    assert set(re.findall(r"@([a-z]+\d{4}[a-z]?)\b", source)) <= set(REFERENCES)


def test_bibtex_keeps_surnames_initials_and_capitals():
    assert "{De Santis, S. and Barazany, D. and Jones, D. K. and Assaf, Y.}" in REFERENCES[
        "desantis2016"
    ].bibtex("key")
    entry = REFERENCES["hutter2018"].bibtex("key")
    assert "Christiaens, D. and others}" in entry
    assert "using {ZEBRA}}" in entry
