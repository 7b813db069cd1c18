"""Measures of a scan's quality, from its derivatives alone. One that they do not give is NaN."""

import numpy as np

from mcshore_bids.arrays import Array
from mcshore_bids.io.formats.text import read_json
from mcshore_bids.model.acquisition import ECHO_TOLERANCE
from mcshore_bids.reports.diagnostics import RECOVERED_QUANTILE
from mcshore_bids.reports.outputs import Outputs, read_sidecar, read_stored, read_tsv

#: A brain's volume over its largest cross-section to the power 1.5: 0.61 to 0.66 in three scans.
_BRAIN_SHAPE = 0.63


def measure_quality(outputs: Outputs) -> dict[str, float]:
    """Return the measures of a finished scan, by their columns in the quality table."""
    fits = read_tsv(outputs.quality)  # type: ignore[arg-type]
    # A model for comparison may fit badly by design, which is no fault of the scan.
    badness = fits["flagged_fraction"] + fits["relative_residual"].fillna(np.inf)
    best = fits.loc[badness.idxmin()]
    findings = outputs.findings(best["model"])
    sigma = findings.get("NoiseSigma") or np.nan
    motion = read_tsv(outputs.confounds)["framewise_displacement"] if outputs.confounds else None
    return {
        "snr_b0": _signal_at_b0(outputs) / sigma,
        "snr_highest_shell": _signal_at_highest_shell(outputs, best["model"]) / sigma,
        "excluded_slices": findings.get("SlicesSetAside", np.nan) / _slices_acquired(outputs),
        "brain_coverage": _coverage(outputs),
        "mean_fd": np.nan if motion is None else motion.mean(),
        "relative_residual": best["relative_residual"],
        "flagged_fraction": best["flagged_fraction"],
    }


def coverage_of_mask(mask: Array, voxel_sizes: Array) -> float:
    """Estimate the fraction of a brain that lies in the field of view, from its mask (x, y, z).

    The brain is taken as an ellipsoid. A face of the image that cuts it at the relative height h
    shows 1 − h² of its largest cross-section, and cuts off (1 − h)²·(2 + h)/4 of its volume.
    A slab does not show h, and its volume is compared with that of a brain of its cross-section.
    """
    areas = [mask.sum(axis=tuple({0, 1, 2} - {axis})) for axis in range(3)]
    heights = np.sqrt([1 - each[[0, -1]] / each.max() for each in areas])
    coverage = np.prod(1 - np.sum((1 - heights) ** 2 * (2 + heights) / 4, axis=1))
    if coverage > 0.5:
        return float(coverage)
    voxel = np.prod(voxel_sizes)
    widest = max(each.max() * voxel / size for each, size in zip(areas, voxel_sizes, strict=True))
    return float(min(mask.sum() * voxel / (_BRAIN_SHAPE * widest**1.5), 0.5))


def _coverage(outputs: Outputs) -> float:
    """Take the template's overlap with the field of view, if a registration succeeded."""
    sidecars = (read_json(p) for p in outputs.record.paths if p.name.endswith("_xfm.json"))
    overlaps = [
        each["TemplateOverlap"]
        for each in sidecars
        if "TemplateOverlap" in each and not each["RegistrationPoor"]
    ]
    if overlaps:
        return float(np.mean(overlaps))
    return coverage_of_mask(outputs.slicer.mask, outputs.slicer.voxel_sizes)


def _signal_at_b0(outputs: Outputs) -> float:
    if outputs.reference is None:
        return np.nan
    return float(np.median(read_stored(outputs.reference)[outputs.slicer.mask]))


def _signal_at_highest_shell(outputs: Outputs, model: str) -> float:
    """Average the brain's mean magnitude over that shell's most recovered volumes."""
    if (path := outputs.residuals(model)) is None:
        return np.nan
    rows = read_tsv(path)
    rows = rows[(rows["shell"] == rows["shell"].max()) & (rows["shell"] > 0)]
    rows = rows[~(rows["echo_time"] > rows["echo_time"].min() + ECHO_TOLERANCE)]
    times = rows["inversion_time"]
    recovered = times.isna() if times.isna().any() else times >= times.quantile(RECOVERED_QUANTILE)
    return float(rows.loc[recovered, "signal"].mean())


def _slices_acquired(outputs: Outputs) -> float:
    """Count the slices that hold brain, over all volumes."""
    if outputs.acquisition is None:
        return np.nan
    axis = read_sidecar(outputs.slices).get("SliceAxis", 2)
    slices = outputs.slicer.mask.any(axis=tuple({0, 1, 2} - {axis}))
    return float(slices.sum() * len(read_tsv(outputs.acquisition)))
