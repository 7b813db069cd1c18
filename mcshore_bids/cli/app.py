"""The ``mcshore-bids`` command."""

import argparse
from collections.abc import Sequence

from mcshore_bids.cli.console import run_command
from mcshore_bids.cli.parser import build_parser, to_settings
from mcshore_bids.engine.preload import preload_module


def main(argv: Sequence[str] | None = None) -> int:
    """Run the BIDS App and return its exit status."""
    args = build_parser().parse_args(argv)
    return run_command(lambda: _run(args), verbose=getattr(args, "verbose", 0))


def _run(args: argparse.Namespace) -> int:
    settings = to_settings(args)
    preload_module("engine.runner")
    from mcshore_bids.engine.runner import run

    return run(settings)
