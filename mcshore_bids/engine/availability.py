"""Which preprocessing steps the files of a series allow, and what becomes of its field maps."""

import logging
from collections.abc import Iterable
from itertools import groupby
from pathlib import Path

from mcshore_bids.errors import InputError, InputErrors, Problems
from mcshore_bids.io.bids.encoding import full_encodings, has_both_polarities, shared_encoding
from mcshore_bids.io.bids.fieldmap_links import doubts
from mcshore_bids.io.bids.fieldmaps import describe_fieldmap
from mcshore_bids.io.bids.reading import Overrides
from mcshore_bids.io.bids.source import FieldMapFiles, Source
from mcshore_bids.steps import STEPS
from mcshore_bids.tables import resolve

logger = logging.getLogger(__name__)


def check_step(name: str, source: Source, overrides: Overrides) -> None:
    """Raise `InputError` or `InputErrors` unless headers and sidecars allow a step of `STEPS`."""
    if needs := STEPS[name].needs:
        resolve(needs)(source, overrides)


def possible_steps(names: Iterable[str], source: Source, overrides: Overrides) -> tuple[str, ...]:
    """Leave out each step that a series does not allow, and log what is missing."""
    possible = []
    for name in names:
        try:
            check_step(name, source, overrides)
        except (InputError, InputErrors) as problem:
            # Whoever acquired a field map expects it to be used.
            wasted = STEPS[name].uses_reverse and (source.fieldmaps or source.unused)
            unused = (
                f" {describe_fieldmap(source.fieldmaps[0])} is not used."
                if (wasted and source.fieldmaps)
                else ""
            )
            logger.log(
                logging.WARNING if wasted else logging.INFO,
                "The step %s was skipped. %s%s",
                *(name, _briefly(problem, remedies=bool(wasted)), unused),
            )
        else:
            possible.append(name)
    return tuple(possible)


def check_distortion(source: Source, _: Overrides) -> None:
    """Raise unless a source has a usable field map, or is joined from opposite scans."""
    if has_both_polarities(source.scans):
        full_encodings(source.scans)
    else:
        _require(source, next(iter(source.fieldmaps), source.reverse))


def check_topup(source: Source, _: Overrides) -> None:
    """Raise unless a source has one phase encoding, and a scan with the opposite one."""
    _require(source, source.reverse)


def report_fieldmaps(source: Source) -> None:
    """Log the field map of a series that will be corrected, any doubt of it, and those unused."""
    joined = has_both_polarities(source.scans)
    used, *others = [source.scans] * joined + [*source.fieldmaps]
    logger.info("The field map is %s.", describe_fieldmap(used))
    for doubt in doubts(source.scans, used):
        logger.warning("%s", doubt)
    for other in others[:joined]:
        name = describe_fieldmap(other)
        logger.info("%s is not used: the series holds both phase encodings itself.", name)
    for reason, expected in source.unused:
        level = logging.INFO if expected or joined else logging.WARNING
        remedy = "" if expected or joined else f" {reason.remedy}"
        logger.log(level, "%s is not used: %s.%s", Path(reason.path).name, reason.cause, remedy)


def _require(source: Source, fieldmap: FieldMapFiles) -> None:
    problems = Problems()
    problems.attempt(shared_encoding, source.scans)
    if not (fieldmap or source.unused):
        cause = "it has no reverse-phase-encoded scan, and no other field map"
        remedy = "Add one to fmap/ with IntendedFor, or a series with the opposite phase encoding."
        problems.add(InputError(source.images[0], cause, remedy))
    for reason, _ in () if fieldmap else source.unused:
        problems.add(reason)
    problems.raise_any()


def _briefly(problem: InputError | InputErrors, *, remedies: bool) -> str:
    """Name each file without its folder. Of the images of one series, name only the first."""
    errors = problem.errors if isinstance(problem, InputErrors) else [problem]
    distinct = dict[tuple[str, str], InputError]()
    for error in (each for each in errors if isinstance(each, InputError)):
        path = Path(error.path)
        distinct.setdefault((error.cause, path.name * (path.parent.name == "fmap")), error)
    sentences = []
    for name, group in groupby(distinct.values(), lambda error: Path(error.path).name):
        own = list(group)
        sentences.append(f"{name}: {'; '.join(error.cause.rstrip('.') for error in own)}.")
        sentences += [error.remedy for error in own if remedies and error.remedy]
    return " ".join(sentences)
