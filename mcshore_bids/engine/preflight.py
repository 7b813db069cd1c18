"""Checks of the call before any work: what it needs of the machine, and what it cannot use."""

import logging
from collections.abc import Collection, Iterable
from functools import partial

from mcshore_bids.errors import MCShoreError, check_together
from mcshore_bids.interfaces.hooks import Hook
from mcshore_bids.io.atlases import jhu
from mcshore_bids.io.atlases.labels import load_custom, read_volume
from mcshore_bids.model.methods import TAKEN_BY, Method, unused_options
from mcshore_bids.model.options import FitOptions
from mcshore_bids.settings import RESULT_KEYS, Settings, flags_of
from mcshore_bids.steps import STEPS
from mcshore_bids.tables import resolve

logger = logging.getLogger(__name__)


def check_preproc(settings: Settings) -> None:
    """Raise if a step cannot run on this machine."""
    required = filter(None, (STEPS[name].requires for name in settings.preproc or ()))
    check_together(
        *(partial(Hook.parse, c) for c in settings.preproc_hooks), *map(resolve, required)
    )


def check_atlases(settings: Settings) -> None:
    """Raise if an atlas that is asked for is missing or unreadable."""
    if "JHU" in settings.wanted_atlases and (files := jhu.find_jhu(settings.atlas_dir)):
        jhu.read_jhu(files.labels, files.names)
        if files.fa:
            read_volume(files.fa)
    elif "JHU" in (settings.atlases or ()):
        folders = ", ".join(map(str, jhu.search_path(settings.atlas_dir).values()))
        raise MCShoreError(f"The JHU atlas is in none of {folders}. {jhu.HOW_TO_GET}")
    if settings.atlas_labels:
        load_custom(settings.atlas_labels)


def warn_of_unused_options(options: FitOptions, methods: Collection[Method]) -> None:
    """Warn of each option that is not at its default, and that none of `methods` takes."""
    titles = ", ".join(method.title for method in methods)
    for key in unused_options(options, methods):
        hint = f" It is for --method {', '.join(TAKEN_BY[key])}." if key in TAKEN_BY else ""
        logger.warning("%s has no effect on %s.%s", _flags([key]), titles, hint)


def note_other_level(settings: Settings) -> None:
    """Name the settings that belong to the other level. One set of options may serve both."""
    if settings.analysis_level == "participant" and not settings.reports_only:
        for key in ("group_by", "covariates", "within", "primary", "smooth", "tfce"):
            if getattr(settings, key):
                logger.info("%s applies to the group level alone.", _flags([key]))
        return
    default, given = Settings().to_dict(RESULT_KEYS), settings.to_dict(RESULT_KEYS)
    keys = [key for key, value in given.items() if value != default.get(key)]
    if not settings.reports_only:
        keys = [key for key in keys if key not in ("output_spaces", "random_seed")]
    keys += ["write_graph"] * settings.write_graph
    if keys:
        logger.info("This call fits nothing, so it does not use %s.", _flags(keys))


def _flags(keys: Iterable[str]) -> str:
    return ", ".join(flags_of(key)[0] for key in keys)
