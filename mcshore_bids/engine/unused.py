"""Saying so when a setting was given that the run cannot use."""

import logging
from collections.abc import Collection, Iterable

from mcshore_bids.model.options import TAKEN_BY, FitOptions, Method, unused_options
from mcshore_bids.settings import RESULT_KEYS, Settings

logger = logging.getLogger(__name__)


def warn_of_unused_options(options: FitOptions, methods: Collection[Method]) -> None:
    """Warn of each option that is not at its default, and that none of `methods` takes."""
    titles = ", ".join(method.title for method in methods)
    for key in unused_options(options, methods):
        hint = f" It is for --method {', '.join(TAKEN_BY[key])}." if key in TAKEN_BY else ""
        logger.warning("%s has no effect on %s.%s", _flags([key]), titles, hint)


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
