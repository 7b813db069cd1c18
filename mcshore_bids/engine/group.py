"""The group level: its tables, its maps and its report, from the participants' outputs."""

import logging
from collections.abc import Collection, Iterator, Sequence
from pathlib import Path

import pandas as pd

from mcshore_bids.errors import InputError
from mcshore_bids.group import tables as group
from mcshore_bids.group.design import Design, DesignError, build_design, one_spelling
from mcshore_bids.group.maps import write_maps
from mcshore_bids.group.permutation import PERMUTATIONS
from mcshore_bids.group.protocols import differing_protocols
from mcshore_bids.group.regions import compare_confounds, compare_regions
from mcshore_bids.group.tables import abridged
from mcshore_bids.interfaces.account import collect_notices
from mcshore_bids.io.bids.participants import KEY, read_participants
from mcshore_bids.io.derivatives import columns
from mcshore_bids.io.derivatives.group import GroupFolder
from mcshore_bids.io.derivatives.record import Notice, Record, record_paths
from mcshore_bids.io.formats.text import MISSING
from mcshore_bids.parallel import Workers
from mcshore_bids.reports.group import write_group_report
from mcshore_bids.settings import Settings

logger = logging.getLogger(__name__)


def run_group(settings: Settings) -> None:
    """Write the group's tables, its maps and its report.

    Parameters
    ----------
    settings
        `output_dir` holds the participant level; `bids_dir` may hold ``participants.tsv``.
    """
    write_group_tables(settings)
    report = write_group_report(settings.output_dir, group_by=settings.group_by)
    logger.info("The group report is %s", report)


def write_group_tables(settings: Settings) -> None:
    """Write all that lies in ``group/``: tables and, if asked for, maps. No raw image is read.

    Parameters
    ----------
    settings
        `output_dir` holds the participant level; `bids_dir` may hold ``participants.tsv``.
    """
    folder = GroupFolder(settings.output_dir)
    scans, regions, subjects, confounds = _gather(settings, folder)
    _check_columns(settings, subjects)
    folder.remove_analyses()
    design = _compare(settings, folder, scans, regions, subjects, confounds)
    if not settings.output_spaces:
        return
    notices: list[Notice] = []
    with collect_notices(notices):
        table = write_maps(
            folder,
            [scan.record for scan in scans],
            settings.output_spaces,
            design,
            seed=settings.fit.random_seed,
            scratch=settings.work_dir or folder.path,
            workers=Workers(settings.cores, progress=True),
        )
    description = "The group's maps, each with the peak of its test."
    keys = {"Spaces": settings.output_spaces, "Permutations": PERMUTATIONS}
    folder.write_table("voxels", table, description, columns.VOXEL_COLUMNS, notices, **keys)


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


def _gather(
    settings: Settings, folder: GroupFolder
) -> tuple[list[group.SeriesResults], pd.DataFrame, pd.DataFrame, pd.DataFrame]:
    """Write the two stacked tables. Return the scans, regions, subjects' columns and confounds."""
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
        regions = group.region_table(scans)
        joined, names = group.join_participants(regions, participants)
    description = "Statistics of each map in each region of each scan, with participants.tsv."
    folder.write_table("rois", joined, description, columns.ROI_COLUMNS, ParticipantColumns=names)
    listed = {row[KEY] for row in unfinished}
    absent = [{KEY: name, "source": name} for name in missing if name not in listed]
    quality = group.quality_table(scans, [*unfinished, *absent])
    description = "Measures of quality for each scan and model."
    folder.write_table(
        "qc", quality, description, columns.QC_COLUMNS, notices, MissingParticipants=missing
    )
    confounds = group.subject_confounds(quality)
    return scans, regions, participants.reindex(confounds.index, fill_value=MISSING), confounds


def _check_columns(settings: Settings, subjects: pd.DataFrame) -> None:
    for flag, names, choices in (
        ("--group-by", [settings.group_by], [*subjects]),
        ("--covariates", settings.covariates, [*dict.fromkeys([*subjects, *columns.CONFOUNDS])]),
    ):
        if absent := [repr(name) for name in names if name and name not in choices]:
            cause = f"there is no column {', '.join(absent)} for {flag}"
            remedy = f"Choose from: {', '.join(choices)}." if choices else "Add one."
            raise InputError(settings.bids_dir / "participants.tsv", cause, remedy)


def _compare(
    settings: Settings,
    folder: GroupFolder,
    scans: Sequence[group.SeriesResults],
    regions: pd.DataFrame,
    subjects: pd.DataFrame,
    confounds: pd.DataFrame,
) -> Design | None:
    """Write the comparison. If there can be none, it has no rows and its sidecar says why."""
    if not settings.group_by:
        if settings.covariates:
            logger.warning("--covariates has no effect without --group-by.")
        return None
    notices: list[Notice] = []
    table, design, keys = pd.DataFrame(columns=[*columns.COMPARISON_COLUMNS]), None, {}
    with collect_notices(notices):
        if len(scans) > len(subjects):
            logger.info("Each subject counts once: its several scans were averaged.")
        try:
            measured = confounds.astype(object).fillna(MISSING).astype(str)
            design = build_design(
                subjects.combine_first(measured), settings.group_by, settings.covariates
            )
        except DesignError as error:
            logger.warning("Nothing was compared: %s.", error)
        else:
            tests = compare_confounds(confounds, design).rename_axis("measure").reset_index()
            table = compare_regions(regions, design)
            used = confounds.loc[design.values.index].assign(value=design.values)
            keys = design.describe() | {
                "Subjects": used.to_dict("index"),
                "Confounds": tests.to_dict("records"),
            }
    description = "A linear model of each map's median in each region, with one value a subject."
    folder.write_table(
        "comparison", table, description, columns.COMPARISON_COLUMNS, notices, **keys
    )
    return design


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
            logger.warning("participants.tsv has no row for %s; n/a is used.", abridged(unlisted))
    else:
        table = pd.DataFrame(index=pd.Index([], dtype=str))
    used = [name for name in table if name in {settings.group_by, *settings.covariates}]
    for name in used:
        table[name] = one_spelling(table[name])
    return table


def _warn(scans: Sequence[group.SeriesResults], missing: Sequence[str]) -> None:
    if missing:
        logger.warning("Missing from the group, with no finished outputs: %s.", abridged(missing))
    if bare := [scan.record.stem for scan in scans if scan.regions is None]:
        logger.warning("No atlas was applied to %s, so they have no regions.", abridged(bare))
    for name, users in group.differing_settings(scans).items():
        values = "; ".join(f"{value} for {abridged(stems)}" for value, stems in users.items())
        logger.warning("Scans were fitted with different settings. %s is %s.", name, values)
    for name, users in differing_protocols({scan.record.stem: scan.protocol for scan in scans}):
        values = "; ".join(f"{value} for {abridged(stems)}" for value, stems in users.items())
        logger.warning(
            "The scans differ in their %s: %s. That alone can change the maps. Compare scans of "
            "one protocol, or adjust for the protocol with --covariates.",
            *(name, values),
        )


def _subject_folders(root: Path) -> list[str]:
    return [path.name.removeprefix("sub-") for path in root.glob("sub-*") if path.is_dir()]


def _participants(scans: Sequence[group.SeriesResults]) -> set[str]:
    return {group.identify(scan.record.entities)[KEY] for scan in scans}
