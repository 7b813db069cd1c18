"""The parts of a page, and writing it as one self-contained HTML file."""

import logging
import math
import multiprocessing
import operator
import os
import re
import sys
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined
from matplotlib.figure import Figure

from mcshore_bids import __version__
from mcshore_bids.errors import MCShoreError
from mcshore_bids.io.derivatives.record import Record, record_paths
from mcshore_bids.io.formats.atomic import write_text
from mcshore_bids.io.formats.text import MISSING
from mcshore_bids.reports.style import data_uri, render

logger = logging.getLogger(__name__)

#: What a reader would type: a command in backticks, or an option with any numbers after it.
_TYPED = re.compile(r"(`[^`\n]+`|(?<![\w-])--[a-z][a-z0-9-]*(?: \d+(?:\.\d+)?\b)*)")


@dataclass(frozen=True)
class Cell:
    """A table cell.

    Attributes
    ----------
    text : str
    mark : {"", "best", "alert"}
    link : str
        The name of a file beside the page, if any.
    """

    text: str
    mark: str = ""
    link: str = ""


@dataclass(frozen=True)
class Table:
    """A table whose first column names its rows.

    Attributes
    ----------
    header : sequence of str
    rows : sequence of sequence of Cell or str
    folded : bool
        Whether it opens on a click.
    """

    header: Sequence[str]
    rows: Sequence[Sequence[Cell | str]]
    folded: bool = False


@dataclass(frozen=True)
class Panel:
    """A figure or a table; or, with neither, the reason why it is missing.

    Attributes
    ----------
    title, caption : str
    image : str
        The figure, as a data URI.
    table : Table or None
    problem : str
    folded : bool
        Whether the figure opens on a click.
    contents : str
        What the figure shows, for a reader who cannot see it.
    """

    title: str
    caption: str = ""
    image: str = ""
    table: Table | None = None
    problem: str = ""
    folded: bool = False
    contents: str = ""


@dataclass
class Section:
    """Panels under one heading.

    Attributes
    ----------
    title : str
    owner : str
        Names the page, for the log.
    panels : list of Panel
    """

    title: str
    owner: str
    panels: list[Panel] = field(default_factory=list)

    def add_figure(
        self,
        title: str,
        caption: str,
        draw: Callable[..., Figure],
        *args: Any,
        folded: bool = False,
        contents: str = "",
    ) -> None:
        """Add a figure, or the reason why it could not be drawn.

        Parameters
        ----------
        title, caption : str
        draw : callable
            Returns the Figure. It runs in the reports' style.
        *args
            For `draw`.
        folded : bool
            Whether it opens on a click.
        contents : str
            Its alternative text, if the title says too little.
        """

        def make() -> Panel:
            image = data_uri(render(lambda: draw(*args)))
            return Panel(title, caption, image, folded=folded, contents=contents)

        self._add(title, make)

    def add_table(self, title: str, caption: str, make: Callable[..., Table], *args: Any) -> None:
        """Add a table, or the reason why it could not be made.

        Parameters
        ----------
        title, caption : str
        make : callable
            Returns the `Table`.
        *args
            For `make`.
        """
        self._add(title, lambda: Panel(title, caption, table=make(*args)))

    def _add(self, title: str, make: Callable[[], Panel]) -> None:
        panel, problem = attempt(f"“{title}” of {self.owner}", make)
        self.panels.append(panel or Panel(title, problem=problem))


def attempt(what: str, make: Callable[[], Any]) -> tuple[Any, str]:
    """Make one part of a page, and log it if that fails.

    The maps are safe by now, so nothing that goes wrong in one part may cost the whole page.

    Parameters
    ----------
    what : str
        Names the part, for the log.
    make : callable

    Returns
    -------
    result : object
        What `make` returned, or None.
    problem : str
        Why it failed, or empty.
    """
    try:
        return make(), ""
    except Exception as error:
        problem = f"{type(error).__name__}: {error}"
        logger.warning("%s is missing from the report. %s", what, problem)
        logger.debug("The traceback:", exc_info=True)
        return None, problem


def side_by_side(parts: Sequence[Callable[[], Section]], cores: int) -> list[Section]:
    """Make sections in forked processes, since Matplotlib can use only one thread."""
    # Elsewhere a new process would take longer to import its libraries than to draw.
    if cores < 2 or sys.platform != "linux":
        return [make() for make in parts]
    context = multiprocessing.get_context("fork")
    with ProcessPoolExecutor(min(cores, len(parts)), context, _end_with_parent) as pool:
        return list(pool.map(operator.call, parts))


def _end_with_parent() -> None:
    """Leave no process waiting for work, and holding the report's lock, if its parent is killed."""

    def watch(parent: Any) -> None:
        parent.join()
        os._exit(1)

    threading.Thread(target=watch, args=[multiprocessing.parent_process()], daemon=True).start()


def readable_records(
    output_dir: Path, subject: str | None = None
) -> tuple[list[Record], list[str]]:
    """Read the records in an output folder, and pass over damaged ones.

    Parameters
    ----------
    output_dir : Path
    subject : str, optional
        A label without ``sub-``. By default, all subjects.

    Returns
    -------
    records : list of Record
    problems : list of str
        What is wrong with each of the others.
    """
    records, problems = [], []
    for path in record_paths(output_dir, subject):
        try:
            records.append(Record.read(path))
        except MCShoreError as error:
            problems.append(str(error))
    return records, problems


def number(value: float, digits: int = 3) -> str:
    """Spell a number for a table.

    Parameters
    ----------
    value : float
    digits : int
        Significant digits. All that stand before the point are kept.

    Returns
    -------
    str

    Examples
    --------
    >>> number(0.5), number(12345.6), number(float("nan"))
    ('0.500', '12,346', 'n/a')
    """
    if not math.isfinite(value):
        return MISSING
    decimals = max(digits - 1 - math.floor(math.log10(abs(value))), 0) if value else 0
    return f"{value:,.{decimals}f}" if decimals <= 6 else f"{value:.{digits - 1}e}"


def write_page(path: Path, template: str, **content: Any) -> Path:
    """Fill a template. Every value is escaped, so users' text stays text.

    Parameters
    ----------
    path : Path
        The page to write.
    template : str
        A file in ``templates``.
    **content
        The template's variables.

    Returns
    -------
    Path
    """
    environment = Environment(
        loader=PackageLoader(__package__),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["split_typed"] = _TYPED.split
    page = environment.get_template(template).render(version=__version__, **content)
    return write_text(path, page)
