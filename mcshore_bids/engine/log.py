"""Keeping the log readable while several sources are processed at once."""

import logging
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager

from mcshore_bids.io.bids.layout import listing
from mcshore_bids.io.derivatives.record import Notice

_PACKAGE = logging.getLogger("mcshore_bids")


@contextmanager
def log_topic(topic: str, *, said: Iterable[Notice] = ()) -> Iterator[None]:
    """Mark each line of the log with `topic`, and drop those that were already said."""
    seen = {notice.text for notice in said}

    def first_time(record: logging.LogRecord) -> bool:
        record.topic, text = topic, record.getMessage()
        new = text not in seen
        seen.add(text)
        return new or record.levelno == logging.DEBUG

    handlers = _consoles()
    for handler in handlers:
        handler.addFilter(first_time)
    try:
        yield
    finally:
        for handler in handlers:
            handler.removeFilter(first_time)


def _consoles() -> list[logging.Handler]:
    return [each for each in _PACKAGE.handlers if isinstance(each, logging.StreamHandler)]


def gather_warnings(notices: Mapping[str, Iterable[Notice]]) -> None:
    """Repeat a run's warnings in one place, each once, with the series that it concerns.

    Parameters
    ----------
    notices
        By the name of their series, and under an empty name those of the whole call.
    """
    concerned: dict[str, list[str]] = defaultdict(list)
    for name, own in notices.items():
        for text in dict.fromkeys(notice.text for notice in own if notice.level == "warning"):
            concerned[text] += filter(None, [name])
    lines = [
        f"- {listing(names, 3)}: {text}" if names else f"- {text}"
        for text, names in concerned.items()
    ]
    if lines:
        count = f"{len(lines)} warning{'s' * (len(lines) > 1)}"
        _PACKAGE.warning("This run gave %s:\n%s", count, "\n".join(lines))


def quiet_libraries(verbose: int) -> None:
    """Show Python's warnings only with ``-v``, and Nipype's log only with ``-vv``."""
    logging.captureWarnings(True)
    for name, threshold in {"py.warnings": 1, "nipype": 2}.items():
        library = logging.getLogger(name)
        library.handlers = _PACKAGE.handlers[:1] if verbose >= threshold else []
        library.addHandler(logging.NullHandler())
        library.propagate = False
