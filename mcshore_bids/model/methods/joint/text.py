"""What the methods text says of ``joint``, and of its single-compartment case."""

from collections.abc import Iterator

from mcshore_bids.model.methods.summary import SHORE_WORKS, FitSummary, origin


def describe_joint(fit: FitSummary) -> Iterator[str]:
    """Yield the sentences on a fit with inversion times."""
    basis = f" in {fit.basis} {SHORE_WORKS}" if fit.has("coeffs", "total") else ""
    compartments = f"one tissue compartment{basis}, as free water could not be separated"
    if fit.has("fwf"):
        t1 = origin(fit.options.fw_t1, " s")
        if fit.findings["FreeWaterT1Source"] == "default":
            t1 = f"assumed to be {fit.findings['FreeWaterT1']:g} s"
        compartments = (
            f"one or two tissue compartments{basis}, each with its own T1, and "
            f"{_free_water(fit)} and a T1 {t1}"
        )
    yield (
        "The signal was fitted with a variant of MC-SHORE [@bogusz2025] that chooses the "
        f"compartments from all volumes. Each voxel held {compartments}."
    )
    if "SeriesGains" in fit.findings:
        yield (
            "Series with and without inversion were fitted together, and the receiver gain of "
            "each was estimated from the data."
        )
    yield from _prior_and_noise(fit)


def describe_shore(fit: FitSummary) -> Iterator[str]:
    """Yield the sentences on a fit without inversion times."""
    basis = f"in {fit.basis} {SHORE_WORKS}"
    if fit.has("fwf"):
        yield (
            f"The signal at all echo times was fitted as tissue with its own T2, which could vary "
            f"with b, {basis}, and {_free_water(fit)} and a T2 shared by the scan, after MC-SHORE "
            "[@bogusz2025]."
        )
    else:
        own = " with its own T2" if fit.has("t2") else ""
        yield f"The signal was fitted as a single compartment{own} {basis}."
        yield "Free water was not separated from tissue."
    yield from _prior_and_noise(fit)


def describe_fw_shore(fit: FitSummary) -> Iterator[str]:
    """Yield the sentences on free water from the decay alone."""
    yield (
        f"With FW-SHORE, the signal was fitted as tissue in {fit.basis} {SHORE_WORKS} and "
        f"{_free_water(fit)}, which only their decay with b told apart."
    )
    yield fit.method.assumptions
    yield from _prior_and_noise(fit)


def _free_water(fit: FitSummary) -> str:
    return f"free water with a diffusivity of {1000 * fit.options.fw_diffusivity:g}×10⁻³ mm²/s"


def _prior_and_noise(fit: FitSummary) -> Iterator[str]:
    found = fit.findings
    if fit.has("coeffs", "total"):
        # Only derivatives of release 0.2 have a prior that was learned.
        learned = ", and adapted to the scan by empirical Bayes" if found.get("PriorVoxels") else ""
        yield (
            "The coefficients had a Gaussian prior, derived from simulated mixtures of fibre "
            f"bundles and isotropic pools{learned}."
        )
    if "NoiseFloor" in found:
        kind = "noncentral χ" if found.get("NoiseCoils", 1) > 1 else "Rician"
        yield f"This fit allowed for the {kind} noise of magnitude images."
    if "SlicesSetAside" in found:
        yield (
            "Samples were weighted by a smooth map of the noise and by each volume's level. "
            "Outliers were down-weighted, and slices that had lost their signal were excluded."
        )
