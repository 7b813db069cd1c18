"""What the methods text says of ``joint``, and of its single-compartment case."""

from collections.abc import Iterator

from mcshore_bids.model.kernel import FW_DIFFUSIVITY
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
            f"one or two tissue compartments{basis}, each with its own T1, and free water with a "
            f"diffusivity of {1000 * FW_DIFFUSIVITY:g}×10⁻³ mm²/s and a T1 {t1}"
        )
    yield (
        "The signal was fitted with a variant of MC-SHORE [@bogusz2025] that chooses the "
        f"compartments from all volumes. Each voxel held {compartments}."
    )
    yield from _prior_and_noise(fit)


def describe_shore(fit: FitSummary) -> Iterator[str]:
    """Yield the sentences on a fit without inversion times."""
    yield f"The signal was fitted as a single compartment in {fit.basis} {SHORE_WORKS}."
    yield from _prior_and_noise(fit)


def _prior_and_noise(fit: FitSummary) -> Iterator[str]:
    if fit.has("coeffs", "total"):
        yield (
            "The coefficients had a Gaussian prior, derived from simulated mixtures of fibre "
            "bundles and isotropic pools."
        )
    if "NoiseFloor" in fit.findings:
        yield "This fit allowed for the Rician noise of magnitude images."
