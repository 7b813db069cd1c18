"""Which figures a source gets, given the files that it has, and how to read each of them."""

from collections.abc import Iterable
from dataclasses import replace
from functools import partial

from mcshore_bids.imaging.mapping import MIN_SCORE
from mcshore_bids.model.maps import MAPS, map_names
from mcshore_bids.reports import boxes, drawings, own_regions, plots, summary
from mcshore_bids.reports.dropouts import draw_slices
from mcshore_bids.reports.outputs import Outputs, read_tsv
from mcshore_bids.reports.page import Section, side_by_side
from mcshore_bids.reports.slice_timing import draw_slice_timing

_BOXES = (
    "Boxes span the quartiles of a region's unflagged voxels; the JHU regions and the tissues pool "
    "left and right. The line is the median, and the dot the mean if it is in view. Whiskers add "
    "1.5 interquartile ranges, as far as the quantity can go, and do not mark any voxel."
)
_EXTRAPOLATED = (
    "RTOP, RTAP and RTPP are extrapolations beyond the highest shell, and change with the "
    "protocol. Compare people by the band-limited indices, which the data determine."
)
_SIDE_BY_SIDE = (
    "Left, the whole signal (IEW+FW). Right, on the same scale, intra- and extra-axonal water "
    "without free water (IEW). They should differ most beside the ventricles and in the cortex. "
)
_DIRECTION_COLOURS = "Red is left–right, green anterior–posterior and blue inferior–superior."
_COLOUR_LIMITS = (
    "Values beyond a colour bar take the colour of its end. A voxel without a value is flat grey, "
    "or blue in a grey map."
)
_CURVES = (
    "Four voxels from tissue to CSF, ranked by the tensor fit, with their scanner coordinates. The "
    "echo time is the shortest. The noise floor lifts weak signals above the fit. "
)
_RECOVERY_CURVES = (
    "Dots are measured and lines fitted, as means over each shell's directions. Lines zigzag if "
    "the directions change from one inversion time to the next."
)
_AGREEMENT = "Each dot is one diffusion-weighted volume, and should lie on the diagonal."
_RESIDUALS = (
    "Over the whole brain. The RMSE should lie near the noise level (dashed) or a little under it, "
    "with no volume far above its shell."
)
_RECOVERY_RESIDUALS = (
    " The noise floor lifts magnitude images above the fit where the signal is nulled, so a bump "
    "there is expected. A red band marks an inversion time that is an outlier."
)
_TENSOR_MAPS = ("fa", "rgb", "md", "mk")
_EXTRAPOLATED_MAPS = ("rtop", "rtap", "rtpp")


def overview_section(outputs: Outputs) -> Section:
    """Draw the picture that stands beside the verdict, if the run got as far as a map."""
    section, models = Section("Summary", outputs.record.stem), outputs.record.models
    if outputs.weighted or any(outputs.map(model, "pd") for model in models):
        first = next((model for model in models if outputs.map(model, "fwf")), "")
        caption = _assumptions(outputs, first) + (
            f"{_DIRECTION_COLOURS} Flat blue in a grey image marks excluded or missing values. In "
            "every picture the subject's right (R) is on the left."
        )
        section.add_figure("Overview", caption, drawings.overview, outputs)
    return section


def source_sections(outputs: Outputs, *, threads: int = 1) -> list[Section]:
    """Draw everything that a source's files allow, on as many cores as `threads`."""
    parts = [
        partial(half, outputs, model, title)
        for model, title in outputs.record.models.items()
        for half in (_model_maps, _model_summaries)
    ]
    others = _comparison_section, _scan_section, _anatomy_section, _run_section
    parts += [partial(part, outputs) for part in others]
    sections: dict[str, Section] = {}
    for part in side_by_side(parts, threads):
        sections.setdefault(part.title, replace(part, panels=[])).panels += part.panels
    return [section for section in sections.values() if section.panels]


def _assumptions(outputs: Outputs, model: str) -> str:
    """Return what a model's free-water fraction rests on, if it is not measured by relaxation."""
    return f"{outputs.findings(model).get('FreeWaterAssumptions', '')} ".lstrip()


def _scan_section(outputs: Outputs) -> Section:
    section = Section("Scan", outputs.record.stem)
    if outputs.reference and outputs.mask:
        caption = "The outline should follow the brain, and leave out the skull and the eyes."
        section.add_figure("Brain mask", caption, drawings.mask_outline, outputs, outputs.reference)
    if outputs.distorted and outputs.reference and outputs.field:
        caption = (
            "The brain should fill the outline after the correction. The field should be smooth, "
            "with its peaks above the sinuses and the ear canals."
        )
        images = outputs.distorted, outputs.reference, outputs.field
        section.add_figure("Distortion", caption, drawings.distortion, outputs, *images)
    if outputs.slice_timing:
        caption = (
            "The table by slice, as it was read. Hold it against the sequence: the order of the "
            "slices, how far that order shifts, and the slices that are read at once."
        )
        section.add_figure("Slice timing", caption, draw_slice_timing, outputs.slice_timing)
    if outputs.slices:
        caption = (
            "A slice with dropout, a loss of signal from sudden motion, is excluded whole. Where "
            "a tenth or more of a slice is missing, as outside the field of view or beside "
            "dropout after resampling, the rest is used. Slices and volumes are counted from 0."
        )
        section.add_figure("Excluded slices", caption, draw_slices, outputs.slices)
    if confounds := outputs.confounds:
        caption = (
            "The motion that was found and corrected, along and about the scanner's axes. "
            "Framewise displacement (FD) is that from one volume to the next. The RMS displacement "
            "by eddy currents, where they were corrected, is drawn apart and is no part of it."
        )
        section.add_figure(
            "Head motion", caption, lambda: plots.draw_motion(read_tsv(confounds)), folded=True
        )
    if volumes := outputs.acquisition:
        caption = "The volumes that were analysed. A larger dot stands for more volumes."
        section.add_figure(
            "Acquisition", caption, lambda: plots.draw_acquisition(read_tsv(volumes)), folded=True
        )
    return section


def _anatomy_section(outputs: Outputs) -> Section:
    section = Section("Anatomy", outputs.record.stem)
    if own_regions.own_labels(outputs):
        section.add_figure(
            "Own regions", own_regions.CAPTION, own_regions.draw_own_regions, outputs
        )
    if any(map(outputs.labels, drawings.ATLAS_TITLES)):
        caption = (
            "Outlines of white matter should follow the bright tracts. The score is the scan's "
            f"correlation with the warped template: 1 at best, and poor under {MIN_SCORE}. "
        ) + (boxes.REGION_NAMES if outputs.labels("JHU") else "")
        section.add_figure("Atlases", caption, drawings.atlases, outputs)
    if tensor := [param for param in _TENSOR_MAPS if outputs.map("tensor", param)]:
        caption = "One tensor in each voxel, up to the b-value that the methods text gives. Free "
        caption += f"water is not removed. {_COLOUR_LIMITS}"
        draw = partial(drawings.maps, outputs, "tensor", tensor)
        section.add_figure("Diffusion tensor", caption, draw, folded=True)
    return section


def _model_maps(outputs: Outputs, model: str, title: str) -> Section:
    section = Section(title, outputs.record.stem)

    def add(name: str, caption: str, params: Iterable[str], *, folded: bool = False) -> None:
        if found := [param for param in params if outputs.compartments(model, param)]:
            draw = partial(drawings.maps, outputs, model, found)
            contents = f"{name}: " + ", ".join(MAPS[param].title for param in found)
            section.add_figure(name, caption, draw, folded=folded, contents=contents)

    both = _SIDE_BY_SIDE * (outputs.map(model, "msd", "iew") is not None)
    caption = _assumptions(outputs, model)
    if outputs.map(model, "t1") and outputs.map(model, "fwf"):
        caption += "T1 is that of the tissue, without free water. "
    caption += f"Anatomy in the RMSE map is signal that the model misses. {_COLOUR_LIMITS}"
    add("Maps", caption, map_names("measure", "context", of_compartment=False))
    caption = "The tensor is that of the fitted signal as b tends to 0, and MK its mean kurtosis."
    add("Tensor and kurtosis", both + caption, _TENSOR_MAPS)
    others = (*_TENSOR_MAPS, *drawings.NOT_DRAWN, *_EXTRAPOLATED_MAPS)
    indices = [p for p in map_names("measure", "context", of_compartment=True) if p not in others]
    add("Indices", both + _EXTRAPOLATED, indices)
    add("Extrapolated indices", both + _EXTRAPOLATED, _EXTRAPOLATED_MAPS, folded=True)
    return section


def _model_summaries(outputs: Outputs, model: str, title: str) -> Section:
    section = Section(title, outputs.record.stem)
    fold = partial(section.add_figure, folded=True)
    if outputs.compartments(model, "odf") and outputs.map("tensor", "fa"):
        caption = (
            f"ODFs over FA. {_DIRECTION_COLOURS} The lobes should follow the tracts. If they look "
            "mirrored, an axis of the b-vectors is flipped."
        )
        fold("Fibre orientations", caption, drawings.odf_glyphs, outputs, model)
    if spectrum := outputs.map(model, "t1spectrum"):
        caption = "The mean over voxels. Expect peaks for white matter, grey matter and CSF."
        fold("T1 spectrum", caption, drawings.spectrum, outputs, spectrum)
    if outputs.regions and outputs.map(model, "flags"):
        fold("Regions", _BOXES, drawings.regions, outputs.regions, model)
    recovery = outputs.map(model, "t1") is not None
    if curves := outputs.curves(model):
        caption = _CURVES + (_RECOVERY_CURVES if recovery else _AGREEMENT)
        fold("Measured and fitted signal", caption, drawings.curves, curves)
    if residuals := outputs.residuals(model):
        caption = _RESIDUALS + _RECOVERY_RESIDUALS * recovery
        fold("Residuals", caption, drawings.residuals, outputs, model, residuals)
    if flags := outputs.map(model, "flags"):
        section.add_table("Parameters of the fit", "", summary.findings_table, outputs, model)
        section.add_table("Flagged voxels", "", summary.flags_table, outputs, flags)
    return section


def _comparison_section(outputs: Outputs) -> Section:
    section = Section("Methods compared", outputs.record.stem)
    if sum(outputs.residuals(model) is not None for model in outputs.record.models) > 1:
        caption = (
            "Measured minus fitted signal, squared (a.u.²): by tissue over all volumes, and by "
            "shell (s/mm²) over the brain. The lowest is bold. These are the fitted data, so a "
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
