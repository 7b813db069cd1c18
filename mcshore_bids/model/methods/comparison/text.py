"""What the methods text says of the comparison methods."""

from collections.abc import Iterator

from mcshore_bids.model.methods.summary import FitSummary

_SOLVERS = {"drcsi": "DR-CSI [@kim2017]", "spijn": "SPIJN [@nagtegaal2020]"}


def describe_comparison(fit: FitSummary) -> Iterator[str]:
    """Yield the sentence on one of the five."""
    if (label := fit.method.label) == "relaxadc":
        yield "Relax-ADC [@hutter2018; @bogusz2022] fitted one T1 and one diffusivity."
    elif label == "relaxdti":
        diffusion = "tensor" if fit.has("fa") else "diffusivity, for lack of directions"
        yield f"Relax-DTI [@desantis2016; @bogusz2022] fitted one T1 and one {diffusion}."
    elif label == "relaxshore":
        yield (
            f"Relax-SHORE [@bogusz2022] fitted one expansion in {fit.basis}, with the T1 of the "
            "tensor fit."
        )
    else:
        yield (
            f"A non-negative spectrum over {fit.options.t1_points} T1 values and "
            f"{len(fit.findings['DiffusivityGrid'])} isotropic diffusivities (MC-ADC) was fitted "
            f"by {_SOLVERS[label]} with λ = {fit.findings['Lambda']:g}, and T1 above "
            f"{fit.options.fw_threshold:g} s counted as free water."
        )
