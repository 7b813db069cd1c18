"""The columns of the region and quality tables, in order, with what their sidecars say."""

from collections.abc import Mapping

ROI_COLUMNS = {
    "model": "The model entity of the map.",
    "compartment": "total (IEW+FW), iew, or n/a for a map that has no compartment.",
    "metric": "The param entity of the map.",
    "atlas": "The seg entity of the labels.",
    "roi": "The region.",
    "n_voxels": "Voxels that the statistics are drawn from.",
    "coverage": "Their share of the whole region, with what the mask or field of view cut off.",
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
    "flagged_fraction": "Their share with a flag, other than that of pure free water.",
    "relative_residual": "Median RMSE over the median signal of the brightest b = 0 volume.",
}
QC_COLUMNS = {
    "source": "The start of the scan's file names.",
    "model": FIT_COLUMNS["model"],
    "status": "complete, or missing if the participant level has not finished.",
    "mean_fd": "Mean framewise displacement in mm; n/a without motion correction.",
    "max_fd": "Largest framewise displacement in mm.",
    "relative_residual": FIT_COLUMNS["relative_residual"],
    "registration_score": "Correlation of scan and warped template; the lower, if there are two.",
    "flagged_fraction": "Share of the brain mask with a flag, other than that of pure free water.",
    "n_voxels": FIT_COLUMNS["n_voxels"],
    "outlier": "true if any measure is far worse than in the other scans, or poor in itself.",
    "outlier_metrics": "Those measures.",
}


def describe_columns(columns: Mapping[str, str]) -> dict[str, dict[str, str]]:
    """Return the entries of a BIDS data dictionary.

    Parameters
    ----------
    columns : mapping
        The description of each column, by its name.

    Returns
    -------
    dict
        For a table's sidecar.
    """
    return {name: {"Description": text} for name, text in columns.items()}
