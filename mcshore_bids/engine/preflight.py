"""Checks of the call before any work: what it needs of the machine, and what it cannot use."""

import logging
from collections.abc import Collection, Iterable, Iterator, Sequence
from functools import partial
from itertools import chain
from pathlib import Path

from mcshore_bids.errors import InputError, MCShoreError, check_together
from mcshore_bids.interfaces.hooks import Hook
from mcshore_bids.io.atlases import jhu
from mcshore_bids.io.atlases.freesurfer import APARC_ASEG
from mcshore_bids.io.atlases.labels import OWN_LABELS, load_custom, read_volume
from mcshore_bids.io.atlases.spaces import MNI_SHAPES
from mcshore_bids.io.bids.anatomy import (
    ANATOMY_SUFFIXES,
    LABEL_SUFFIXES,
    find_same_grid,
    is_called,
    label_names,
    subject_images,
)
from mcshore_bids.io.bids.layout import listing
from mcshore_bids.io.bids.source import parse_name
from mcshore_bids.io.derivatives.dataset import check_exists
from mcshore_bids.io.formats.images import read_header
from mcshore_bids.io.formats.limits import refuse
from mcshore_bids.model.methods import TAKEN_BY, Method, unused_options
from mcshore_bids.model.options import FitOptions
from mcshore_bids.settings import ATLASES, RESULT_KEYS, Settings, flags_of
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
        _refuse_native_labels(settings.atlas_labels, settings)
        load_custom(settings.atlas_labels)
    if settings.fs_subjects_dir:
        check_exists(settings.fs_subjects_dir)
        if APARC_ASEG not in settings.own_atlases:
            logger.warning("--fs-subjects-dir has no effect without --atlases %s.", APARC_ASEG)
    check_together(*(partial(_check_own_atlas, name, settings) for name in settings.own_atlases))


def _images(settings: Settings, suffixes: Sequence[str]) -> Iterator[Path]:
    """Yield the native images of all subjects, also of those that this call leaves out."""
    for dataset in (settings.bids_dir, *settings.derivatives):
        yield from subject_images(dataset, suffixes)


def _check_own_atlas(name: str, settings: Settings) -> None:
    """Refuse a name that no subject has, which is most likely misspelt."""
    if name == APARC_ASEG and (folder := settings.fs_subjects_dir):
        if not any(chain(*(folder.glob(f"{up}/mri/{name}.mgz") for up in ("*", "*/*")))):
            refuse(folder, f"no subject in it has mri/{name}.mgz", "Check --fs-subjects-dir.")
    elif not any(is_called(path, name) for path in _images(settings, LABEL_SUFFIXES)):
        found = sorted({label_names(path)[0] for path in _images(settings, LABEL_SUFFIXES)})
        remedy = (
            "Give --fs-subjects-dir."
            if name == APARC_ASEG
            else f"Choose from {listing([*ATLASES, *found])}, or add --derivatives."
        )
        cause = f"--atlases {name}: no subject has such a dseg, mask or roi in native space"
        refuse(settings.bids_dir, cause, remedy)


def _refuse_native_labels(path: Path, settings: Settings) -> None:
    """Refuse labels of one subject, which a template's registration would misplace."""
    entities, _, extension = parse_name(path)
    if extension.endswith(".mgz"):
        remedy = f"For FreeSurfer's labels, give --atlases {APARC_ASEG} and --fs-subjects-dir."
        raise InputError(path, "--atlas-labels takes a NIfTI image in MNI space", remedy)
    grid = read_header(path).grid
    if tuple(grid.shape) in MNI_SHAPES or "MNI" in entities.get("space", ""):
        return
    if twin := find_same_grid(grid, _images(settings, ("dwi", *ANATOMY_SUFFIXES))):
        refuse(path, f"it is on the grid of {twin.name}, so it is not in MNI space", OWN_LABELS)
    elif "sub" in entities:
        refuse(path, "its name is that of one subject's labels, without space-MNI", OWN_LABELS)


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
