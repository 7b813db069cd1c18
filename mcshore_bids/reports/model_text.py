"""The sentences of the methods paragraph that describe the fits."""

from collections.abc import Iterable, Iterator
from functools import partial

from mcshore_bids.model.indices import INDICES
from mcshore_bids.model.maps import MAPS
from mcshore_bids.model.methods import methods_by_label
from mcshore_bids.model.methods.summary import FitSummary, origin
from mcshore_bids.model.options import FitOptions
from mcshore_bids.reports.outputs import Outputs, read_sidecar, read_tsv
from mcshore_bids.tables import resolve


def listed(words: Iterable[str]) -> str:
    """Join words as in prose.

    Examples
    --------
    >>> listed(["a", "b", "c"]), listed(["a"])
    ('a, b and c', 'a')
    """
    *others, last = words
    return f"{', '.join(others)} and {last}" if others else last


def describe_models(outputs: Outputs) -> Iterator[str]:
    """Yield the sentences on the kernel, on each method and on the indices."""
    record = outputs.record
    given = {key: value for key, value in record.settings.items() if hasattr(FitOptions, key)}
    options = FitOptions(**given)
    fits = [
        FitSummary(methods_by_label()[m], options, outputs.findings(m), partial(outputs.map, m))
        for m in record.models
    ]
    relaxed = any(fit.method.has_recovery for fit in fits)
    if relaxed:
        yield _kernel(outputs, options)
        if not fits[0].findings["SignedData"]:
            yield "The polarity of the magnitude images was restored in each voxel."
    if fa := outputs.map("tensor", "fa"):
        tensor = "[@basser1994; @desantis2016]" if relaxed else "[@basser1994]"
        jointly = " jointly with T1" * relaxed
        shells = f"b ≤ {round(read_sidecar(fa)['TensorMaximumBValue'], -1):g} s/mm²"
        yield f"A diffusion tensor was fitted{jointly} to the whole signal at {shells} {tensor}."
    # Methods that share a step share its sentence.
    yield from dict.fromkeys(line for fit in fits for line in resolve(fit.method.text)(fit))
    yield from _echoes(outputs)
    yield from _indices(fits)


def _kernel(outputs: Outputs, options: FitOptions) -> str:
    if options.kernel == "paper":
        return "Inversion recovery was modelled as 1 − 2·exp(−TI/T1)."
    timed = read_sidecar(outputs.acquisition).get("RepetitionTime") is not None
    efficiency = origin(options.inversion_efficiency)
    return (
        f"Inversion recovery was modelled as 1 − (1 + η)·exp(−TI/T1){' + η·exp(−TR/T1)' * timed}, "
        f"with the inversion efficiency η {efficiency}."
    )


def _echoes(outputs: Outputs) -> Iterator[str]:
    if not outputs.acquisition or read_tsv(outputs.acquisition)["echo_time"].nunique() < 2:
        return
    titles: dict[str, list[str]] = {}
    for model, title in outputs.record.models.items():
        if path := outputs.residuals(model):
            used = f"the volumes at TE = {read_tsv(path)['echo_time'].min():g} s"
            if outputs.map(model, "t2star"):
                used = "all echoes, with one T2* for the tissue of each voxel"
            titles.setdefault(used, []).append(title)
    for used, names in titles.items():
        yield f"{listed(names)} used {used}."


def _indices(fits: list[FitSummary]) -> Iterator[str]:
    names = [MAPS[name].title for name in INDICES if any(fit.has(name, "total") for fit in fits)]
    if not names:
        return
    both = ", with free water (IEW+FW) and without it (IEW)"
    yield (
        f"{listed(names)} [@ozarslan2013; @tuch2004] and the solid-angle ODF were computed "
        f"from the coefficients{both * any(fit.has('msd', 'iew') for fit in fits)}."
    )
    findings = next(fit.findings for fit in fits if fit.has("msd", "total"))
    if "BandLimit" in findings:
        yield (
            "RTOP, RTAP and RTPP extrapolate the signal beyond the highest shell; their "
            f"band-limited forms integrate it only up to b = {findings['BandLimit']:g} s/mm²."
        )
    if any(fit.has("fa", "total") for fit in fits):
        kurtosis = ", and mean kurtosis from the fitted signal at the band limit and at half of it"
        yield (
            "Each compartment's FA, MD, AD and RD came from the second cumulant of its fitted "
            f"signal at b = 0{kurtosis * any(fit.has('mk', 'total') for fit in fits)}."
        )
    if findings["DiffusionTimeAssumed"]:
        yield "The pulse timings were not known, so a diffusion time of 1/(4π²) s was assumed."
    else:
        yield f"The effective diffusion time was {findings['DiffusionTime']:.3g} s."
