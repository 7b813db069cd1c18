"""The sentences of the methods paragraph that describe the fits."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

from mcshore_bids.model.kernel import FW_DIFFUSIVITY
from mcshore_bids.model.maps import INDICES, MAPS
from mcshore_bids.model.options import FitOptions
from mcshore_bids.reports.outputs import Outputs, read_sidecar, read_tsv
from mcshore_bids.reports.references import cite

_SHORE = cite("ozarslan2009", "zucchelli2016")
_PAPER = cite("bogusz2025")


@dataclass(frozen=True)
class _Fit:
    """One method's run: the settings that it was given, and its sidecar."""

    outputs: Outputs
    model: str
    options: FitOptions
    findings: dict[str, Any]

    def has(self, param: str, compartment: str | None = None) -> bool:
        return self.outputs.map(self.model, param, compartment) is not None

    @property
    def basis(self) -> str:
        return f"the 3D-SHORE basis of radial order {self.findings['RadialOrder']}"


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
    fits = [_Fit(outputs, model, options, outputs.findings(model)) for model in record.models]
    relaxed = "shore" not in record.models
    if relaxed:
        yield _kernel(outputs, options)
        if not fits[0].findings["SignedData"]:
            yield "The polarity of the magnitude images was restored in each voxel."
    if fa := outputs.map("tensor", "fa"):
        tensor = cite("basser1994", "desantis2016") if relaxed else cite("basser1994")
        jointly = " jointly with T1" * relaxed
        shells = f"b ≤ {round(read_sidecar(fa)['TensorMaximumBValue'], -1):g} s/mm²"
        yield f"FA and MD came from a diffusion tensor fitted{jointly} at {shells} {tensor}."
    # Methods that share a step share its sentence.
    yield from dict.fromkeys(sentence for fit in fits for sentence in _MODELS[fit.model](fit))
    yield from _echoes(outputs)
    yield from _indices(fits)


def _kernel(outputs: Outputs, options: FitOptions) -> str:
    if options.kernel == "paper":
        return "Inversion recovery was modelled as 1 − 2·exp(−TI/T1)."
    timed = read_sidecar(outputs.acquisition).get("RepetitionTime") is not None
    efficiency = _origin(options.inversion_efficiency, "")
    return (
        f"Inversion recovery was modelled as 1 − (1 + η)·exp(−TI/T1){' + η·exp(−TR/T1)' * timed}, "
        f"with the inversion efficiency η {efficiency}."
    )


def _origin(value: float | None, units: str) -> str:
    return "estimated from each scan" if value is None else f"set to {value:g}{units}"


def _joint(fit: _Fit) -> Iterator[str]:
    basis = f" in {fit.basis} {_SHORE}" if fit.has("coeffs", "total") else ""
    compartments = f"one tissue compartment{basis}, as free water could not be separated"
    if fit.has("fwf"):
        t1 = _origin(fit.options.fw_t1, " s")
        if fit.findings["FreeWaterT1Source"] == "default":
            t1 = f"assumed to be {fit.findings['FreeWaterT1']:g} s"
        compartments = (
            f"one or two tissue compartments{basis}, each with its own T1, and free water with a "
            f"diffusivity of {1000 * FW_DIFFUSIVITY:g}×10⁻³ mm²/s and a T1 {t1}"
        )
    yield (
        f"The signal was fitted with a variant of MC-SHORE {_PAPER} that chooses the compartments "
        f"from all volumes. Each voxel held {compartments}."
    )
    yield from _prior_and_noise(fit)


def _prior_and_noise(fit: _Fit) -> Iterator[str]:
    if fit.has("coeffs", "total"):
        yield (
            "The coefficients had a Gaussian prior, derived from simulated mixtures of fibre "
            "bundles and isotropic pools."
        )
    if "NoiseFloor" in fit.findings:
        yield "This fit allowed for the Rician noise of magnitude images."


def _paper(fit: _Fit) -> Iterator[str]:
    options, title = fit.options, fit.outputs.record.models[fit.model]
    weight = "chosen for each scan to suppress components under 0.2 s"
    if options.spectrum_lambda is not None:
        weight = f"= {options.spectrum_lambda:g}"
    yield (
        "For MC-SHORE as published, the signal was scaled to a typical peak of 100, and T1 "
        f"compartments were found from the b = 0 volumes by SPIJN {cite('nagtegaal2020')} on "
        f"{options.t1_points} values from 0.01 to 5 s, with λ {weight}. Those above "
        f"{options.fw_threshold:g} s counted as free water."
    )
    if not fit.has("coeffs", "total"):
        return
    edge = fit.findings.get("BlockSize", 1)
    scope = f"in blocks of {edge}×{edge}×{edge} voxels" if edge > 1 else "in each voxel"
    penalties = [f"an ℓ1 penalty ({_weight(fit, 'Lambda1', 'λ₁', options.lambda1)})"]
    if fit.findings.get("Lambda2"):
        fused = _weight(fit, "Lambda2", "λ₂", options.lambda2)
        penalties.append(f"a fused lasso penalty {cite('tibshirani2005')[:-1]}; {fused})")
    yield (
        f"{title} {_PAPER} represented each compartment in {fit.basis} {_SHORE}, and was solved "
        f"{scope} by ADMM {cite('boyd2011')} with {listed(penalties)}."
    )


def _weight(fit: _Fit, key: str, symbol: str, given: float | None) -> str:
    if given is not None:
        return f"{symbol} = {fit.findings[key]:g}"
    unit = "block" if fit.findings.get("BlockSize", 1) > 1 else "voxel"
    scope = f"each {unit}" if fit.findings["CrossValidation"] == "each" else f"a sample of {unit}s"
    return f"{symbol} chosen by five-fold cross-validation on {scope}"


def _shore(fit: _Fit) -> Iterator[str]:
    yield f"The signal was fitted as a single compartment in {fit.basis} {_SHORE}."
    yield from _prior_and_noise(fit)


def _relax(fit: _Fit) -> Iterator[str]:
    if fit.model == "relaxshore":
        yield (
            f"Relax-SHORE {cite('bogusz2022')} fitted one expansion in {fit.basis}, with the T1 "
            "of the tensor fit."
        )
    elif fit.model == "relaxdti":
        diffusion = "tensor" if fit.has("fa") else "diffusivity, for lack of directions"
        yield f"Relax-DTI {cite('desantis2016', 'bogusz2022')} fitted one T1 and one {diffusion}."
    else:
        yield f"Relax-ADC {cite('hutter2018', 'bogusz2022')} fitted one T1 and one diffusivity."


def _mc_adc(fit: _Fit) -> Iterator[str]:
    solver, work = ("DR-CSI", "kim2017") if fit.model == "drcsi" else ("SPIJN", "nagtegaal2020")
    yield (
        f"A non-negative spectrum over {fit.options.t1_points} T1 values and "
        f"{len(fit.findings['DiffusivityGrid'])} isotropic diffusivities (MC-ADC) was fitted by "
        f"{solver} {cite(work)} with λ = {fit.findings['Lambda']:g}, and T1 above "
        f"{fit.options.fw_threshold:g} s counted as free water."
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


def _indices(fits: list[_Fit]) -> Iterator[str]:
    names = [MAPS[name].title for name in INDICES if any(fit.has(name, "total") for fit in fits)]
    if not names:
        return
    both = ", with free water (IEW+FW) and without it (IEW)"
    yield (
        f"{listed(names)} {cite('ozarslan2013', 'tuch2004')} and the solid-angle ODF were computed "
        f"from the coefficients{both * any(fit.has('msd', 'iew') for fit in fits)}."
    )
    findings = next(fit.findings for fit in fits if fit.has("msd", "total"))
    if findings["DiffusionTimeAssumed"]:
        yield "The pulse timings were not known, so a diffusion time of 1/(4π²) s was assumed."
    else:
        yield f"The effective diffusion time was {findings['DiffusionTime']:.3g} s."


_MODELS: dict[str, Callable[[_Fit], Iterator[str]]] = {
    "mcshore": _joint,
    "shore": _shore,
    **dict.fromkeys(("mcshores", "mcshorel", "mcshorewl"), _paper),
    **dict.fromkeys(("relaxadc", "relaxdti", "relaxshore"), _relax),
    **dict.fromkeys(("drcsi", "spijn"), _mc_adc),
}
