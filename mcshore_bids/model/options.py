"""The methods on offer and the settings that they take. Imports no NumPy."""

import math
from collections.abc import Collection
from dataclasses import dataclass, fields
from typing import Literal

from mcshore_bids.errors import ModelError


@dataclass(frozen=True)
class Method:
    """One estimator.

    Attributes
    ----------
    label
        The ``model-`` entity of its derivatives.
    title
        Its name in prose.
    spectrum
        How it finds T1 compartments, if it does. Methods that agree can share that stage.
    """

    label: str
    title: str
    spectrum: Literal["joint", "b0"] | None = None


METHODS = {
    "joint": Method("mcshore", "MC-SHORE (joint)", "joint"),
    "s": Method("mcshores", "MC-SHORE(s)", "b0"),
    "l": Method("mcshorel", "MC-SHORE(l)", "b0"),
    "wl": Method("mcshorewl", "MC-SHORE(wl)", "b0"),
    "relax-adc": Method("relaxadc", "Relax-ADC"),
    "relax-dti": Method("relaxdti", "Relax-DTI"),
    "relax-shore": Method("relaxshore", "Relax-SHORE"),
    "dr-csi": Method("drcsi", "MC-ADC (DR-CSI)"),
    "spijn": Method("spijn", "MC-ADC (SPIJN)"),
}
#: What every method becomes on a series whose inversion time does not vary.
SHORE = Method("shore", "3D-SHORE")


@dataclass(frozen=True, kw_only=True)
class FitOptions:
    """Settings that change a fit. ``None`` means "find it from the scan".

    Attributes
    ----------
    radial_order
        Order of the 3D-SHORE basis: 2, 4, 6 or 8. Lowered if the acquisition cannot support it.
    block_size
        Edge of the blocks of ``l`` and ``wl``, in voxels.
    lambda1, lambda2
        Weights of the sparsity and the fused penalty of ``s``, ``l`` and ``wl``.
    cv_scope
        Cross-validate them on a seeded ``sample``, or for ``each`` voxel or block.
    spectrum_lambda
        Weight of the joint sparsity penalty of the b = 0 T1 spectrum.
    t1_points
        Size of the T1 grid.
    fw_threshold
        Compartments with a longer T1, in seconds, are free water.
    echo_time
        Fit this echo alone. By default ``joint`` takes all and other methods the shortest.
    kernel
        ``paper`` takes inversion to be perfect and recovery to be complete.
    inversion_efficiency
        1 for a perfect inversion.
    fw_t1
        T1 of free water for ``joint``, in seconds.
    noise_sigma
        Standard deviation of the noise in each channel, in the units of the data.
    random_seed
        Seeds the samples of voxels and the cross-validation folds.
    """

    radial_order: int = 6
    block_size: int = 3
    lambda1: float | None = None
    lambda2: float | None = None
    cv_scope: Literal["sample", "each"] = "sample"
    spectrum_lambda: float | None = None
    t1_points: int = 50
    fw_threshold: float = 1.8
    echo_time: float | None = None
    kernel: Literal["full", "paper"] = "full"
    inversion_efficiency: float | None = None
    fw_t1: float | None = None
    noise_sigma: float | None = None
    random_seed: int = 0

    def __post_init__(self) -> None:
        problems = [
            problem
            for field in fields(self)
            if (problem := _problem(field.name, getattr(self, field.name), field.default))
        ]
        if self.kernel == "paper" and self.inversion_efficiency not in {None, 1}:
            problems.append("the paper's kernel has no inversion efficiency to set")
        if self.noise_sigma == 0:
            problems.append("noise_sigma must be above 0")
        if problems:
            raise ModelError("; ".join(problems))


_PAPER = ("s", "l", "wl")
_SPECTRA = (*_PAPER, "dr-csi", "spijn")
#: The methods that take an option, for the options that not all take.
TAKEN_BY = {
    "radial_order": ("joint", *_PAPER, "relax-shore"),
    "t1_points": ("joint", *_SPECTRA),
    "fw_threshold": _SPECTRA,
    "fw_t1": ("joint",),
    "block_size": ("l", "wl"),
    "lambda1": _PAPER,
    "lambda2": ("wl",),
    "cv_scope": _PAPER,
    "spectrum_lambda": _PAPER,
}
_TAKEN_BY_SHORE = ("radial_order", "echo_time", "noise_sigma", "random_seed")


def unused_options(options: FitOptions, methods: Collection[Method]) -> list[str]:
    """Name the options that are not at their default, and that none of `methods` takes."""

    def takes(method: Method, key: str) -> bool:
        if method == SHORE:
            return key in _TAKEN_BY_SHORE
        return any(method == METHODS[name] for name in TAKEN_BY.get(key, METHODS))

    changed = [one.name for one in fields(options) if getattr(options, one.name) != one.default]
    return [key for key in changed if not any(takes(method, key) for method in methods)]


_CHOICES = {
    "radial_order": (2, 4, 6, 8),
    "block_size": (1, 3, 5),
    "cv_scope": ("sample", "each"),
    "kernel": ("full", "paper"),
}
_RANGES = {
    "lambda1": (0, math.inf),
    "lambda2": (0, math.inf),
    "spectrum_lambda": (0, math.inf),
    "t1_points": (10, 500),
    "fw_threshold": (0.2, 5),
    "echo_time": (0, 2),
    "inversion_efficiency": (0.1, 1),
    "fw_t1": (0.5, 10),
    "noise_sigma": (0, math.inf),
    "random_seed": (0, 2**32 - 1),
}


def _problem(name: str, value: object, default: object) -> str | None:
    if value is None and default is None:
        return None
    if name in _CHOICES:
        valid = value in _CHOICES[name] and not isinstance(value, float)
        return None if valid else f"{name} must be one of {_CHOICES[name]}, not {value!r}"
    low, high = _RANGES[name]
    whole = isinstance(default, int)
    number = hasattr(value, "__index__" if whole else "__float__")
    if number and low <= value <= high and value != math.inf:  # type: ignore[operator]
        return None
    kind = "a whole number" if whole else "a number"
    return f"{name} must be {kind} from {low} to {high}, not {value!r}"
