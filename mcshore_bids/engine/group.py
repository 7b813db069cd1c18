"""The group level: its tables, its maps and its report, from the participants' outputs."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from mcshore_bids.errors import InputError
from mcshore_bids.group import tables
from mcshore_bids.group.cohort import Cohort, chosen_records
from mcshore_bids.group.design import Design, build_design
from mcshore_bids.group.maps import VoxelOptions, write_maps
from mcshore_bids.group.regions import compare_confounds, compare_regions
from mcshore_bids.group.variables import one_spelling
from mcshore_bids.interfaces.account import collect_notices
from mcshore_bids.io.bids.participants import KEY, SESSION, SESSION_NAMES, find_column, read_levels
from mcshore_bids.io.derivatives import columns
from mcshore_bids.io.derivatives.group import GroupFolder
from mcshore_bids.io.derivatives.record import Notice
from mcshore_bids.io.formats.text import MISSING, fold_name
from mcshore_bids.parallel import Workers
from mcshore_bids.reports.group import write_group_report
from mcshore_bids.settings import Settings

__all__ = ["chosen_records", "run_group", "write_group_tables"]

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class _Comparison:
    """A design, its regional tests with their sidecar's keys, and the columns that it read."""

    design: Design
    table: pd.DataFrame
    keys: dict[str, Any]
    columns: pd.DataFrame


def run_group(settings: Settings) -> None:
    """Write the group's tables, its maps and its report."""
    write_group_tables(settings)
    logger.info("The group report is %s", write_group_report(settings.output_dir))


def write_group_tables(settings: Settings) -> None:
    """Write the tables and, if asked for, the maps in ``group/``. No raw image is read.

    A call that is refused changes no file: all that can refuse it comes before the first write.
    """
    gathering: list[Notice] = []
    comparing: list[Notice] = []
    with collect_notices(gathering):
        cohort = Cohort.read(settings)
        regions = tables.region_table(cohort.scans)
    _warn_of_unused_options(settings)
    with collect_notices(comparing):
        tested = settings.group_by or settings.within
        comparison = _compare(settings, cohort, regions) if tested else None
    with collect_notices(gathering):
        own = comparison.columns if comparison else cohort.columns
        joined, names = tables.join_participants(regions, own)

    folder = GroupFolder(settings.output_dir)
    folder.remove_analyses()
    text = "Statistics of each map in each region of each scan, with the study's own columns."
    folder.write_table("rois", joined, text, columns.ROI_COLUMNS, ParticipantColumns=names)
    text, keys = (
        "Measures of quality for each scan and model.",
        {"MissingParticipants": cohort.missing},
    )
    folder.write_table("qc", cohort.quality, text, columns.QC_COLUMNS, gathering, **keys)
    if comparison:
        text, table = "A linear model of each map's median in each region.", comparison.table
        described = columns.COMPARISON_COLUMNS
        folder.write_table("comparison", table, text, described, comparing, **comparison.keys)
    if settings.output_spaces:
        _write_voxels(settings, folder, cohort, comparison.design if comparison else None)


def _warn_of_unused_options(settings: Settings) -> None:
    tested = settings.group_by or settings.within
    for names, given, needs in (
        (("covariates", "primary", "tfce"), tested, "--group-by or --within"),
        (("smooth", "tfce"), settings.output_spaces, "--output-spaces"),
    ):
        for name in names:
            if getattr(settings, name) and not given:
                logger.warning("--%s has no effect without %s.", name, needs)


def _compare(settings: Settings, cohort: Cohort, regions: pd.DataFrame) -> _Comparison:
    confounds = tables.scan_confounds(cohort.quality)
    measured = confounds.astype(object).fillna(MISSING).astype(str)
    # The sessions of the file names come first; otherwise the user's own columns do.
    table = pd.concat(
        [cohort.entities.filter([KEY, SESSION]), cohort.columns, cohort.entities, measured], axis=1
    )
    table = table.loc[:, ~table.columns.duplicated()]
    group_by, within, covariates = _chosen_columns(settings, table)
    used = [name for name in (group_by, within, *covariates) if name]
    own = [
        name for name in used if name in cohort.columns and cohort.columns[name].equals(table[name])
    ]
    levels = read_levels(settings.bids_dir, used)
    spelled = {name: one_spelling(table[name], levels.get(name)) for name in own}
    design = build_design(table.assign(**spelled), group_by, covariates, within, levels)
    _note_averaging(design, table)
    tests = compare_confounds(confounds, design).rename_axis("measure").reset_index()
    keys = design.describe() | _describe_rows(design, confounds)
    keys |= {"Primary": settings.primary, "Confounds": tests.to_dict("records")}
    results = compare_regions(regions, design, settings.primary)
    return _Comparison(design, results, keys, cohort.columns.assign(**spelled))


def _chosen_columns(
    settings: Settings, table: pd.DataFrame
) -> tuple[str | None, str | None, list[str]]:
    """Return the columns that ``--group-by``, ``--within`` and ``--covariates`` name."""
    choices = [*table.columns.drop(KEY)]

    def find(flag: str, name: str) -> str:
        alias = SESSION if fold_name(name) in SESSION_NAMES[:3] else name
        if found := find_column(name, choices) or find_column(alias, choices):
            return found
        if alias == SESSION:
            raise InputError(settings.output_dir, f"its scans have no sessions for {flag} {name}")
        cause = f"neither it nor a sessions table has a column {name!r} for {flag}"
        path = settings.bids_dir / "participants.tsv"
        raise InputError(path, cause, f"Choose from: {', '.join(choices)}.")

    group_by = find("--group-by", settings.group_by) if settings.group_by else None
    within = find("--within", settings.within) if settings.within else None
    if group_by == SESSION and not within and table.groupby(KEY)[SESSION].nunique().max() > 1:
        logger.info("Subjects have several sessions, so the test is paired: --within session.")
        group_by, within = None, SESSION
    covariates = dict.fromkeys(find("--covariates", name) for name in settings.covariates)
    return group_by, within, [*covariates]


def _note_averaging(design: Design, table: pd.DataFrame) -> None:
    scans = table.reindex(index=design.row_of.index, columns=[KEY, SESSION])
    mixed = scans[KEY][scans[SESSION].groupby(design.row_of).transform("nunique") > 1].unique()
    if len(mixed) and not design.within:
        logger.warning(
            "The sessions of %s were averaged, which hides any change between them. To test the "
            "change, add --within session; to compare one session, use --session-label.",
            tables.abridged(mixed),
        )
    elif len(scans) > len(design.subjects):
        unit = "visit" if design.within else "subject"
        logger.info("Each %s counts once: its several scans were averaged.", unit)


def _describe_rows(design: Design, confounds: pd.DataFrame) -> dict[str, Any]:
    """Return what the report draws of each subject and, with ``--within``, of each scan."""
    rows = design.averaged(confounds)
    values = design.between.values if design.between else pd.Series("all", rows.index)
    subjects = rows.groupby(design.subjects).mean()
    subjects["value"] = values.groupby(design.subjects).first()
    keys: dict[str, Any] = {"Subjects": subjects.to_dict("index")}
    if design.within:
        keys["Visits"] = design.row_of.map(design.within.values).to_dict()
        keys["VisitOrder"] = [*design.within.levels]
    return keys


def _write_voxels(
    settings: Settings, folder: GroupFolder, cohort: Cohort, design: Design | None
) -> None:
    notices: list[Notice] = []
    options = VoxelOptions(settings.fit.random_seed, settings.smooth or 0, settings.tfce)
    spaces: Sequence[str] = settings.output_spaces
    with collect_notices(notices):
        table = write_maps(
            folder,
            [scan.record for scan in cohort.scans],
            spaces,
            design,
            options=options,
            scratch=settings.work_dir or folder.path,
            workers=Workers(settings.cores, progress=True),
        )
    text, keys = "The group's maps, each with the peak of its test.", options.describe(design)
    folder.write_table("voxels", table, text, columns.VOXEL_COLUMNS, notices, Spaces=spaces, **keys)
