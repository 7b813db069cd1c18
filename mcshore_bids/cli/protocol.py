"""``mcshore protocol``: the expected errors of a protocol, and the design of a new one."""

import argparse
import logging
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mcshore_bids import __version__
from mcshore_bids.cli.arguments import given, within
from mcshore_bids.errors import InputError, MCShoreError, ModelError
from mcshore_bids.settings import OPTIONS

if TYPE_CHECKING:
    from mcshore_bids.model.acquisition import Acquisition
    from mcshore_bids.planning.evaluation import Evaluation

logger = logging.getLogger(__name__)

_SECONDS: dict[str, Any] = {"type": float, "metavar": "SECONDS"}


def add_parser(subparsers: Any) -> None:
    """Add the ``protocol`` tool, with ``evaluate`` and ``design``."""
    summary = "predict the errors of a protocol, or design one for a stock scanner"
    parser = subparsers.add_parser("protocol", help=summary, description=summary)
    actions = parser.add_subparsers(title="actions", metavar="ACTION", required=True)

    add = _add_action(
        actions, "evaluate", "print a protocol's scan time and expected errors", evaluate
    )
    add("source", type=Path, metavar="BIDS_DIR_OR_TABLE", help="a dataset, a table, or one image")
    add(
        "--participant-label",
        "--participant_label",
        nargs="+",
        metavar="LABEL",
        help="default: all",
    )
    join = OPTIONS["join"]
    add("--join", nargs="+", choices=join.choices, metavar=join.metavar, help=join.help)
    add("--columns", nargs="+", metavar="NAME", help="the table's columns, as for `mcshore import`")
    add("--repetition-time", help="of every volume, in place of what the source says", **_SECONDS)

    summary = "write a protocol, its gradient files and a page for the radiographer"
    add = _add_action(actions, "design", summary, design)
    add("out", type=Path, metavar="OUT", help="a new or empty folder")
    add("--minutes", type=float, required=True, help="for the new series")
    add("--repetition-time", required=True, help="of the new series", **_SECONDS)
    add("--add-to", type=Path, metavar="DWI", help="your usual scan, as an image or a table")
    add("--max-b", type=float, metavar="B", help="the highest shell, in s/mm² (default: 3000)")
    add("--echo-time", help="to be written in the table (default: 0.08)", **_SECONDS)


def _add_action(actions: Any, name: str, summary: str, run: Any) -> Any:
    """Add an action with the options that both have, and return its `add_argument`."""
    parser = actions.add_parser(
        name, help=summary, description=summary, argument_default=argparse.SUPPRESS
    )
    parser.set_defaults(run=run)
    add = parser.add_argument
    text = "of relaxed grey matter at b = 0 and the shortest echo (default: 30)"
    add("--snr", type=within(float, 3, 1000), default=30.0, help=text)
    text = "the difference in free water for which groups are sized (default: 0.02)"
    add("--effect", type=within(float, 0.001, 1), default=0.02, metavar="FRACTION", help=text)
    return add


def evaluate(args: argparse.Namespace) -> int:
    """Print the errors of a table or an image, or of each distinct protocol of a dataset."""
    from mcshore_bids.planning.evaluation import evaluate_protocol
    from mcshore_bids.reports.protocol import describe_evaluation

    protocols, failures = _distinct(_read(args)), 0
    for names, acquisition in protocols:
        title = names[0] + f" and {len(names) - 1} more like it" * (len(names) > 1)
        try:
            timed = acquisition.replace(**given(args, "repetition_time"))
            text = describe_evaluation(evaluate_protocol(timed, args.snr), args.effect)
        except ModelError as error:
            logger.error("%s", InputError(title, str(error)))
            failures += 1
        else:
            print(f"{title}\n{text}\n")
    return 2 if failures == len(protocols) else int(failures > 0)


def design(args: argparse.Namespace) -> int:
    """Design a protocol, confirm it by simulating and fitting, and write its files."""
    if "add_to" in args and (unused := given(args, "max_b", "echo_time")):
        option = next(iter(unused)).replace("_", "-")
        raise MCShoreError(f"--{option} cannot be combined with --add-to, whose scan sets it.")
    if args.out.exists() and (not args.out.is_dir() or any(args.out.iterdir())):
        raise InputError(args.out, "it exists and is not an empty folder", "Name a new folder.")
    from mcshore_bids.io.bids.acquisitions import read_acquisition
    from mcshore_bids.planning.design import design_protocol
    from mcshore_bids.planning.evaluation import evaluate_protocol
    from mcshore_bids.reports.protocol import describe_evaluation
    from mcshore_bids.simulate.protocol import as_stock_series

    scan = as_stock_series(read_acquisition(args.add_to)) if "add_to" in args else None
    options = given(args, "snr", "max_b", "echo_time")
    protocol = design_protocol(args.minutes, args.repetition_time, add_to=scan, **options)
    evaluation = evaluate_protocol(protocol, args.snr)
    page = _write(args.out, evaluation, len(scan) if scan else 0, args.effect)
    print(describe_evaluation(evaluation, args.effect))
    print(f"\nNo scanner has read the gradient files. For the radiographer: {page}")
    return 0


def _read(args: argparse.Namespace) -> dict[str, "Acquisition"]:
    from mcshore_bids.io.bids.acquisitions import dataset_acquisitions, read_acquisition
    from mcshore_bids.simulate.protocol import as_stock_series

    is_dataset = args.source.is_dir()
    if unused := given(args, *(["columns"] if is_dataset else ["participant_label", "join"])):
        option = next(iter(unused)).replace("_", "-")
        raise MCShoreError(f"--{option} is for a {'table' if is_dataset else 'dataset'}.")
    if is_dataset:
        labels, join = getattr(args, "participant_label", ()), getattr(args, "join", ())
        return dataset_acquisitions(args.source, labels, join)
    table = read_acquisition(args.source, **given(args, "columns"))
    return {args.source.name: as_stock_series(table)}


def _distinct(found: dict[str, "Acquisition"]) -> list[tuple[list[str], "Acquisition"]]:
    """Group the names of series with the same shells and timings, each with its first one."""
    from mcshore_bids.planning.bound import group_contrasts

    groups: dict[str, list[str]] = {}
    for name, acquisition in found.items():
        own, counts = group_contrasts(acquisition)
        # Rounding hides the jitter of b between subjects.
        rows = (
            counts,
            own.bvals.round(-2),
            own.inversion_times,
            own.echo_times,
            own.repetition_times,
        )
        groups.setdefault(str([row if row is None else row.tolist() for row in rows]), []).append(
            name
        )
    return [(names, found[names[0]]) for names in groups.values()]


def _write(out: Path, evaluation: "Evaluation", existing: int, effect: float) -> Path:
    """Write every file, and return the page. The first `existing` volumes need no gradient file."""
    from mcshore_bids.io.formats.atomic import write_json
    from mcshore_bids.io.formats.protocol import write_protocol
    from mcshore_bids.io.formats.vendors import write_gradient_files
    from mcshore_bids.reports.protocol import split_series, write_protocol_page

    write_protocol(out / "protocol.tsv", evaluation.acquisition)
    write_json(out / "protocol.json", _sidecar(evaluation))
    files = {
        number: write_gradient_files(out, number, series)
        for number, series in split_series(evaluation.acquisition).items()
        if series.numbers[0] >= existing
    }
    return write_protocol_page(out / "protocol.html", evaluation, files, effect)


def _sidecar(evaluation: "Evaluation") -> dict[str, Any]:
    errors, bound = evaluation.simulated, evaluation.calculated or {}
    return {
        "Description": "Errors are those of one voxel: RMS from the truth (total), between scans "
        "(sd), and bias. They are absolute for fwf, fa and gfa, and otherwise relative.",
        "GeneratedBy": [{"Name": "mcshore-bids", "Version": __version__}],
        "SNR": evaluation.snr,
        "Minutes": evaluation.minutes,
        "FreeWaterError": {kind: errors["fwf"][kind].total for kind in ("WM", "GM")},
        "FreeWaterErrorBound": {kind: bound[kind] for kind in ("WM", "GM")},
        "SimulatedErrors": {
            name: {kind: asdict(error) for kind, error in own.items()}
            for name, own in errors.items()
        },
    }
