"""The scans of a group run: choosing them, reading their results, and noticing what differs."""

import logging
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from mcshore_bids.errors import InputError
from mcshore_bids.group import tables
from mcshore_bids.group.protocols import differing_protocols
from mcshore_bids.group.tables import SOURCE, SeriesResults, abridged, identify
from mcshore_bids.io.bids.layout import read_filters
from mcshore_bids.io.bids.participants import KEY, read_study_tables
from mcshore_bids.io.derivatives.record import Record, record_paths
from mcshore_bids.io.formats.text import MISSING
from mcshore_bids.settings import Settings

logger = logging.getLogger(__name__)

#: The entities that PyBIDS, and so a filter file, names differently from a file name.
_FILTER_NAMES = {name: key for key, name in tables.ENTITY_COLUMNS.items()}
_FILTER_NAMES |= {"subject": "sub", "ceagent": "ce"}
#: What a filter may ask that is no entity of a file name.
_FILE_TYPE = ("datatype", "suffix", "extension")


@dataclass(frozen=True)
class Cohort:
    """The finished scans that a call asks for.

    Attributes
    ----------
    scans
        Their results.
    entities, columns
        Text, indexed by the scans' names: the columns of `identify`, and those of the study's
        own tables.
    quality
        From `quality_table`.
    missing
        The subjects who have no finished scan.
    """

    scans: list[SeriesResults]
    entities: pd.DataFrame
    columns: pd.DataFrame
    quality: pd.DataFrame
    missing: list[str]

    @classmethod
    def read(cls, settings: Settings) -> "Cohort":
        """Read the output folder and the study's tables. Warn of what is missing or differs."""
        scans, unfinished, filtered = _read_scans(settings)
        names = pd.Index([scan.record.stem for scan in scans], name=SOURCE)
        entities = pd.DataFrame([identify(s.record.entities) for s in scans], names).fillna(MISSING)
        known = {*_subject_folders(settings.bids_dir), *_subject_folders(settings.output_dir)}
        study, present = read_study_tables(settings.bids_dir, entities, known), {*entities[KEY]}
        if study.listed is not None and (unlisted := sorted(present - {*study.listed})):
            logger.warning("participants.tsv has no row for %s; n/a is used.", abridged(unlisted))
        expected = {f"sub-{label}" for label in settings.participant_labels or known}
        if not settings.participant_labels:
            expected.update(study.listed or ())
        begun = {row[KEY] for row in unfinished}
        missing = sorted(expected - present - (filtered - begun))
        _warn(scans, missing)
        absent = [{KEY: name, SOURCE: name} for name in missing if name not in begun]
        quality = tables.quality_table(scans, [*unfinished, *absent])
        if len(rejected := quality.loc[quality["verdict"] == "reject", SOURCE].unique()):
            logger.warning(
                "The verdict on %s is reject, but no scan is left out unasked. Choose the others "
                "with --participant-label or --bids-filter-file.",
                abridged(rejected),
            )
        return cls(scans, entities, study.columns, quality, missing)


def chosen_records(settings: Settings) -> Iterator[tuple[Path, str, dict[str, str]]]:
    """Yield the record's file, the name and the entities of each scan that a call asks for."""
    return (record for record, wanted in _labelled_records(settings) if wanted)


def _labelled_records(
    settings: Settings,
) -> Iterator[tuple[tuple[Path, str, dict[str, str]], bool]]:
    """Yield each scan of the subjects and sessions asked for, and whether it meets the filter."""
    query = read_filters(path).get("dwi") if (path := settings.bids_filter_file) else None
    subjects: Sequence[str | None] = sorted(set(settings.participant_labels)) or [None]
    for path in (p for subject in subjects for p in record_paths(settings.output_dir, subject)):
        stem = path.name.removesuffix("_record.json")
        entities = _entities(stem)
        if not settings.session_labels or entities.get("ses") in settings.session_labels:
            wanted = not query or any(_meets(own, query) for own in _input_entities(path, entities))
            yield (path, stem, entities), wanted


def _entities(stem: str) -> dict[str, str]:
    return dict(part.partition("-")[::2] for part in stem.split("_"))


def _input_entities(path: Path, entities: dict[str, str]) -> list[dict[str, str]]:
    """Return the entities of a scan's raw images. Its own lack those that were joined."""
    names = []
    with suppress(InputError):
        names = [Path(name).name.rpartition("_dwi")[0] for name in Record.read(path).inputs]
    return [_entities(name) | entities for name in names if name] or [entities]


def _meets(entities: Mapping[str, str], query: Mapping[str, Any]) -> bool:
    def matches(label: str | None, term: Any) -> bool:
        if isinstance(term, list):
            return any(matches(label, item) for item in term)
        if label is None or term is None:
            return label is term
        return term in ("*", label) or (label.isdecimal() and str(term) == str(int(label)))

    terms = ((name, term) for name, term in query.items() if name not in _FILE_TYPE)
    return all(matches(entities.get(_FILTER_NAMES.get(name, name)), term) for name, term in terms)


def _read_scans(settings: Settings) -> tuple[list[SeriesResults], list[dict[str, str]], set[str]]:
    """Return the finished scans, a row for each other one, and the subjects of filtered scans."""
    scans, unfinished, filtered = [], [], {}
    for (path, stem, entities), wanted in _labelled_records(settings):
        if not wanted:
            filtered[stem] = identify(entities)[KEY]
            continue
        try:
            record = Record.read(path)
            if record.complete:
                scans.append(SeriesResults.read(record))
                continue
            reason = f"its participant level is marked as {record.status}."
        except InputError as error:
            reason = str(error)
        logger.warning("%s was left out: %s", stem, reason)
        unfinished.append({**identify(entities), SOURCE: stem})
    if filtered:
        logger.info("--bids-filter-file leaves out %s.", abridged(filtered))
    if not scans:
        cause = "it holds no finished participant of those asked for"
        remedy = "Check --bids-filter-file." if filtered else "Run the participant level first."
        raise InputError(settings.output_dir, cause, remedy)
    return scans, unfinished, {*filtered.values()}


def _warn(scans: Sequence[SeriesResults], missing: Sequence[str]) -> None:
    if missing:
        logger.warning("Missing from the group, with no finished outputs: %s.", abridged(missing))
    if bare := [scan.record.stem for scan in scans if scan.regions is None]:
        logger.warning("No atlas was applied to %s, so they have no regions.", abridged(bare))
    for model in dict.fromkeys(model for scan in scans for model in scan.record.models):
        if others := [scan.record.stem for scan in scans if model not in scan.record.models]:
            logger.warning(
                "The tests and plots of model %s leave out %s, which it was not fitted to. "
                "Results of different models are never pooled.",
                *(model, abridged(others)),
            )
    for name, users in tables.differing_settings(scans).items():
        logger.warning("Scans were fitted with different settings. %s is %s.", name, _spell(users))
    for name, users in differing_protocols({scan.record.stem: scan.protocol for scan in scans}):
        logger.warning(
            "The scans differ in their %s: %s. That alone can change the maps. Compare scans of "
            "one protocol, or adjust for the protocol with --covariates.",
            *(name, _spell(users)),
        )


def _spell(users: Mapping[str, Sequence[str]]) -> str:
    return "; ".join(f"{value} for {abridged(scans)}" for value, scans in users.items())


def _subject_folders(root: Path) -> list[str]:
    return [path.name.removeprefix("sub-") for path in root.glob("sub-*") if path.is_dir()]
