"""The report of one subject, drawn from the output folder alone."""

from collections.abc import Iterable
from pathlib import Path

from mcshore_bids.io.derivatives.record import Record
from mcshore_bids.reports.methods import describe_methods
from mcshore_bids.reports.outputs import Outputs
from mcshore_bids.reports.page import attempt, readable_records, write_page
from mcshore_bids.reports.sections import source_sections
from mcshore_bids.reports.summary import series_facts

#: For each status of a record, its name in the page and what to say if no error explains it.
_STATUSES = {
    "complete": ("Complete", ""),
    "failed": ("Failed", "The run failed. Its log is in the subject's log folder."),
    "running": ("Unfinished", "The run was stopped, or is still going. Run it again to resume."),
    "outdated": ("Outdated", "The input of these results is gone, so they are not current."),
}


def write_participant_report(
    output_dir: Path, subject: str, *, errors: Iterable[str] = (), threads: int = 1
) -> Path:
    """Write ``sub-<subject>.html``: one file with every session, run and method of a subject.

    It shows whatever the run got to. A figure that cannot be drawn is named in the page.

    Parameters
    ----------
    output_dir : Path
    subject : str
        A label without ``sub-``.
    errors : iterable of str
        Problems that belong to none of the subject's records.
    threads : int
        The cores that may draw figures.

    Returns
    -------
    Path
    """
    records, damaged = readable_records(output_dir, subject)
    problems = [*map(str, errors), *damaged]
    if not records and not problems:
        problems = ["The output folder holds no results for this subject."]
    return write_page(
        output_dir / f"sub-{subject}.html",
        "participant.html",
        title=f"sub-{subject}",
        errors=problems,
        sources=[_source(record, threads) for record in records],
        methods=describe_methods(records),
    )


def _source(record: Record, threads: int) -> dict[str, object]:
    """Gather what the page shows of one series."""
    outputs = Outputs(record)
    status, explanation = _STATUSES[record.status]
    facts, problem = attempt(f"The summary of {record.stem}", lambda: series_facts(outputs))
    sections = source_sections(outputs, threads=threads)
    warnings = [notice.text for notice in record.notices if notice.level == "warning"]
    if problem:
        warnings.append(f"The summary could not be made. {problem}")
    warnings += [
        f"“{panel.title}” of “{section.title}” could not be drawn."
        for section in sections
        for panel in section.panels
        if panel.problem
    ]
    return {
        "name": record.stem,
        "status": status,
        "errors": list(record.errors or filter(None, [explanation])),
        "warnings": warnings,
        "notices": [notice.text for notice in record.notices if notice.level == "info"],
        "facts": facts or {},
        "sections": sections,
    }
