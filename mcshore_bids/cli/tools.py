"""The ``mcshore`` command: the tools around the BIDS App."""

import argparse
from collections.abc import Sequence

from mcshore_bids import __version__
from mcshore_bids.cli import atlas, demo, importing, protocol, simulate
from mcshore_bids.cli.console import run_command

_TOOLS = (demo, simulate, importing, protocol, atlas)


def build_parser() -> argparse.ArgumentParser:
    """Return the parser of ``mcshore``, with one subcommand for each tool."""
    parser = argparse.ArgumentParser(
        prog="mcshore", description="Tools around mcshore-bids, the BIDS App for MC-SHORE."
    )
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    parser.set_defaults(verbose=0)
    subparsers = parser.add_subparsers(title="tools", metavar="TOOL", required=True)
    for tool in _TOOLS:
        tool.add_parser(subparsers)
    _add_verbose(parser)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run one tool and return its exit status."""
    args = build_parser().parse_args(argv)
    return run_command(lambda: args.run(args), verbose=args.verbose)


def _add_verbose(parser: argparse.ArgumentParser) -> None:
    """Accept ``-v`` before and after each subcommand."""
    text = "log more, and show tracebacks"
    parser.add_argument("-v", "--verbose", action="count", default=argparse.SUPPRESS, help=text)
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            for subparser in action.choices.values():
                _add_verbose(subparser)
