"""The look that all figures share, and their way into a page. Nothing here needs a display."""

import base64
import io
import re
import warnings
from collections.abc import Callable, Iterable
from pathlib import Path

import numpy as np
from matplotlib import colormaps, rc_params_from_file, style
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from numpy.typing import ArrayLike
from PIL import Image

from mcshore_bids.arrays import Array
from mcshore_bids.model.maps import MAPS, NO_UNITS, SIGNAL_UNITS

_STYLE_FILE = Path(__file__).with_name("templates") / "report.mplstyle"
_SETTINGS = rc_params_from_file(_STYLE_FILE, use_default_template=False)

#: Of every figure, in inches.
WIDTH = 10.0
INK, MUTED, ALERT = _SETTINGS["text.color"], _SETTINGS["axes.edgecolor"], "#c0392b"
#: Told apart with any kind of colour vision.
PALETTE = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00", "#6a51a3", "#555555")
COMPARTMENT_NAMES = {"total": "IEW+FW", "iew": "IEW"}

#: In inches: room for an axis with its label, a tick label that overhangs, and a power of ten.
_MARGINS = {"left": 0.8, "right": 0.2, "top": 0.2, "bottom": 0.48}
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


def render(draw: Callable[[], Figure]) -> Image.Image:
    """Draw a figure in the reports' style, whatever the user's Matplotlib settings.

    Parameters
    ----------
    draw : callable
        Returns the Figure.

    Returns
    -------
    PIL.Image.Image
        In RGB.
    """
    with style.context(["default", _STYLE_FILE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from font")
        canvas = FigureCanvasAgg(draw())
        canvas.draw()
    return Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")


def data_uri(picture: Image.Image) -> str:
    """Return a picture as the source of an ``<img>``."""
    encoded = io.BytesIO()
    # Lossless WebP would be a third smaller, and take four times as long.
    picture.save(encoded, "png", compress_level=1)
    return "data:image/png;base64," + base64.b64encode(encoded.getvalue()).decode()


def chart(height: float, **margins: float) -> Figure:
    """Return an empty figure for plots.

    Parameters
    ----------
    height : float
        In inches.
    **margins : float
        ``left``, ``right``, ``top`` or ``bottom``, in inches. Without any, Matplotlib fits the
        plots around their labels, which takes as long as drawing them.

    Returns
    -------
    Figure
    """
    if not margins:
        return Figure((WIDTH, height), layout="constrained")
    left, right, top, bottom = (_MARGINS | margins).values()
    figure = Figure((WIDTH, height))
    figure.subplots_adjust(left / WIDTH, bottom / height, 1 - right / WIDTH, 1 - top / height)
    return figure


def shell_colours(shells: ArrayLike) -> dict[float, Array]:
    """Give each distinct b-value a colour, from dark at the lowest.

    Parameters
    ----------
    shells : array_like
        b-values, in s/mm².

    Returns
    -------
    dict of (4,) ndarray
        RGBA from 0 to 1, by rising b.
    """
    values = np.unique(shells)
    return dict(zip(values, colormaps["viridis"](np.linspace(0, 0.85, len(values))), strict=True))


def coordinates(point: Iterable[float]) -> str:
    """Spell a place in whole mm, as in ``(12, −40, 6) mm``."""
    return f"({', '.join(str(round(mm)) for mm in point)}) mm".replace("-", "−")


def map_title(param: str, compartment: str | None = None) -> str:
    """Name a map, as in ``RTOP, IEW``.

    Parameters
    ----------
    param : str
        Its ``param-`` entity.
    compartment : {"total", "iew"}, optional

    Returns
    -------
    str
    """
    title = MAPS[param].title
    return f"{title}, {COMPARTMENT_NAMES[compartment]}" if compartment else title


def scaled_units(param: str, largest: float = 1.0) -> tuple[float, str]:
    """Choose a power of ten that keeps a map's numbers short.

    Parameters
    ----------
    param : str
        The map's ``param-`` entity.
    largest : float
        The largest value to be shown, in the map's units.

    Returns
    -------
    scale : float
        To divide the values by.
    units : str
        To follow a title.

    Examples
    --------
    >>> scaled_units("rtop", 7.3e5)
    (100000.0, ' (10⁵ mm⁻³)')
    >>> scaled_units("gfa", 0.8)
    (1.0, '')
    """
    power = int(np.floor(np.log10(largest))) if 0 < largest < np.inf else 0
    # Diffusivities are known to their readers in one unit.
    power = -3 if MAPS[param].units == "mm^2/s" else 0 if -3 < power < 3 else power
    units = {NO_UNITS: "", SIGNAL_UNITS: "a.u."}.get(MAPS[param].units, MAPS[param].units)
    text = f"{f'10^{power}' if power else ''} {units}".strip()
    text = re.sub(r"\^(-?\d+)", lambda match: match[1].translate(_SUPERSCRIPTS), text)
    return 10.0**power, f" ({text})" if text else ""
