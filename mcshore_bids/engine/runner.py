"""A whole call of the BIDS App: the checks, then the work of one level, then the summary."""

import logging
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import replace
from functools import partial

from mcshore_bids import __version__
from mcshore_bids.engine.log import gather_warnings, quiet_libraries
from mcshore_bids.engine.plan import SourcePlan, SubjectPlan, plan_subjects
from mcshore_bids.engine.plugin import Plugin, read_plugin
from mcshore_bids.engine.preflight import check_atlases, check_preproc, note_other_level
from mcshore_bids.engine.study import StudyRun
from mcshore_bids.errors import InputError, MCShoreError, check_together
from mcshore_bids.interfaces.account import collect_notices, explain
from mcshore_bids.io.bids.discovery import read_filters, select_subjects
from mcshore_bids.io.bids.validator import start_validator
from mcshore_bids.io.derivatives import dataset
from mcshore_bids.io.derivatives.record import Notice, Record, record_paths
from mcshore_bids.io.formats.text import stamp
from mcshore_bids.settings import Settings

logger = logging.getLogger(__name__)


def run(settings: Settings) -> int:
    """Do what the settings ask, and return the exit status.

    Raises
    ------
    MCShoreError
        If the call itself is wrong. Nothing has been written then, nor if the status is 2.
    """
    quiet_libraries(settings.verbose)
    logger.info("mcshore-bids %s, %s level", __version__, settings.analysis_level)
    note_other_level(settings)
    if settings.analysis_level == "group":
        return _run_group(settings)
    return _redraw_reports(settings) if settings.reports_only else _run_participants(settings)


def _run_participants(settings: Settings) -> int:
    plugin = read_plugin(settings.use_plugin) if settings.use_plugin else Plugin()
    settings = replace(
        settings, nprocs=settings.nprocs or plugin.cores, mem_mb=settings.mem_mb or plugin.memory_mb
    )
    said: list[Notice] = []
    with collect_notices(said):
        subjects = _plan(settings, plugin)
    plans = [plan for subject in subjects for plan in subject.sources]
    problems = [problem for subject in subjects for problem in subject.problems]
    for problem in problems:
        logger.error("%s", problem)
    usable = any(subject.usable for subject in subjects)
    if settings.dry_run:
        _print_plans(subjects)
    if settings.dry_run or not usable:
        gather_warnings({"": said} | {plan.source.name: plan.notices for plan in plans})
        return int(bool(problems)) if usable else 2
    try:
        outcome = _process(settings, plugin, subjects)
    except (MCShoreError, OSError) as error:
        return _fail(settings, error)
    gather_warnings({"": said} | {plan.source.name: _recorded(plan) for plan in plans})
    return _conclude(settings, outcome)


def _process(
    settings: Settings, plugin: Plugin, subjects: Sequence[SubjectPlan]
) -> dict[str, list[str]]:
    """Fit every usable series and draw the reports. Return the problems of each subject."""
    links = dataset.dataset_links(settings.bids_dir, settings.derivatives)
    dataset.write_dataset_files(settings.output_dir, links)
    study = StudyRun(settings, plugin)
    for subject in subjects:
        study.add_subject(subject)
    return study.run()


def _plan(settings: Settings, plugin: Plugin) -> list[SubjectPlan]:
    """Check the call, then the inputs. The validator works meanwhile."""
    notices: list[Notice] = []
    filter_file = settings.bids_filter_file
    with collect_notices(notices):
        labels, filters, *_ = check_together(
            lambda: select_subjects(settings.bids_dir, settings.participant_labels),
            lambda: read_filters(filter_file) if filter_file else None,
            *(partial(dataset.check_exists, path) for path in settings.derivatives),
            *_folder_checks(settings),
            partial(plugin.check, settings.work_root),
            partial(check_preproc, settings),
            partial(check_atlases, settings),
        )
    skip = settings.skip_bids_validation
    with nullcontext() if skip else start_validator(settings.bids_dir, labels) as log_findings:
        subjects = plan_subjects(settings, labels, filters)
        if log_findings:
            with collect_notices(notices):
                log_findings()
    for plan in (plan for subject in subjects for plan in subject.sources):
        plan.notices = list(dict.fromkeys([*plan.notices, *notices]))
    return subjects


def _recorded(plan: SourcePlan) -> Sequence[Notice]:
    """Return all that was said of a series, in its worker too."""
    if plan.errors:
        return plan.notices
    try:
        return Record.read(plan.destination().record_path).notices
    except InputError:
        return plan.notices


def _print_plans(subjects: Sequence[SubjectPlan]) -> None:
    for plan in (plan for subject in subjects for plan in subject.sources):
        print(plan.source.name, *plan.describe(), sep="\n  ", end="\n\n")
    print("This was a dry run: nothing was written.")


def _redraw_reports(settings: Settings) -> int:
    check_together(*_folder_checks(settings))
    folders = {path.name.split("_")[0] for path in record_paths(settings.output_dir)}
    known = sorted(name.removeprefix("sub-") for name in folders)
    if not known:
        raise InputError(settings.output_dir, "it holds no results", "Run without --reports-only.")
    if absent := [label for label in settings.participant_labels if label not in known]:
        cause = f"it holds no results of {', '.join(absent)}"
        raise InputError(settings.output_dir, cause, f"Its subjects are {', '.join(known)}.")
    study = StudyRun(settings, Plugin())
    for label in settings.participant_labels or known:
        study.add_report(label)
    return _conclude(settings, study.run())


def _run_group(settings: Settings) -> int:
    from mcshore_bids.engine.group import chosen_records, run_group
    from mcshore_bids.io.derivatives.group import GroupFolder
    from mcshore_bids.reports.group import write_group_report

    check_together(*_folder_checks(settings))
    if settings.dry_run:
        records = [Record.read(path) for path, *_ in chosen_records(settings)]
        if not any(record.complete for record in records):
            raise InputError(settings.output_dir, "it holds no finished subject")
        for record in records:
            print(f"{record.stem}: {record.status} ({', '.join(record.models.values())})")
        return 0
    folder = GroupFolder(settings.output_dir).path
    before = stamp(folder)
    try:
        if settings.reports_only:
            report = write_group_report(settings.output_dir, group_by=settings.group_by)
            logger.info("The group report is %s", report)
        else:
            run_group(settings)
    except (MCShoreError, OSError) as error:
        if stamp(folder) == before:
            raise
        return _fail(settings, error)
    _write_citation(settings)
    return 0


def _fail(settings: Settings, error: Exception) -> int:
    """Log an error that came after the first write. That is a failure, and no refusal."""
    logger.error("%s", explain(error), exc_info=settings.verbose > 0)
    return 1


def _conclude(settings: Settings, problems: dict[str, list[str]]) -> int:
    """Write the methods text, sum up by subject, and return the exit status."""
    _write_citation(settings)
    failed = {label: errors for label, errors in problems.items() if errors}
    if not failed:
        page = f"sub-{next(iter(problems))}.html" if len(problems) == 1 else "sub-*.html"
        logger.info("Done. See %s", settings.output_dir / page)
        return 0
    lines = [line for label, errors in failed.items() for line in [f"sub-{label}:", *errors]]
    logger.error("%d of %d subjects failed.\n%s", len(failed), len(problems), "\n".join(lines))
    return 1


def _write_citation(settings: Settings) -> None:
    from mcshore_bids.reports.methods import write_citation

    try:
        write_citation(settings.output_dir)
    except (MCShoreError, OSError) as error:
        logger.warning("The methods text in logs/ was not written: %s", error)


def _folder_checks(settings: Settings) -> list[Callable[[], None]]:
    inputs = [settings.bids_dir, *settings.derivatives]
    checks: list[Callable[[], None]] = [partial(dataset.check_output, settings.output_dir, inputs)]
    if settings.work_dir:
        checks.append(partial(dataset.check_work, settings.work_dir, settings.output_dir, inputs))
    return checks
