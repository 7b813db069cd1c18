"""Each figure of a participant report, from the files that hold its data.

Throughout, ``outputs`` holds the files of one source, ``model`` is a ``model-`` entity and
``param`` a ``param-`` entity.
"""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from mcshore_bids.arrays import Array
from mcshore_bids.io.derivatives.naming import sibling
from mcshore_bids.reports import boxes, plots
from mcshore_bids.reports.glyphs import draw_glyphs
from mcshore_bids.reports.mosaic import Outline, Tile, draw_mosaic, map_tiles, robust_limits
from mcshore_bids.reports.outputs import Outputs, read_sidecar, read_stored, read_tsv
from mcshore_bids.reports.style import WIDTH, coordinates, map_title

ATLAS_TITLES = {"JHU": "JHU labels", "tissue": "Tissues", "custom": "Your labels"}
#: FA and MD together show nearly all that these would.
NOT_DRAWN = ("ad", "rd")
#: These stand out against grey.
_BRIGHT = ("#ff6b6b", "#ffd166", "#06d6a0", "#4cc9f0", "#e0aaff")


def overview(outputs: Outputs) -> Figure:
    """Show free water or else FA, colour FA and a weighted volume, in half the page's width.

    A folder of an earlier release lacks the last two, and shows the maps that it has.
    """
    models = outputs.record.models
    wanted = [*((model, "fwf") for model in models), ("tensor", "fa"), *((m, "pd") for m in models)]
    found = [(model, param) for model, param in wanted if outputs.map(model, param)][:1]
    colour = [("tensor", p) for p in ("rgb", "fa") if outputs.map("tensor", p)][:1]
    tiles = [
        tile
        for model, param in dict.fromkeys(found + colour)
        for tile in map_tiles_of(outputs, model, [param])
    ]
    if outputs.weighted:
        image, sidecar = read_stored(outputs.weighted), read_sidecar(outputs.weighted)
        title = f"Volume {sidecar['Volume']}, b = {sidecar['BValue']:.0f} s/mm²"
        limits = robust_limits(image[outputs.slicer.mask], from_zero=True)
        tiles.append(Tile(title, image, limits, masked=False))
    return draw_mosaic(outputs.slicer, tiles, columns=1, width=WIDTH / 2)


def mask_outline(outputs: Outputs, reference: Path) -> Figure:
    """Outline the mask on the reference image.

    Parameters
    ----------
    outputs : Outputs
    reference : Path
        A 3D image on the mask's grid.

    Returns
    -------
    Figure
    """
    slicer, image = outputs.slicer, read_stored(reference)
    limits = robust_limits(image[slicer.mask], from_zero=True)
    outline = Outline("Brain mask", slicer.mask, _BRIGHT[0])
    tile = Tile("Reference image", image, limits, "gray", [outline])
    return draw_mosaic(slicer, [tile], columns=1)


def distortion(outputs: Outputs, before: Path, after: Path, field: Path) -> Figure:
    """Outline the mask on the reference image before and after correction, and show the field.

    Parameters
    ----------
    outputs : Outputs
    before, after, field : Path
        3D images on the mask's grid. The field is in Hz.

    Returns
    -------
    Figure
    """
    slicer, hertz = outputs.slicer, read_stored(field)
    images = {"Before": read_stored(before), "After": read_stored(after)}
    limits = robust_limits(images["After"][slicer.mask], from_zero=True)
    outline = [Outline("Brain mask", slicer.mask, _BRIGHT[0], 0.6)]
    tiles = [Tile(title, image, limits, "gray", outline) for title, image in images.items()]
    # The peaks are what one looks for, and they fill less than a hundredth of the brain.
    most = robust_limits(np.percentile(np.abs(hertz[slicer.mask]), [99.9]), from_zero=True)[1]
    return draw_mosaic(
        slicer, [*tiles, Tile("Field (Hz)", hertz, (-most, most), "RdBu_r")], columns=1
    )


def atlases(outputs: Outputs) -> Figure:
    """Outline each atlas on FA, or failing that on the reference image.

    Parameters
    ----------
    outputs : Outputs

    Returns
    -------
    Figure
    """
    fa = outputs.map("tensor", "fa")
    ground = np.nan_to_num(read_stored(fa or outputs.reference))  # type: ignore[arg-type]
    limits = (0, 0.9) if fa else robust_limits(ground[outputs.slicer.mask], from_zero=True)
    tiles = []
    for atlas, name in ATLAS_TITLES.items():
        if path := outputs.labels(atlas):
            sidecar = read_sidecar(path)
            verdict = ", poor" if sidecar["RegistrationPoor"] else ""
            title = f"{name}{' over FA' if fa else ''} (score {sidecar['RegistrationScore']:.2f}"
            tiles.append(Tile(f"{title}{verdict})", ground, limits, "gray", _outlines(atlas, path)))
    return draw_mosaic(outputs.slicer, tiles, columns=1)


def maps(outputs: Outputs, model: str, params: list[str]) -> Figure:
    """Show three slices of each of a model's maps.

    Parameters
    ----------
    outputs : Outputs
    model : str
    params : list of str
        Of 3D maps.

    Returns
    -------
    Figure
    """
    return draw_mosaic(outputs.slicer, map_tiles_of(outputs, model, params))


def map_tiles_of(outputs: Outputs, model: str, params: list[str]) -> list[Tile]:
    """Return a tile for each of a model's maps and compartments.

    Parameters
    ----------
    outputs : Outputs
    model : str
    params : list of str
        Of 3D maps.

    Returns
    -------
    list of Tile
        The compartments of one map share their colour limits.
    """
    tiles = []
    for param in params:
        tiles += map_tiles(param, _titled(outputs, model, param), outputs.slicer.core)
    return tiles


def by_method(outputs: Outputs, param: str, paths: dict[str, Path]) -> Figure:
    """Show one map of each named method, on one scale.

    Parameters
    ----------
    outputs : Outputs
    param : str
    paths : dict of Path
        The map of each method, by the method's title.

    Returns
    -------
    Figure
    """
    volumes = {f"{map_title(param)}, {name}": read_stored(path) for name, path in paths.items()}
    return draw_mosaic(outputs.slicer, map_tiles(param, volumes, outputs.slicer.core))


def spectrum(outputs: Outputs, path: Path) -> Figure:
    """Plot a T1 spectrum's mean over the brain and over each tissue.

    Parameters
    ----------
    outputs : Outputs
    path : Path
        A ``t1spectrum`` map, (x, y, z, T1 values).

    Returns
    -------
    Figure
    """
    grid = np.array(read_sidecar(path)["T1Grid"])
    # Volumes come first and are contiguous, as in the file.
    spectra = read_stored(path).T.reshape(len(grid), -1)
    fitted = np.isfinite(spectra[0])
    masks = {name: mask.T.ravel() & fitted for name, mask in outputs.tissues.items()}
    means = {name: spectra.compress(m, axis=1).mean(axis=1) for name, m in masks.items() if m.any()}
    return plots.draw_spectrum(grid, means)


def odf_glyphs(outputs: Outputs, model: str) -> Figure:
    """Draw a model's ODFs in one region.

    Parameters
    ----------
    outputs : Outputs
        It must hold the tensor's FA.
    model : str

    Returns
    -------
    Figure
    """
    odfs = _titled(outputs, model, "odf")
    grounds = (outputs.map("tensor", "fa"), outputs.map(model, "fwf"))
    return draw_glyphs(outputs.slicer, odfs, *(read_stored(path) for path in grounds if path))


def regions(path: Path, model: str) -> Figure:
    """Draw one model's boxes from a table of regions.

    Parameters
    ----------
    path : Path
        A ``desc-rois`` table.
    model : str

    Returns
    -------
    Figure
    """
    rows = boxes.headline_rows(read_tsv(path, numeric=boxes.STATISTICS))
    return boxes.draw_boxes(rows[(rows["model"] == model) & ~rows["metric"].isin(NOT_DRAWN)])


def curves(path: Path) -> Figure:
    """Plot a table of measured and fitted signals.

    Parameters
    ----------
    path : Path
        A ``desc-curves`` table.

    Returns
    -------
    Figure
    """
    table, sidecar = read_tsv(path), read_sidecar(path)
    voxels = zip(table["percentile"].unique(), sidecar["Positions"], strict=True)
    titles = [
        f"{percentile:g}th percentile of {sidecar['RankedBy']}\nat {coordinates(position)}"
        for percentile, position in voxels
    ]
    return plots.draw_curves(table, titles)


def residuals(outputs: Outputs, model: str, path: Path) -> Figure:
    """Plot a model's table of residuals.

    Parameters
    ----------
    outputs : Outputs
    model : str
    path : Path
        Its ``desc-residuals`` table.

    Returns
    -------
    Figure
    """
    odd, sigma = read_sidecar(path)["OddInversionTimes"], outputs.findings(model).get("NoiseSigma")
    return plots.draw_residuals(read_tsv(path), odd, sigma or np.nan)


def _titled(outputs: Outputs, model: str, param: str) -> dict[str, Array]:
    """Read one map of each compartment. A lone compartment needs no name in its title."""
    paths = outputs.compartments(model, param)
    if len(paths) == 1:
        return {map_title(param): read_stored(*paths.values())}
    return {map_title(param, name): read_stored(path) for name, path in paths.items()}


def _outlines(atlas: str, path: Path) -> list[Outline]:
    labels = read_stored(path)
    if atlas == "custom":
        return [Outline("Borders", labels, _BRIGHT[1], 0.6)]
    names = read_tsv(sibling(path, ".tsv")).sort_values("index")
    key = "name" if atlas == "tissue" else "abbreviation"
    members = names.groupby(key, sort=False)["index"].agg(list)
    masks = {name: np.isin(labels, indices) for name, indices in members.items()}
    if atlas == "tissue":
        grey = Outline("GM", masks["GM"], f"{_BRIGHT[3]}c0", 0.4)
        return [grey, Outline("WM", masks["WM"], _BRIGHT[1], 0.5)]
    coloured = map(Outline, masks, masks.values(), _BRIGHT)
    return [Outline("Other labels", labels > 0, "#6b78ff", 0.5), *coloured]
