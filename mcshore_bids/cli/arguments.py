"""What the tools' parsers share."""

import argparse
from collections.abc import Callable
from functools import partial
from typing import Any

from mcshore_bids.model.slice_scheme import SLICE_ORDERS

#: The fields of `SliceScheme` that `add_scheme` gives options.
SCHEME = ("multiband", "order", "shift")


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


def add_scheme(group: Any) -> None:
    """Add the options that say in which order a sequence reads its slices."""
    add = partial(group.add_argument, default=argparse.SUPPRESS)
    add(
        "--slice-shift",
        dest="shift",
        type=within(int, -1000, 1000),
        metavar="N",
        help="each time the order changes, slices are read N excitations earlier; 0 if never",
    )
    add("--slice-order", dest="order", choices=SLICE_ORDERS, help="along the voxel axis, at first")
    add(
        "--multiband-factor",
        dest="multiband",
        type=within(int, 1, 64),
        metavar="M",
        help="slices read by one excitation (default: 1)",
    )
