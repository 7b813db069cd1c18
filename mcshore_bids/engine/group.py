"""The group level: two tables and a report, from the participants' outputs."""

import logging
from collections.abc import Collection, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from mcshore_bids import __version__
from mcshore_bids.errors import InputError
from mcshore_bids.group import tables as group
from mcshore_bids.interfaces.account import collect_notices
from mcshore_bids.io.bids.participants import KEY, read_participants
from mcshore_bids.io.derivatives.columns import QC_COLUMNS, ROI_COLUMNS, describe_columns
from mcshore_bids.io.derivatives.record import Notice, Record, record_paths
from mcshore_bids.io.derivatives.version import FORMAT_VERSION
from mcshore_bids.io.formats import atomic
from mcshore_bids.reports.group import write_group_report
from mcshore_bids.settings import Settings

logger = logging.getLogger(__name__)

_NAMES_SHOWN = 10


def run_group(settings: Settings) -> None:
    """Write the group's tables and its report.

    Parameters
    ----------
    settings
        `output_dir` holds the participant level; `bids_dir` may hold ``participants.tsv``.
    """
    write_group_tables(settings)
    report = write_group_report(settings.output_dir, group_by=settings.group_by)
    logger.info("The group report is %s", report)


def write_group_tables(settings: Settings) -> None:
    """Write the table of regions and the table of quality. The raw images need not exist.

    Parameters
    ----------
    settings
        `output_dir` holds the participant level; `bids_dir` may hold ``participants.tsv``.
    """
    notices: list[Notice] = []
    with collect_notices(notices):
        scans, unfinished = _read_scans(settings)
        known = {*_subject_folders(settings.bids_dir), *_subject_folders(settings.output_dir)}
        participants = _read_participants(settings, known, scans)
        expected = {f"sub-{label}" for label in settings.participant_labels or known}
        if not settings.participant_labels:
            expected.update(participants.index)
        missing = sorted(expected - _participants(scans))
        _warn(scans, missing)
        regions, names = group.join_participants(group.region_table(scans), participants)
    listed = {row[KEY] for row in unfinished}
    absent = [{KEY: name, "source": name} for name in missing if name not in listed]
    _write(
        settings.output_dir / "group" / "group_desc-rois_stats.tsv",
        regions,
        "Statistics of each map in each region of each scan, with participants.tsv.",
        {**describe_columns(ROI_COLUMNS), "ParticipantColumns": names},
    )
    warnings = [notice.text for notice in notices if notice.level == "warning"]
    _write(
        settings.output_dir / "group" / "group_desc-qc_stats.tsv",
        group.quality_table(scans, [*unfinished, *absent]),
        "Measures of quality for each scan and model.",
        {**describe_columns(QC_COLUMNS), "MissingParticipants": missing, "Warnings": warnings},
    )


def chosen_records(settings: Settings) -> Iterator[tuple[Path, str, dict[str, str]]]:
    """Yield the record, name and entities of each scan of the subjects and sessions asked for.

    Parameters
    ----------
    settings
        Gives the output folder and the labels.

    Yields
    ------
    path : Path
        The record's file, which is not read.
    stem : str
        The start of the scan's file names.
    entities : dict
        Those of the stem.
    """
    subjects: Sequence[str | None] = sorted(set(settings.participant_labels)) or [None]
    for path in (p for subject in subjects for p in record_paths(settings.output_dir, subject)):
        stem = path.name.removesuffix("_record.json")
        entities = dict(part.partition("-")[::2] for part in stem.split("_"))
        if not settings.session_labels or entities.get("ses") in settings.session_labels:
            yield path, stem, entities


def _read_scans(settings: Settings) -> tuple[list[group.SeriesResults], list[dict[str, str]]]:
    """Return the finished scans that are asked for, and a row for each unfinished one."""
    scans, unfinished = [], []
    for path, stem, entities in chosen_records(settings):
        try:
            record = Record.read(path)
            if record.complete:
                scans.append(group.SeriesResults.read(record))
                continue
            reason = f"its participant level is marked as {record.status}."
        except InputError as error:
            reason = str(error)
        logger.warning("%s was left out: %s", stem, reason)
        unfinished.append({**group.identify(entities), "source": stem})
    if not scans:
        cause = "it holds no finished participant of those asked for"
        raise InputError(settings.output_dir, cause, "Run the participant level first.")
    return scans, unfinished


def _read_participants(
    settings: Settings, known: Collection[str], scans: Sequence[group.SeriesResults]
) -> pd.DataFrame:
    path = settings.bids_dir / "participants.tsv"
    if path.exists() or path.is_symlink():
        table = read_participants(path, known)
        if unlisted := sorted(_participants(scans) - set(table.index)):
            logger.warning("participants.tsv has no row for %s; n/a is used.", _listed(unlisted))
    else:
        table = pd.DataFrame(index=pd.Index([], dtype=str))
    if settings.group_by and settings.group_by not in table:
        cause = f"there is no column {settings.group_by!r} for --group-by"
        choices = f"Choose from: {', '.join(table)}." if len(table.columns) else "Add one."
        raise InputError(path, cause, choices)
    return table


def _warn(scans: Sequence[group.SeriesResults], missing: Sequence[str]) -> None:
    if missing:
        logger.warning("Missing from the group, with no finished outputs: %s.", _listed(missing))
    if bare := [scan.record.stem for scan in scans if scan.regions is None]:
        logger.warning("No atlas was applied to %s, so they have no regions.", _listed(bare))
    for name, users in group.differing_settings(scans).items():
        values = "; ".join(f"{value} for {_listed(stems)}" for value, stems in users.items())
        logger.warning("Scans were fitted with different settings. %s is %s.", name, values)


def _write(path: Path, table: pd.DataFrame, description: str, keys: Mapping[str, Any]) -> None:
    versions = {"PipelineVersion": __version__, "FormatVersion": FORMAT_VERSION}
    sidecar = {"Description": description, **keys, **versions}
    atomic.write_json(path.with_suffix(".json"), sidecar)
    atomic.write_tsv(path, table)


def _subject_folders(root: Path) -> list[str]:
    return [path.name.removeprefix("sub-") for path in root.glob("sub-*") if path.is_dir()]


def _participants(scans: Sequence[group.SeriesResults]) -> set[str]:
    return {group.identify(scan.record.entities)[KEY] for scan in scans}


def _listed(names: Sequence[str]) -> str:
    more = len(names) - _NAMES_SHOWN
    return ", ".join(names[:_NAMES_SHOWN]) + (f" and {more} more" if more > 0 else "")
