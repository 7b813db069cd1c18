"""Holding back the model's log messages."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def messages_from(level: int) -> Iterator[None]:
    """Let only the model's messages of this level or above through."""
    logger = logging.getLogger(__package__)
    before = logger.level
    logger.setLevel(level)
    try:
        yield
    finally:
        logger.setLevel(before)
