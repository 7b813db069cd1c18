"""Direction-coloured ODF glyphs, drawn by casting rays in NumPy so that no OpenGL is needed."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle
from scipy.ndimage import uniform_filter

from mcshore_bids.arrays import Array
from mcshore_bids.model.harmonics import harmonic_order, harmonics, spiral
from mcshore_bids.reports.mosaic import dark_canvas, draw_title, mark_sides
from mcshore_bids.reports.slices import Cut, Slicer
from mcshore_bids.reports.style import WIDTH

Window = tuple[slice, slice]

_WINDOW_VOXELS = 12
#: Samples across a glyph. An even number puts none at its centre, which has no direction.
_PIXELS = 48
#: In inches: the longer side of a panel of glyphs, the gap around it, and that below it.
_SIDE, _GAP, _FOOT = 3.7, 0.12, 0.22
_FRAME_COLOUR = "#ffd166"


def draw_glyphs(
    slicer: Slicer, odfs: dict[str, Array], fa: Array, free_water: Array | None = None
) -> Figure:
    """Draw ODFs in one region, beside a map of its place.

    The region is where anisotropic tissue meets free water. All panels share one scale,
    except that the few largest glyphs shrink to fit their voxels.

    Parameters
    ----------
    slicer : Slicer
    odfs : dict of (x, y, z, harmonics) ndarray
        One or two, by title: MRtrix3's basis, in scanner coordinates.
    fa : (x, y, z) ndarray
    free_water : (x, y, z) ndarray, optional
        Its fraction of the signal.

    Returns
    -------
    Figure
    """
    (cut,) = slicer.cuts(1)
    ground = np.nan_to_num(slicer.take(fa, cut)).clip(0, 1)
    water = 0 * ground if free_water is None else np.nan_to_num(slicer.take(free_water, cut))
    window = _choose_window(ground, water.clip(0, 1), slicer.take(slicer.mask, cut))
    panels = {title: np.nan_to_num(slicer.take(odf, cut)[window]) for title, odf in odfs.items()}
    peaks = {title: _peaks(coefficients) for title, coefficients in panels.items()}
    scale = max(np.percentile(each, 90) for each in peaks.values()) or 1

    size = np.array(ground[window].shape[::-1]) * _SIDE / max(ground[window].shape)
    figure, canvas = dark_canvas(size[1] + _FOOT + 2.5 * _GAP)
    locator = WIDTH - 2 * _SIDE - 4 * _GAP
    left = (WIDTH - locator - len(panels) * (size[0] + _GAP)) / 2
    _draw_locator(canvas, slicer, cut, ground, window, (left, locator, size[1] + _FOOT))
    left += locator + _GAP
    for title, coefficients in panels.items():
        extent = (left, left + size[0], _FOOT, _FOOT + size[1])
        canvas.imshow(ground[window], cmap="gray", vmin=0, vmax=3, extent=extent, aspect="auto")
        fitting = coefficients / np.maximum(peaks[title], scale)[..., None]
        glyphs = cast_glyphs(fitting, slicer.frame(cut))
        canvas.imshow(glyphs, extent=extent, aspect="auto", interpolation="bilinear")
        draw_title(canvas, left, extent[3], title)
        mark_sides(canvas, cut, (*extent[:2], 0, extent[3]))
        left += size[0] + _GAP
    return figure


def cast_glyphs(coefficients: Array, frame: Array) -> Array:
    """Make a picture of a slice of ODFs.

    Parameters
    ----------
    coefficients : (rows, columns, harmonics) ndarray
        An amplitude of 1 fills a cell.
    frame : (3, 3) ndarray
        The directions to the picture's right, top and viewer, in the frame of the harmonics.

    Returns
    -------
    (height, width, 4) ndarray of uint8
        RGBA, with row 0 at the bottom.
    """
    steps = np.linspace(-1, 1, _PIXELS)
    up, right, near = np.meshgrid(steps, steps, steps[::-1], indexing="ij")
    points = np.stack([right, up, near], axis=-1).reshape(-1, 3) @ frame
    radii = np.linalg.norm(points, axis=1)
    directions = points / radii[:, None]
    basis = harmonics(harmonic_order(coefficients.shape[-1]), directions).astype(np.float32)
    reach = np.where(radii <= 1, radii, np.inf).astype(np.float32)

    rows, columns, _ = coefficients.shape
    inside = coefficients.reshape(rows * columns, -1).astype(np.float32) @ basis.T >= reach
    inside = inside.reshape(rows, columns, _PIXELS**2, _PIXELS)
    depth = inside.argmax(axis=-1, keepdims=True)
    # Light falls off towards the centre, which lets the lobes stand out from the waist.
    lit = (255 * (np.abs(directions) * (0.7 + 0.5 * radii[:, None])).clip(0, 1)).astype(np.uint8)
    colours = lit.take(np.arange(_PIXELS**2) * _PIXELS + depth[..., 0], axis=0)
    cells = np.concatenate([colours, np.uint8(255) * np.take_along_axis(inside, depth, -1)], -1)
    cells = cells.reshape(rows, columns, _PIXELS, _PIXELS, 4).swapaxes(1, 2)
    return cells.reshape(rows * _PIXELS, columns * _PIXELS, 4)


def _peaks(coefficients: Array) -> Array:
    basis = harmonics(harmonic_order(coefficients.shape[-1]), spiral(300))
    return np.asarray((coefficients @ basis.T).max(axis=-1))


def _choose_window(fa: Array, free_water: Array, mask: Array) -> Window:
    def mean(image: Array) -> Array:
        return np.asarray(uniform_filter(image.astype(float), _WINDOW_VOXELS, mode="constant"))

    # The power keeps the window off the brain's rim, where noise passes for anisotropy.
    score = mean(fa * (1 - free_water)) * (0.1 + mean(free_water)) * mean(mask) ** 8
    centre = np.unravel_index(score.argmax(), score.shape)
    row, column = (max(int(place) - _WINDOW_VOXELS // 2, 0) for place in centre)
    return slice(row, row + _WINDOW_VOXELS), slice(column, column + _WINDOW_VOXELS)


def _draw_locator(
    canvas: Axes, slicer: Slicer, cut: Cut, fa: Array, window: Window, room: tuple[float, ...]
) -> None:
    """Show the whole slice with the window on it. `room` is its left edge, width and top."""
    left, width, top = room
    size = slicer.size(cut)
    size = size * min(width / size[0], (top - _GAP) / size[1])
    extent = (left, left + size[0], top - size[1], top)
    canvas.imshow(fa, cmap="gray", vmin=0, vmax=0.9, extent=extent, aspect="auto")
    across, up = size / fa.shape[::-1]
    corner = (left + window[1].start * across, extent[2] + window[0].start * up)
    rows, columns = fa[window].shape
    canvas.add_patch(Rectangle(corner, columns * across, rows * up, fill=False, ec=_FRAME_COLOUR))
    draw_title(canvas, left, top, "FA, with the region")
    mark_sides(canvas, cut, extent)
