"""The columns of the region and quality tables, in order, with what their sidecars say."""

from collections.abc import Mapping

ROI_COLUMNS = {
    "model": "The model entity of the map.",
    "compartment": "total (IEW+FW), iew, or n/a for a map that has no compartment.",
    "metric": "The param entity of the map.",
    "atlas": "The seg entity of the labels.",
    "roi": "The region.",
    "n_voxels": "Voxels that the statistics are drawn from.",
    "coverage": "Their fraction of the whole region, with what the mask or field of view cut off.",
    "mean": "Mean.",
    "std": "Sample standard deviation.",
    "median": "Median.",
    "q1": "First quartile.",
    "q3": "Third quartile.",
    "units": "Units of the five statistics.",
    "n_flagged": "Voxels left out because they are flagged or have no value.",
}
FIT_COLUMNS = {
    "model": "The model entity of the fit.",
    "n_voxels": "Voxels in the brain mask.",
    "flagged_fraction": "Their fraction with a flag, other than that of pure free water.",
    "relative_residual": "Median RMSE over the median signal of the brightest b = 0 volume.",
}
#: They describe the scan, so each model's row repeats them. Releases before 0.3 wrote none.
VERDICT_COLUMNS = {
    "verdict": "keep, look or reject, as on the first screen of the participant report.",
    "verdict_reasons": "The measures behind it; warnings stands for those in the report.",
    "snr_b0": "Median signal of the brain at b = 0, over the noise level.",
    "snr_highest_shell": "Mean signal of the brain at the highest shell, over the noise level.",
    "excluded_slices": "Fraction of the slices, over all volumes, that were excluded for dropout.",
    "brain_coverage": "Fraction of the brain that lies in the field of view.",
}
QC_COLUMNS = {
    "source": "The start of the scan's file names.",
    "model": FIT_COLUMNS["model"],
    "status": "complete, or missing if the participant level has not finished.",
    **VERDICT_COLUMNS,
    "mean_fd": "Mean framewise displacement in mm; n/a without motion correction.",
    "max_fd": "Largest framewise displacement in mm.",
    "relative_residual": FIT_COLUMNS["relative_residual"],
    "registration_score": "Correlation of scan and warped template; the lower, if there are two.",
    "flagged_fraction": "Fraction of the brain mask with a flag other than pure free water.",
    "n_voxels": FIT_COLUMNS["n_voxels"],
    "outlier": "true if any measure is far worse than in the other scans, or poor in itself.",
    "outlier_metrics": "Those measures.",
}
#: The measures of quality that bias the maps, so that a difference in them can pass for an effect.
CONFOUNDS = {"mean_fd": "Head motion", "relative_residual": "Noise"}
#: The level of every test, and 1 minus the coverage of every interval.
ALPHA = 0.05
_CONTRAST = "A difference, a slope, or a difference in change. The sidecar spells each one out."
COMPARISON_COLUMNS = {
    **{name: ROI_COLUMNS[name] for name in ("model", "compartment", "metric", "atlas", "roi")},
    "contrast": _CONTRAST,
    "n": "Subjects in the linear model.",
    "estimate": "Adjusted difference of the regional medians, or their slope, in the map's units.",
    "ci_low": "Lower end of its 95% confidence interval.",
    "ci_high": "Upper end of that interval.",
    "effect_size": "The estimate in residual standard deviations (Cohen's d), which for a change "
    "are those within a subject; for a slope, per standard deviation of the column.",
    "p": "Of the two-sided t-test with robust errors.",
    "q": "p adjusted for the false discovery rate (Benjamini-Hochberg) in its model and family.",
    "family": "primary if --primary names the test, and otherwise exploratory.",
    "se": "Robust standard error of the estimate.",
    "df": "Degrees of freedom of the t-test.",
}
VOXEL_COLUMNS = {
    "space": "The space entity of the group's maps.",
    **{name: ROI_COLUMNS[name] for name in ("model", "compartment", "metric")},
    "contrast": _CONTRAST,
    "n": "Subjects that have the map, and with a contrast are in the linear model.",
    "n_tested": "Voxels tested.",
    "n_significant": "Those with a family-wise corrected p under 0.05.",
    **dict.fromkeys("xyz", "Position in mm of the largest absolute t among the smallest p."),
    "effect": "The effect there, in the map's units.",
    "t": "That t.",
    "p": "Its family-wise corrected p.",
}


def describe_columns(columns: Mapping[str, str]) -> dict[str, dict[str, str]]:
    """Turn the description of each column into the entries of a BIDS data dictionary."""
    return {name: {"Description": text} for name, text in columns.items()}
