"""The table of methods. Imports no NumPy."""

from collections.abc import Collection
from dataclasses import dataclass, field
from functools import partial

from mcshore_bids.model.options import FitOptions
from mcshore_bids.tables import options_of

# Two methods are the same if they have the same name, wherever their code lies.
_code = partial(field, compare=False, repr=False)


@dataclass(frozen=True)
class Method:
    """One row of the table of methods.

    Attributes
    ----------
    label, title
        The ``model-`` entity of its derivatives, and its name in prose.
    spectrum
        The key in `SPECTRA` of its first stage, if it has one. Methods that agree share it.
    estimator, arguments
        Names a function that returns an `Estimate`. It is called with a `FitData`, then with the
        spectrum if there is one, then with `arguments`.
    text
        Names a function that takes a `FitSummary` and yields sentences for the methods text.
    options
        Those that it takes, of the options that not all methods take.
    all_echoes
        Whether it fits every echo, and not the shortest alone.
    has_prior
        Whether a prior supplies what the gradients leave open. If not, the radial order is lowered.
    has_recovery
        Whether it models inversion recovery. If not, it fits volumes of one recovery alone.
    assumptions
        What its free-water fraction rests on, in whole sentences. Empty if that is measured.
    """

    label: str
    title: str
    spectrum: str | None = None
    estimator: str = _code(default="")
    text: str = _code(default="")
    options: tuple[str, ...] = _code(default=())
    arguments: tuple[str, ...] = _code(default=())
    all_echoes: bool = _code(default=False)
    has_prior: bool = _code(default=False)
    has_recovery: bool = _code(default=True)
    assumptions: str = _code(default="")

    def takes(self, name: str) -> bool:
        """Tell whether a field of `FitOptions` has any effect on this method."""
        return name in self.options or (self.has_recovery and name not in TAKEN_BY)


_JOINT, _PAPER, _OTHER = (f".model.methods.{name}" for name in ("joint", "paper", "comparison"))

#: For each way to find T1 compartments: its function, and the options that it reads beyond those
#: of the tensor stage.
SPECTRA = {
    "joint": (f"{_JOINT}.estimator:find_compartments", ("radial_order",)),
    "b0": (f"{_PAPER}.spectrum:find_spectrum", ("t1_points", "spectrum_lambda")),
}


def _published(name: str, *own: str) -> Method:
    options = (*_GRID, *_BASIS, "spectrum_lambda", "lambda1", "cv_scope", *own)
    code = f"{_PAPER}.estimator:fit_paper", f"{_PAPER}.text:describe_paper"
    return Method(f"mcshore{name}", f"MC-SHORE({name})", "b0", *code, options, (name,))


def _compared(label: str, title: str, estimator: str, *options: str) -> Method:
    code = f"{_OTHER}.{estimator}", f"{_OTHER}.text:describe_comparison"
    return Method(label, title, None, *code, options)


_GRID, _BASIS = ("t1_points", "fw_threshold"), ("radial_order", "band_limit")
_WITHOUT_RECOVERY = (*_BASIS, "echo_time", "fw_diffusivity", "noise_sigma", "random_seed")

#: By the name that ``--method`` takes.
METHODS = {
    "joint": Method(
        "mcshore",
        "MC-SHORE (joint)",
        spectrum="joint",
        estimator=f"{_JOINT}.estimator:fit_joint",
        text=f"{_JOINT}.text:describe_joint",
        options=(*_BASIS, "t1_points", "fw_t1", "fw_diffusivity"),
        all_echoes=True,
        has_prior=True,
    ),
    "s": _published("s"),
    "l": _published("l", "block_size"),
    "wl": _published("wl", "block_size", "lambda2"),
    "relax-adc": _compared("relaxadc", "Relax-ADC", "relax:fit_relax_adc"),
    "relax-dti": _compared("relaxdti", "Relax-DTI", "relax:fit_relax_dti"),
    "relax-shore": _compared("relaxshore", "Relax-SHORE", "relax:fit_relax_shore", *_BASIS),
    "dr-csi": _compared("drcsi", "MC-ADC (DR-CSI)", "mcadc:fit_dr_csi", *_GRID),
    "spijn": _compared("spijn", "MC-ADC (SPIJN)", "mcadc:fit_spijn", *_GRID),
    "fw-shore": Method(
        "fwshore",
        "FW-SHORE",
        estimator=f"{_JOINT}.estimator:fit_fw_shore",
        text=f"{_JOINT}.text:describe_fw_shore",
        options=_WITHOUT_RECOVERY,
        has_prior=True,
        has_recovery=False,
        assumptions=(
            "This free-water fraction rests on assumptions about how the signal of tissue decays "
            "with b, and is not measured. It changes with the shells and the repetition time, "
            "tissue that diffuses fast can pass for free water, and it cannot be compared with a "
            "fraction that inversion or echo times have measured."
        ),
    ),
}

#: What a method with recovery becomes on a series that has too few inversion times.
SHORE = Method(
    "shore",
    "3D-SHORE",
    estimator=f"{_JOINT}.estimator:fit_shore",
    text=f"{_JOINT}.text:describe_shore",
    options=_WITHOUT_RECOVERY,
    all_echoes=True,
    has_prior=True,
    has_recovery=False,
)


def methods_by_label() -> dict[str, Method]:
    """Return every method, `SHORE` included, by the ``model-`` entity of its derivatives."""
    return {method.label: method for method in (*METHODS.values(), SHORE)}


#: The methods that take an option, for the options that not all methods with recovery take.
TAKEN_BY = {
    option: tuple(name for name, method in METHODS.items() if option in method.options)
    for each in METHODS.values()
    for option in each.options
    if each.has_recovery
}


def stage_options(method: Method | None = None, *, spectrum_only: bool = False) -> tuple[str, ...]:
    """Name the options that bear on a stage, and so belong in its hash and its sidecars.

    Parameters
    ----------
    method
        Without one, the stage is the tensor, which all methods share.
    spectrum_only
        The stage is the method's T1 spectrum, and not its fit.
    """
    rows = options_of(FitOptions)
    own = [name for name in rows if method and method.takes(name)]
    if spectrum_only:
        own = list(SPECTRA[method.spectrum][1]) if method and method.spectrum else []
    return tuple(name for name, row in rows.items() if row.stage == "tensor" or name in own)


def unused_options(options: FitOptions, methods: Collection[Method]) -> list[str]:
    """Name the options that are not at their default, and that none of `methods` takes."""
    changed = [key for key, value in vars(options).items() if value != getattr(FitOptions, key)]
    return [key for key in changed if not any(method.takes(key) for method in methods)]
