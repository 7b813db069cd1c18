"""Which figures a source gets, given the files that it has, and how to read each of them."""

from dataclasses import replace
from functools import partial

from mcshore_bids.imaging.mapping import MIN_SCORE
from mcshore_bids.model.maps import MAPS, map_names
from mcshore_bids.model.methods import SHORE
from mcshore_bids.reports import boxes, drawings, plots, summary
from mcshore_bids.reports.dropouts import draw_slices
from mcshore_bids.reports.outputs import Outputs, read_tsv
from mcshore_bids.reports.page import Section, side_by_side

_BOXES = (
    "Boxes span the quartiles of a region's unflagged voxels; the JHU regions and the tissues pool "
    "left and right. The line is the median, and the dot the mean if it is in view. Whiskers add "
    "1.5 interquartile ranges, as far as the quantity can go, and do not mark any voxel."
)
_EXTRAPOLATED = (
    "RTOP, RTAP and RTPP extrapolate the signal beyond the highest shell, and change with the "
    "protocol. Compare people by their band-limited forms, which the data determine."
)
_COLOUR_LIMITS = (
    "Values beyond a colour bar take the colour of its end. A voxel without a value is flat grey, "
    "or blue in a grey map."
)


def source_sections(outputs: Outputs, *, threads: int = 1) -> list[Section]:
    """Draw everything that a source's files allow, on as many cores as `threads`."""
    parts = [
        partial(part, outputs) for part in (_scan_section, _anatomy_section, _comparison_section)
    ]
    for model, title in outputs.record.models.items():
        parts += [partial(half, outputs, model, title) for half in (_model_maps, _model_summaries)]
    sections: dict[str, Section] = {}
    for part in side_by_side([*parts, partial(_run_section, outputs)], threads):
        sections.setdefault(part.title, replace(part, panels=[])).panels += part.panels
    return [section for section in sections.values() if section.panels]


def _scan_section(outputs: Outputs) -> Section:
    section = Section("Scan", outputs.record.stem)
    if volumes := outputs.acquisition:
        caption = "The volumes that were analysed. A larger dot stands for more volumes."
        section.add_figure(
            "Acquisition", caption, lambda: plots.draw_acquisition(read_tsv(volumes))
        )
    if outputs.reference and outputs.mask:
        caption = (
            "The outline should follow the brain, and leave out the skull and the eyes. In every "
            "picture the subject's right (R) is on the left."
        )
        section.add_figure("Brain mask", caption, drawings.mask_outline, outputs, outputs.reference)
    if outputs.distorted and outputs.reference and outputs.field:
        caption = (
            "The brain should fill the outline after the correction. The field should be smooth, "
            "with its peaks above the sinuses and the ear canals."
        )
        images = outputs.distorted, outputs.reference, outputs.field
        section.add_figure("Distortion", caption, drawings.distortion, outputs, *images)
    if confounds := outputs.confounds:
        caption = (
            "The motion that was found and corrected, along and about the scanner's axes. "
            "Framewise displacement (FD) is that from one volume to the next. The RMS shift by "
            "eddy currents, where they were corrected, is drawn apart and is no part of it."
        )
        section.add_figure("Head motion", caption, lambda: plots.draw_motion(read_tsv(confounds)))
    if outputs.slices:
        caption = (
            "A slice with dropout, a loss of signal from sudden motion, is excluded whole. Where "
            "a tenth or more of a slice is missing, as outside the field of view or beside "
            "dropout after resampling, the rest is used. Slices and volumes are counted from 0."
        )
        section.add_figure("Excluded slices", caption, draw_slices, outputs.slices)
    return section


def _anatomy_section(outputs: Outputs) -> Section:
    section = Section("Anatomy", outputs.record.stem)
    tensor = [param for param in ("fa", "md") if outputs.map("tensor", param)]
    if tensor:
        caption = "One tensor a voxel, up to the b-value that the methods text gives. Free water "
        caption += f"is not taken out. {_COLOUR_LIMITS}"
        section.add_figure("Diffusion tensor", caption, drawings.maps, outputs, "tensor", tensor)
    if any(map(outputs.labels, drawings.ATLAS_TITLES)):
        caption = (
            "Outlines of white matter should follow the bright tracts. The score is the scan's "
            f"correlation with the warped template: 1 at best, and poor under {MIN_SCORE}. "
        ) + (boxes.REGION_NAMES if outputs.labels("JHU") else "")
        section.add_figure("Atlases", caption, drawings.atlases, outputs)
    if tensor and outputs.regions:
        section.add_figure("Tensor by region", _BOXES, drawings.regions, outputs.regions, "tensor")
    return section


def _model_maps(outputs: Outputs, model: str, title: str) -> Section:
    section = Section(title, outputs.record.stem)
    if spectrum := outputs.map(model, "t1spectrum"):
        caption = "The mean over voxels. Expect peaks for white matter, grey matter and fluid."
        section.add_figure("T1 spectrum", caption, drawings.spectrum, outputs, spectrum)
    drawn = map_names("measure", "context", of_compartment=False)
    if scalars := [param for param in drawn if outputs.map(model, param)]:
        caption = f"{', '.join(MAPS[param].title for param in scalars)}. "
        caption += "T1 is that of the tissue, without free water. " * ({"t1", "fwf"} <= {*scalars})
        caption += f"Structure in the RMSE map is signal that the model misses. {_COLOUR_LIMITS}"
        section.add_figure("Maps", caption, drawings.maps, outputs, model, scalars)
    separated = outputs.map(model, "msd", "iew") is not None
    drawn = map_names("measure", "context", of_compartment=True)
    if indices := [param for param in drawn if outputs.compartments(model, param)]:
        caption = (
            "Left, the whole signal (IEW+FW). Right, on the same scale, intra- and extra-axonal "
            "water alone (IEW). They should differ most beside the ventricles and in the cortex. "
        ) * separated + f"{_EXTRAPOLATED} {_COLOUR_LIMITS}"
        section.add_figure("Indices", caption, drawings.maps, outputs, model, indices)
    if outputs.compartments(model, "odf") and outputs.map("tensor", "fa"):
        caption = (
            "Over FA. Red is left–right, green front–back and blue head–foot. Lobes should follow "
            "the tracts; if they look mirrored, the b-vectors are."
        ) + " Taking out free water sharpens the lobes beside fluid." * separated
        section.add_figure("Fibre orientations", caption, drawings.odf_glyphs, outputs, model)
    return section


def _model_summaries(outputs: Outputs, model: str, title: str) -> Section:
    section, recovery = Section(title, outputs.record.stem), model != SHORE.label
    if outputs.regions and outputs.map(model, "flags"):
        section.add_figure("Regions", _BOXES, drawings.regions, outputs.regions, model)
    if curves := outputs.curves(model):
        caption = (
            "Four voxels from tissue to fluid, ranked by the tensor fit, with their places in the "
            "scanner. The echo time is the shortest. "
        ) + (
            "Dots are measured and lines fitted, as means over each shell's directions. Lines "
            "zigzag if the directions change from one inversion time to the next. "
            if recovery
            else "Each dot is one diffusion-weighted volume, and should lie on the diagonal. "
        )
        caption += "Where little signal is left, noise lifts magnitude images above the fit."
        section.add_figure("Measured and fitted signal", caption, drawings.curves, curves)
    if residuals := outputs.residuals(model):
        caption = (
            "Over the whole brain. The RMSE should lie near the noise level (dashed) or a little "
            "under it, with no volume far above its shell."
        ) + recovery * (
            " Noise lifts magnitude images above the fit, most where the signal is nulled, so a "
            "bump there is expected. A red band marks an inversion time that stands out."
        )
        section.add_figure("Residuals", caption, drawings.residuals, outputs, model, residuals)
    if flags := outputs.map(model, "flags"):
        section.add_table("Parameters of the fit", "", summary.findings_table, outputs, model)
        section.add_table("Flagged voxels", "", summary.flags_table, outputs, flags)
    return section


def _comparison_section(outputs: Outputs) -> Section:
    section = Section("Methods compared", outputs.record.stem)
    if sum(outputs.residuals(model) is not None for model in outputs.record.models) > 1:
        caption = (
            "Measured minus fitted signal, squared (a.u.²): by tissue over all volumes, and by "
            "shell (s/mm²) over the brain. The least is bold. These are the fitted data, so a "
            "method with more parameters also fits more of the noise. Compare only rows with the "
            "same number of volumes."
        )
        section.add_table("Mean squared error", caption, summary.error_table, outputs)
    for param, title in (("fwf", "Free water by method"), ("rmse", "RMSE by method")):
        paths = {name: outputs.map(model, param) for model, name in outputs.record.models.items()}
        if len(found := {name: path for name, path in paths.items() if path}) > 1:
            section.add_figure(title, "On one scale.", drawings.by_method, outputs, param, found)
    return section


def _run_section(outputs: Outputs) -> Section:
    record, section = outputs.record, Section("Run", outputs.record.stem)
    if record.settings:
        section.add_table("Settings", "", summary.settings_table, record)
    if record.stages:
        section.add_table("Time and memory", "", summary.usage_table, record)
    return section
