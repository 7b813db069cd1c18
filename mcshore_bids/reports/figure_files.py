"""Keeping a figure of the group report as an SVG file too, for a paper."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from matplotlib import rc_context
from matplotlib.figure import Figure

from mcshore_bids.io.formats.atomic import atomic_path

#: Text stays editable, and the same figure gives the same bytes.
_SVG_SETTINGS: dict[Any, Any] = {"svg.fonttype": "none", "svg.hashsalt": "mcshore-bids"}
#: Of the slices in a figure, which are its only raster images. Journals ask for 300.
_SLICE_DPI = 300


def saved(draw: Callable[..., Figure], path: Path) -> Callable[..., Figure]:
    """Wrap a function for `Section.add_figure`, so that it also writes its figure to `path`."""

    def draw_and_save(*args: Any) -> Figure:
        figure = draw(*args)
        with rc_context(_SVG_SETTINGS), atomic_path(path) as partial:
            figure.savefig(partial, dpi=_SLICE_DPI, metadata={"Date": None})
        return figure

    return draw_and_save
