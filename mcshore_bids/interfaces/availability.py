"""Which preprocessing steps the files of a series allow."""

import logging
from collections.abc import Iterable
from pathlib import Path

from mcshore_bids.errors import InputError, InputErrors
from mcshore_bids.io.bids.reading import Overrides
from mcshore_bids.io.bids.source import Source
from mcshore_bids.steps import STEPS
from mcshore_bids.tables import resolve

logger = logging.getLogger(__name__)


def check_step(name: str, source: Source, overrides: Overrides) -> None:
    """Raise `InputError` or `InputErrors` unless headers and sidecars allow a step.

    Parameters
    ----------
    name
        A key of `STEPS`.
    source, overrides
        The series, and what the user said of it.
    """
    if needs := STEPS[name].needs:
        resolve(needs)(source, overrides)


def possible_steps(names: Iterable[str], source: Source, overrides: Overrides) -> tuple[str, ...]:
    """Leave out each step that a series does not allow, and log what is missing.

    Parameters
    ----------
    names, source, overrides
        As for `check_step`.

    Returns
    -------
    tuple of str
    """
    possible = []
    for name in names:
        try:
            check_step(name, source, overrides)
        except (InputError, InputErrors) as problem:
            # Whoever acquired a reversed scan expects it to be used.
            wasted = STEPS[name].uses_reverse and source.reverse
            level = logging.WARNING if wasted else logging.INFO
            logger.log(level, "The step %s was skipped. %s", name, _briefly(problem))
        else:
            possible.append(name)
    return tuple(possible)


def _briefly(problem: InputError | InputErrors) -> str:
    """Name each file without its folder, and give each cause once."""
    errors = problem.errors if isinstance(problem, InputErrors) else [problem]
    causes: dict[str, list[str]] = {}
    for error in {e.cause: e for e in errors[::-1] if isinstance(e, InputError)}.values():
        causes.setdefault(Path(error.path).name, []).insert(0, error.cause.rstrip("."))
    return " ".join(f"{name}: {'; '.join(own)}." for name, own in causes.items())
