"""What the tools' parsers share."""

import argparse
from collections.abc import Callable
from typing import Any


def given(args: argparse.Namespace, *names: str) -> dict[str, Any]:
    """Return those of the options that are present. Absent ones keep the library's defaults."""
    return {name: getattr(args, name) for name in names if name in args}


def within(kind: Callable[[str], float], low: float, high: float) -> Callable[[str], float]:
    """Return an argparse type for the numbers of a closed range."""

    def number(text: str) -> float:
        if not low <= (value := kind(text)) <= high:
            raise argparse.ArgumentTypeError(f"must be from {low} to {high}, not {text}")
        return value

    return number
