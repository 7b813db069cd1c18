"""The sentences of the methods text that describe the group's tests, from their sidecars."""

from collections.abc import Iterator, Mapping
from typing import Any

from mcshore_bids.io.derivatives.group import GroupFolder
from mcshore_bids.reports.model_text import listed

Sidecar = Mapping[str, Any]


def describe_tests(folder: GroupFolder) -> Iterator[str]:
    """Yield nothing if nothing was tested. Citations are marked by their keys."""
    model, voxels = folder.sidecar("comparison"), folder.sidecar("voxels")
    if "Contrasts" not in model:
        return
    yield from _model(model)
    yield from _regions(model)
    if voxels:
        yield from _voxels(voxels)


def _model(model: Sidecar) -> Iterator[str]:
    group_by, within, count = model["GroupBy"], model.get("Within"), len(model["Subjects"])
    adjusted = f", adjusted for {listed(model['Covariates'])}" if model["Covariates"] else ""
    if not within:
        yield (
            f"With one value for each subject (the mean of any several scans), the effect of "
            f"{group_by} was tested in {count} subjects by a linear model{adjusted}."
        )
        return
    adjusted += " (as main effects)" * bool(adjusted)
    change = f"change with {within}" + ("" if model["VisitOrder"] else " since the first visit")
    tested = f"and its interaction with {group_by} were" if group_by else "was"
    yield (
        f"The {change} {tested} tested in {len(model['Visits'])} scans of {count} subjects, by "
        f"generalised least squares with a random intercept for each subject{adjusted}."
    )


def _regions(model: Sidecar) -> Iterator[str]:
    # The tests of release 0.2 assumed one variance, and its sidecars lack this key.
    if "StandardErrors" not in model:
        yield (
            "Tests of regional medians were corrected for the false discovery rate over all maps "
            "and regions [@benjamini1995]."
        )
        return
    errors = "clustered by subject" if model["Within"] else "heteroscedasticity-consistent (HC2)"
    yield (
        f"Standard errors were {errors}, with a correction for leverage [@bell2002]. Regional "
        "medians were tested by two-sided t-tests with Satterthwaite degrees of freedom and a "
        "correction for skew [@johnson1978]."
    )
    scope = "over all maps, regions and contrasts of each model"
    if model["Primary"]:
        primary = listed(model["Primary"])
        scope = f"among the primary hypotheses ({primary}), and for the exploratory tests {scope}"
    yield f"The false discovery rate [@benjamini1995] was controlled {scope}."


def _voxels(voxels: Sidecar) -> Iterator[str]:
    fwhm = voxels.get("SmoothingFWHM")
    smoothing = (
        f"and smoothed among them by a Gaussian of {fwhm:g} mm FWHM"
        if fwhm
        else "without smoothing"
    )
    yield (
        f"For voxelwise tests the maps were taken to {listed(voxels['Spaces'])} space at 2 mm by "
        f"trilinear interpolation among unflagged voxels, {smoothing}."
    )
    if "Permutations" in voxels:
        null = f"|t| of {voxels['Permutations']} Freedman-Lane permutations [@winkler2014]"
    else:
        enhanced = "threshold-free cluster enhancement [@smith2009; E = 0.5, H = 2] of t"
        null = (
            f"{enhanced if voxels['TFCE'] else '|t|'} in {voxels['Resamples']} resamples of a wild "
            "bootstrap [@cameron2008], which gave each subject's residuals under the null "
            "hypothesis a random sign. The observed t was first corrected for skew and unequal "
            "leverage"
        )
    yield f"Family-wise error within each map and contrast was controlled by the maximum {null}."
