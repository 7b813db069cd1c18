"""Saying so when a setting was given that the run cannot use."""

import logging
from collections.abc import Collection, Iterable

from mcshore_bids.model.options import METHODS, SHORE, FitOptions, Method
from mcshore_bids.settings import RESULT_KEYS, Settings

logger = logging.getLogger(__name__)

_PAPER = ("s", "l", "wl")
_SPECTRA = (*_PAPER, "dr-csi", "spijn")
#: The methods that take an option, for the options that not all take.
_TAKEN_BY = {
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


def warn_of_unused_options(options: FitOptions, methods: Collection[Method]) -> None:
    """Warn of each option that is not at its default, and that none of `methods` takes."""
    default = FitOptions()
    for key, names in _TAKEN_BY.items():
        takers = [METHODS[name] for name in names] + [SHORE] * (key == "radial_order")
        if getattr(options, key) != getattr(default, key) and set(methods).isdisjoint(takers):
            logger.warning(
                "%s has no effect on %s. It is for --method %s.",
                _flags([key]),
                ", ".join(method.title for method in methods),
                ", ".join(names),
            )


def note_other_level(settings: Settings) -> None:
    """Name the settings that belong to the other level. One set of options may serve both."""
    if settings.analysis_level == "participant" and not settings.reports_only:
        if settings.group_by:
            logger.info("--group-by applies to the group level alone.")
        return
    default, given = Settings().to_dict(RESULT_KEYS), settings.to_dict(RESULT_KEYS)
    keys = [key for key, value in given.items() if value != default.get(key)]
    keys += ["write_graph"] * settings.write_graph
    if keys:
        logger.info("This call fits nothing, so it does not use %s.", _flags(keys))


def _flags(keys: Iterable[str]) -> str:
    singular = {"methods": "method", "preproc_hooks": "preproc_hook"}
    return ", ".join(f"--{singular.get(key, key).replace('_', '-')}" for key in keys)
