"""The report of one subject, drawn from the output folder alone."""

import math
from collections.abc import Iterable
from pathlib import Path

from mcshore_bids.io.derivatives.record import Record
from mcshore_bids.reports.methods import describe_methods
from mcshore_bids.reports.outputs import Outputs
from mcshore_bids.reports.page import attempt, readable_records, write_page
from mcshore_bids.reports.sections import overview_section, source_sections
from mcshore_bids.reports.summary import series_facts
from mcshore_bids.reports.verdict import MEASURES, Verdict, is_fault, judge_scan

#: For each status of a record, its name in the page and what to say if no error explains it.
#: A complete one is named by its verdict, if it has one.
_STATUSES = {
    "complete": ("Not judged", ""),
    "failed": ("Failed", "The run failed. Its log is in the subject's log folder."),
    "running": ("Unfinished", "The run was stopped, or is still going. Run it again to resume."),
    "outdated": ("Outdated", "The input of these results is gone, so they are not current."),
}
_ADVICE = {
    "keep": "Keep: the checks found no fault.",
    "look": "Look at this scan before you use it.",
    "reject": "Reject, unless you can mend the cause.",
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
    verdict, failures = None, {}
    if record.complete and outputs.quality:
        what = f"The verdict on {record.stem}"
        verdict, failures["verdict"] = attempt(what, lambda: judge_scan(outputs))
    what = f"The summary of {record.stem}"
    facts, failures["summary"] = attempt(what, lambda: series_facts(outputs))
    overview, sections = overview_section(outputs), source_sections(outputs, threads=threads)
    warnings = [notice.text for notice in record.notices if is_fault(notice)]
    protocol = [n.text for n in record.notices if n.level == "warning" and not is_fault(n)]
    warnings += [f"The {part} could not be made. {why}" for part, why in failures.items() if why]
    warnings += [
        f"“{panel.title}” of “{section.title}” could not be drawn."
        for section in (overview, *sections)
        for panel in section.panels
        if panel.problem
    ]
    return {
        "name": record.stem,
        "status": verdict.level.title() if verdict else status,
        "verdict": verdict and _spelled(verdict),
        "errors": list(record.errors or filter(None, [explanation])),
        "warnings": warnings,
        "protocol": protocol,
        "notices": [notice.text for notice in record.notices if notice.level == "info"],
        "facts": facts or {},
        "overview": overview.panels,
        "sections": sections,
    }


def _spelled(verdict: Verdict) -> dict[str, object]:
    return {
        "advice": _ADVICE[verdict.level],
        "reasons": list(verdict.reasons.values()),
        "measures": {
            MEASURES[name].title: MEASURES[name].template.format(value)
            for name, value in verdict.measures.items()
            if math.isfinite(value)
        },
    }
