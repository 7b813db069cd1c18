"""The works that the methods text may cite, from ``references.toml``."""

import re
import tomllib
from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class Reference:
    """One publication.

    Attributes
    ----------
    authors : str
        As in ``Basser PJ, De Santis S, et al.``
    year : int
    title, venue, volume, pages : str
        A preprint has no volume and no pages.
    """

    authors: str
    year: int
    title: str
    venue: str
    volume: str = ""
    pages: str = ""

    @property
    def short(self) -> str:
        """The form for running text."""
        names = [surname for surname, _ in self._names()]
        who = " and ".join(names) if len(names) <= 2 else f"{names[0]} et al."
        return f"{who}, {self.year}"

    def __str__(self) -> str:
        place = f"{self.venue} {self.volume}:{self.pages}" if self.volume else self.venue
        return f"{self.authors} ({self.year}). {self.title}. {place}."

    def bibtex(self, key: str) -> str:
        """Return a BibTeX entry, in UTF-8."""
        names = [f"{surname}, {'. '.join(initials)}." for surname, initials in self._names()]
        fields = {
            "author": " and ".join(names + ["others"] * self.authors.endswith("et al.")),
            "title": re.sub(r"[\w-]*[A-Z]{2}[\w-]*", r"{\g<0>}", self.title),
            "journal": self.venue,
            "year": self.year,
            "volume": self.volume,
            "pages": self.pages.replace("–", "--"),
        }
        body = ",\n".join(f"  {name} = {{{value}}}" for name, value in fields.items() if value)
        return f"@article{{{key},\n{body}\n}}\n"

    def _names(self) -> list[list[str]]:
        return [name.rsplit(" ", 1) for name in self.authors.split(", ") if name != "et al."]


_WORKS = tomllib.loads(Path(__file__).with_suffix(".toml").read_text(encoding="utf-8"))
REFERENCES = {key: Reference(**fields) for key, fields in _WORKS.items()}


def cite(*keys: str) -> str:
    """Return a citation for running text.

    Examples
    --------
    >>> cite("bogusz2025", "boyd2011")
    '(Bogusz and Pieciak, 2025; Boyd et al., 2011)'
    """
    return f"({'; '.join(REFERENCES[key].short for key in keys)})"


def spell_citations(text: str) -> str:
    """Write out the citations of a text that were marked by their keys.

    Examples
    --------
    >>> spell_citations("by ADMM [@boyd2011; twice]")
    'by ADMM (Boyd et al., 2011; twice)'
    """
    for key, work in REFERENCES.items():
        text = re.sub(rf"@{key}\b", f"@{work.short}", text)
    return re.sub(r"\[(@[^]]*)]", lambda found: f"({found[1].replace('@', '')})", text)


def cited_in(text: str) -> dict[str, Reference]:
    """Return the works that a text cites, by key, in alphabetical order."""
    return {key: work for key, work in REFERENCES.items() if work.short in text}
