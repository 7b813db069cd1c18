"""What the methods text says of MC-SHORE as published."""

from collections.abc import Iterator

from mcshore_bids.model.methods.summary import SHORE_WORKS, FitSummary


def describe_paper(fit: FitSummary) -> Iterator[str]:
    """Yield the sentences on ``s``, ``l`` or ``wl``."""
    options, weight = fit.options, "chosen for each scan to suppress components under 0.2 s"
    if options.spectrum_lambda is not None:
        weight = f"= {options.spectrum_lambda:g}"
    yield (
        "For MC-SHORE as published, the signal was scaled to a typical peak of 100, and T1 "
        "compartments were found from the b = 0 volumes by SPIJN [@nagtegaal2020] on "
        f"{options.t1_points} values from 0.01 to 5 s, with λ {weight}. Those above "
        f"{options.fw_threshold:g} s counted as free water."
    )
    if not fit.has("coeffs", "total"):
        return
    edge = fit.findings.get("BlockSize", 1)
    scope = f"in blocks of {edge}×{edge}×{edge} voxels" if edge > 1 else "in each voxel"
    penalties = f"an ℓ1 penalty ({_weight(fit, 'Lambda1', 'λ₁', options.lambda1)})"
    if fit.findings.get("Lambda2"):
        fused = _weight(fit, "Lambda2", "λ₂", options.lambda2)
        penalties += f" and a fused lasso penalty [@tibshirani2005; {fused}]"
    yield (
        f"{fit.method.title} [@bogusz2025] represented each compartment in {fit.basis} "
        f"{SHORE_WORKS}, and was solved {scope} by ADMM [@boyd2011] with {penalties}."
    )


def _weight(fit: FitSummary, key: str, symbol: str, given: float | None) -> str:
    if given is not None:
        return f"{symbol} = {fit.findings[key]:g}"
    unit = "block" if fit.findings.get("BlockSize", 1) > 1 else "voxel"
    scope = f"each {unit}" if fit.findings["CrossValidation"] == "each" else f"a sample of {unit}s"
    return f"{symbol} chosen by five-fold cross-validation on {scope}"
