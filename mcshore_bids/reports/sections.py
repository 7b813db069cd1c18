"""Which figures a source gets, given the files that it has, and how to read each of them."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from mcshore_bids.io.derivatives import sibling
from mcshore_bids.io.maps import INDICES
from mcshore_bids.model.options import SHORE
from mcshore_bids.reports import boxes, plots, summary
from mcshore_bids.reports.glyphs import draw_glyphs
from mcshore_bids.reports.mosaic import Outline, Tile, draw_mosaic, map_tiles, robust_limits
from mcshore_bids.reports.outputs import Outputs, read_sidecar, read_tsv, read_volume
from mcshore_bids.reports.page import Section
from mcshore_bids.reports.style import COMPARTMENT_NAMES, map_title

_SCALAR_MAPS = ("t1", "fwf", "pd", "fwfse", "t2star", "fa", "md", "rmse")
_ATLAS_TITLES = {"JHU": "JHU labels", "tissue": "Tissues", "custom": "Your labels"}
#: These stand out against grey.
_BRIGHT = ("#ff6b6b", "#ffd166", "#06d6a0", "#4cc9f0", "#e0aaff")
_REGION_NAMES = (
    "GCC, genu of the corpus callosum; PLIC, posterior limb of the internal capsule; ACR and SCR, "
    "anterior and superior corona radiata; SLF, superior longitudinal fasciculus."
)
_BOXES = (
    "Boxes span the quartiles of a region's unflagged voxels, in both hemispheres. The line is "
    "their median and the dot their mean. Whiskers add 1.5 interquartile ranges, as far as the "
    "quantity can go."
)
_COLOUR_LIMITS = "Colours span about the 1st to the 99th percentile; flat grey marks no value."


def source_sections(outputs: Outputs) -> list[Section]:
    """Draw everything that a source's files allow."""
    record = outputs.record
    sections = [
        _scan_section(outputs),
        _anatomy_section(outputs),
        _comparison_section(outputs),
        *(_model_section(outputs, model, title) for model, title in record.models.items()),
        _run_section(outputs),
    ]
    return [section for section in sections if section.panels]


def _scan_section(outputs: Outputs) -> Section:
    section = Section("Scan", outputs.record.stem)
    if volumes := outputs.acquisition:
        caption = "The volumes that were read. A dot's area counts those that share its settings."
        section.add_figure(
            "Acquisition", caption, lambda: plots.draw_acquisition(read_tsv(volumes))
        )
    if outputs.reference and outputs.mask:
        caption = (
            "The outline should follow the brain, and leave out the skull and the eyes. In every "
            "picture the subject's right (R) is on the left."
        )
        section.add_figure("Brain mask", caption, _draw_mask, outputs, outputs.reference)
    if confounds := outputs.confounds:
        caption = (
            "The motion that was found and corrected. Framewise displacement (FD) is that from one "
            "volume to the next."
        )
        section.add_figure("Head motion", caption, lambda: plots.draw_motion(read_tsv(confounds)))
    return section


def _anatomy_section(outputs: Outputs) -> Section:
    section = Section("Anatomy", outputs.record.stem)
    tensor = [param for param in ("fa", "md") if outputs.map("tensor", param)]
    if tensor:
        caption = "From one tensor a voxel, fitted over all inversion times, if any."
        section.add_figure("Diffusion tensor", caption, _draw_maps, outputs, "tensor", tensor)
    if any(map(outputs.labels, _ATLAS_TITLES)):
        caption = (
            "The outlines should follow the bright tracts. The score is the correlation of the "
            "scan with the warped template, 1 at best. "
        ) + (_REGION_NAMES if outputs.labels("JHU") else "")
        section.add_figure("Atlases", caption, _draw_atlases, outputs)
    if tensor and outputs.regions:
        section.add_figure("Tensor by region", _BOXES, _draw_regions, outputs.regions, "tensor")
    return section


def _model_section(outputs: Outputs, model: str, title: str) -> Section:
    section = Section(title, outputs.record.stem)
    _add_maps(section, outputs, model)
    if outputs.regions and outputs.map(model, "flags"):
        section.add_figure("Regions", _BOXES, _draw_regions, outputs.regions, model)
    _add_fit_quality(section, outputs, model)
    return section


def _add_maps(section: Section, outputs: Outputs, model: str) -> None:
    if spectrum := outputs.map(model, "t1spectrum"):
        caption = "The mean over voxels. Expect peaks for white matter, grey matter and fluid."
        section.add_figure("T1 spectrum", caption, _draw_spectrum, outputs, spectrum)
    if scalars := [param for param in _SCALAR_MAPS if outputs.map(model, param)]:
        caption = f"Structure in the RMSE map is signal that the model misses. {_COLOUR_LIMITS}"
        section.add_figure("Maps", caption, _draw_maps, outputs, model, scalars)
    separated = outputs.map(model, "msd", "iew") is not None
    if indices := [param for param in INDICES if _compartments(outputs, model, param)]:
        caption = (
            "Left, the whole signal (IEW+FW). Right, on the same scale, intra- and extra-axonal "
            "water alone (IEW). They should differ most beside the ventricles and in the cortex. "
        ) * separated + _COLOUR_LIMITS
        section.add_figure("Indices", caption, _draw_maps, outputs, model, indices)
    if _compartments(outputs, model, "odf") and outputs.map("tensor", "fa"):
        caption = (
            "Red is left–right, green is front–back and blue is head–foot. Lobes should follow "
            "the tracts; if they look mirrored, the b-vectors are."
        ) + " Both panels have one scale, so taking out free water sharpens the lobes." * separated
        section.add_figure("Fibre orientations", caption, _draw_odfs, outputs, model)


def _add_fit_quality(section: Section, outputs: Outputs, model: str) -> None:
    recovery = model != SHORE.label
    if curves := outputs.curves(model):
        caption = "Four voxels, from tissue to fluid, at the shortest echo time. " + (
            "Dots are measured and lines fitted, as means over each shell's directions. Lines "
            "zigzag if the directions change from one inversion time to the next."
            if recovery
            else "Each dot is one volume, and should lie on the diagonal."
        )
        section.add_figure("Measured and fitted signal", caption, _draw_curves, curves)
    if residuals := outputs.residuals(model):
        caption = (
            "Over the whole brain. The RMSE should lie near the noise level (dashed), with no "
            "volume far above its shell."
        ) + recovery * (
            " Noise lifts magnitude images where the signal is nulled, so a bump there is "
            "expected. A red band marks an inversion time that stands out."
        )
        section.add_figure("Residuals", caption, _draw_residuals, outputs, model, residuals)
    if flags := outputs.map(model, "flags"):
        section.add_table("Parameters of the fit", "", summary.findings_table, outputs, model)
        section.add_table("Flagged voxels", "", summary.flags_table, outputs, flags)


def _comparison_section(outputs: Outputs) -> Section:
    section = Section("Methods compared", outputs.record.stem)
    if sum(outputs.residuals(model) is not None for model in outputs.record.models) > 1:
        caption = (
            "Measured minus fitted signal, squared (a.u.²): by tissue over all volumes, and by "
            "shell (s/mm²) over the brain. The least is bold. These are the fitted data, so a "
            "method with more parameters also fits more of the noise."
        )
        section.add_table("Mean squared error", caption, summary.error_table, outputs)
    for param, title in (("fwf", "Free water by method"), ("rmse", "RMSE by method")):
        paths = {name: outputs.map(model, param) for model, name in outputs.record.models.items()}
        if len(found := {name: path for name, path in paths.items() if path}) > 1:
            section.add_figure(title, "On one scale.", _draw_by_method, outputs, param, found)
    return section


def _run_section(outputs: Outputs) -> Section:
    record, section = outputs.record, Section("Run", outputs.record.stem)
    if record.settings:
        section.add_table("Settings", "", summary.settings_table, record)
    if record.stages:
        section.add_table("Time and memory", "", summary.usage_table, record)
    return section


def _compartments(outputs: Outputs, model: str, param: str) -> dict[str | None, Path]:
    paths = {name: outputs.map(model, param, name) for name in (None, *COMPARTMENT_NAMES)}
    return {name: path for name, path in paths.items() if path}


def _draw_mask(outputs: Outputs, reference: Path) -> Figure:
    slicer, image = outputs.slicer, read_volume(reference)
    limits = robust_limits(image[slicer.mask], from_zero=True)
    outline = Outline("Brain mask", slicer.mask, _BRIGHT[0])
    tile = Tile("Reference image", image, limits, "gray", [outline])
    return draw_mosaic(slicer, [tile], columns=1)


def _draw_atlases(outputs: Outputs) -> Figure:
    fa = outputs.map("tensor", "fa")
    ground = np.nan_to_num(read_volume(fa or outputs.reference))  # type: ignore[arg-type]
    limits = (0, 0.9) if fa else robust_limits(ground[outputs.slicer.mask], from_zero=True)
    tiles = []
    for atlas, name in _ATLAS_TITLES.items():
        if path := outputs.labels(atlas):
            sidecar = read_sidecar(path)
            verdict = ", poor" if sidecar["RegistrationPoor"] else ""
            title = f"{name}{' over FA' if fa else ''} (score {sidecar['RegistrationScore']:.2f}"
            tiles.append(Tile(f"{title}{verdict})", ground, limits, "gray", _outlines(atlas, path)))
    return draw_mosaic(outputs.slicer, tiles, columns=1)


def _outlines(atlas: str, path: Path) -> list[Outline]:
    labels = read_volume(path)
    if atlas == "custom":
        return [Outline("Borders", labels, _BRIGHT[1], 0.6)]
    names = read_tsv(sibling(path, ".tsv")).sort_values("index")
    key = "name" if atlas == "tissue" else "abbreviation"
    regions = names.groupby(key, sort=False)["index"].agg(list)
    masks = {name: np.isin(labels, indices) for name, indices in regions.items()}
    if atlas == "tissue":
        colours = {"GM": _BRIGHT[3], "WM": _BRIGHT[1]}
        return [Outline(name, masks[name], colour, 0.6) for name, colour in colours.items()]
    coloured = map(Outline, masks, masks.values(), _BRIGHT)
    return [Outline("Other labels", labels > 0, "#ffffff70", 0.4), *coloured]


def _draw_maps(outputs: Outputs, model: str, params: list[str]) -> Figure:
    tiles = []
    for param in params:
        paths = _compartments(outputs, model, param)
        # With one compartment there is nothing for a name to tell apart.
        volumes = {
            map_title(param, name if len(paths) > 1 else None): read_volume(path)
            for name, path in paths.items()
        }
        tiles += map_tiles(param, volumes, outputs.slicer.mask)
    return draw_mosaic(outputs.slicer, tiles)


def _draw_by_method(outputs: Outputs, param: str, paths: dict[str, Path]) -> Figure:
    volumes = {f"{map_title(param)}, {name}": read_volume(path) for name, path in paths.items()}
    return draw_mosaic(outputs.slicer, map_tiles(param, volumes, outputs.slicer.mask))


def _draw_spectrum(outputs: Outputs, path: Path) -> Figure:
    grid = np.array(read_sidecar(path)["T1Grid"])
    # Volumes come first and are contiguous, as in the file.
    spectra = read_volume(path).T.reshape(len(grid), -1)
    fitted = np.isfinite(spectra[0])
    masks = {name: mask.T.ravel() & fitted for name, mask in outputs.tissues.items()}
    means = {name: spectra[:, mask].mean(axis=1) for name, mask in masks.items() if mask.any()}
    return plots.draw_spectrum(grid, means)


def _draw_odfs(outputs: Outputs, model: str) -> Figure:
    paths = _compartments(outputs, model, "odf")
    odfs = {
        map_title("odf", name if len(paths) > 1 else None): read_volume(path)
        for name, path in paths.items()
    }
    grounds = (outputs.map("tensor", "fa"), outputs.map(model, "fwf"))
    return draw_glyphs(outputs.slicer, odfs, *(read_volume(path) for path in grounds if path))


def _draw_regions(path: Path, model: str) -> Figure:
    rows = boxes.headline_rows(read_tsv(path, numeric=boxes.STATISTICS))
    return boxes.draw_boxes(rows[rows["model"] == model])


def _draw_curves(path: Path) -> Figure:
    curves, sidecar = read_tsv(path), read_sidecar(path)
    titles = [
        f"{percentile:g}th percentile of {sidecar['RankedBy']}\n"
        f"at ({', '.join(str(round(mm)) for mm in position)}) mm".replace("-", "−")
        for percentile, position in zip(
            curves["percentile"].unique(), sidecar["Positions"], strict=True
        )
    ]
    return plots.draw_curves(curves, titles)


def _draw_residuals(outputs: Outputs, model: str, path: Path) -> Figure:
    odd, sigma = read_sidecar(path)["OddInversionTimes"], outputs.findings(model).get("NoiseSigma")
    return plots.draw_residuals(read_tsv(path), odd, sigma or np.nan)
