"""Keeping the log readable while several sources are processed at once."""

import logging
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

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

    handlers = [each for each in _PACKAGE.handlers if isinstance(each, logging.StreamHandler)]
    for handler in handlers:
        handler.addFilter(first_time)
    try:
        yield
    finally:
        for handler in handlers:
            handler.removeFilter(first_time)


def quiet_libraries(verbose: int) -> None:
    """Show Python's warnings only with ``-v``, and Nipype's log only with ``-vv``."""
    logging.captureWarnings(True)
    for name, threshold in {"py.warnings": 1, "nipype": 2}.items():
        library = logging.getLogger(name)
        library.handlers = _PACKAGE.handlers[:1] if verbose >= threshold else []
        library.addHandler(logging.NullHandler())
        library.propagate = False
