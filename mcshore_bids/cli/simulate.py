"""``mcshore simulate``: a BIDS dataset with its ground truth."""

import argparse
import logging
import math
from collections.abc import Callable
from functools import reduce
from operator import or_
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mcshore_bids.cli.arguments import SCHEME, add_scheme, given, within
from mcshore_bids.errors import MCShoreError
from mcshore_bids.model.slice_scheme import SliceScheme

if TYPE_CHECKING:
    from mcshore_bids.model.acquisition import Acquisition

logger = logging.getLogger(__name__)

_ZEBRA = ("inversions", "echo_times")
#: The protocols of stock sequences. The last two are those that the manual recommends.
_STOCK = ("ordinary", "stock", "added", "dedicated")
_TIMINGS = ("repetition_time", "big_delta", "small_delta")
_TABLE = ("columns", *_TIMINGS)
_COMMON = ("subjects", "snr", "seed")
_EFFECT = ("effect_centre", "effect_radius", "effect_free_water")
#: The keys of `LESION_TISSUES`, whose module loads NumPy.
_LESIONS = ("oedema", "tumour", "cavity", "infarct", "bleed")
_ARTEFACTS = ("distortion", "eddy", "shading")
_BRAIN = (
    "voxel_size",
    "groups",
    "sessions",
    "change",
    "lesion",
    "motion",
    "scalp",
    *_ARTEFACTS,
    "phase_encoding",
)


def add_parser(subparsers: Any) -> None:
    """Add the ``simulate`` tool."""
    summary = "write a simulated BIDS dataset, with its ground truth in derivatives/truth"
    # The defaults are those of the library, and an option that is absent can be told apart.
    parser = subparsers.add_parser(
        "simulate", help=summary, description=summary, argument_default=argparse.SUPPRESS
    )
    parser.set_defaults(run=run)
    add = parser.add_argument
    add("out", type=Path, metavar="OUT", help="a new or empty folder")
    add("--phantom", choices=("brain", "paper"), default="brain", help="default: brain")
    add("--subjects", type=within(int, 1, 10_000), metavar="N", help="in all (default: 1)")
    add("--snr", type=within(float, 1, math.inf), help="at b = 0, fully relaxed (default: 30)")
    add("--random-seed", dest="seed", type=within(int, 0, 2**32 - 1), help="default: 0")
    add("--kappa", type=within(float, 0, 128), help="of the paper's phantom (default: 0.3)")
    _add_protocol(parser.add_argument_group("protocol (default: 448 volumes like MUDI's)"))
    _add_brain(parser.add_argument_group("brain phantom"))
    add_scheme(parser.add_argument_group("slices with their own inversion times (default: none)"))


def run(args: argparse.Namespace) -> int:
    """Simulate and write the dataset."""
    _refuse_unused(args)
    from mcshore_bids.simulate.brain import Effect
    from mcshore_bids.simulate.lesions import Lesion
    from mcshore_bids.simulate.study import simulate_paper_study, simulate_study

    acquisition = _acquisition(args)
    if args.phantom == "paper":
        simulate_paper_study(args.out, acquisition, **given(args, *_COMMON, "kappa"))
    else:
        effect = {name.removeprefix("effect_"): v for name, v in given(args, *_EFFECT).items()}
        options = given(args, *_COMMON, *_BRAIN)
        options["lesion"] = Lesion(args.lesion) if "lesion" in args else None
        options["scheme"] = SliceScheme(**given(args, *SCHEME)) if "shift" in args else None
        simulate_study(args.out, acquisition, effect=Effect(**effect), **options)
    logger.info("Wrote %s, with %d volumes a subject.", args.out, len(acquisition))
    return 0


def _add_protocol(group: Any) -> None:
    add, seconds = group.add_argument, {"type": float, "metavar": "SECONDS"}
    add(
        "--protocol",
        choices=("zebra", *_STOCK),
        help="zebra (default); ordinary: three shells without inversion; stock: the ordinary scan "
        "and three short inversion series, each an image with its own receiver gain; added: the "
        "ordinary scan and five designed minutes; dedicated: ten designed minutes",
    )
    add("--inversions", type=within(int, 4, 200), metavar="N", help="a multiple of 4 (default: 28)")
    add("--echo-times", nargs="+", help="default: 0.08; with --table, those to keep", **seconds)
    add(
        "--table",
        type=Path,
        help="your own protocol: a table as for `mcshore import`, such as protocol.tsv",
    )
    add("--columns", nargs="+", metavar="NAME", help="the table's columns, as for `mcshore import`")
    add("--repetition-time", help="default: the table's, or 7.5 without a table", **seconds)
    add("--big-delta", help="pulse separation (default: 0.0391 without a table)", **seconds)
    add("--small-delta", help="pulse length (default: 0.0241 without a table)", **seconds)


def _add_brain(group: Any) -> None:
    add = group.add_argument
    add("--voxel-size", type=within(float, 1, 20), metavar="MM", help="default: 2.5")
    add("--motion", action="store_true", help="move the head by up to 4 mm and 3 degrees")
    add("--scalp", action="store_true", help="add a scalp")
    add("--distortion", action="store_true", help="distort by up to 11 mm, and add a reversed scan")
    add("--eddy", action="store_true", help="add eddy currents")
    add("--shading", action="store_true", help="add the shading of a receive coil")
    add("--phase-encoding", choices=("i", "i-", "j", "j-", "k", "k-"), help="default: j-")
    add("--groups", type=int, choices=(1, 2), help="with 2, every second subject has the effect")
    add(
        "--effect-centre",
        type=within(float, -150, 150),
        nargs=3,
        metavar=("X", "Y", "Z"),
        help="in MNI mm (default: 0 25 7, the genu of the corpus callosum)",
    )
    add("--effect-radius", type=within(float, 1, 200), metavar="MM", help="default: 12")
    add(
        "--effect-free-water",
        type=within(float, 0, 1),
        metavar="FRACTION",
        help="fraction of the tissue that free water replaces (default: 0.15)",
    )
    add(
        "--lesion",
        choices=_LESIONS,
        help="in the left hemisphere of the patients, or the only group",
    )
    add("--sessions", type=within(int, 1, 100), metavar="N", help="a year apart (default: 1)")
    add(
        "--change",
        type=within(float, -1, 1),
        metavar="FRACTION",
        help="what that fraction gains at each later session, in the patients or the only group "
        "(default: 0.05)",
    )


def _acquisition(args: argparse.Namespace) -> "Acquisition":
    from mcshore_bids.io.formats.protocol import read_protocol
    from mcshore_bids.planning.design import design_protocol
    from mcshore_bids.simulate import protocol

    if "table" in args:
        table = read_protocol(args.table, **given(args, *_TABLE))
        wanted = [table.echo_mask(time) for time in getattr(args, "echo_times", ())]
        return protocol.as_stock_series(table[reduce(or_, wanted)] if wanted else table)
    options = given(args, *_ZEBRA)
    if getattr(args, "shift", 0):
        from mcshore_bids.simulate.brain import make_brain

        slices = make_brain(**given(args, "voxel_size")).grid.shape[2]
        count = SliceScheme(**given(args, *SCHEME)).count(slices)
        options |= {"inversions": count, "repeats": math.gcd(count, 4)}
    scan = protocol.ordinary_protocol()
    pulses = {"big_delta": scan.big_delta, "small_delta": scan.small_delta}
    makers: dict[str, Callable[[], Acquisition]] = {
        "zebra": lambda: protocol.zebra_protocol(**options),
        "ordinary": lambda: scan,
        "stock": protocol.stock_protocol,
        "added": lambda: design_protocol(5, 7.5, add_to=scan),
        "dedicated": lambda: design_protocol(10, 7.5).replace(**pulses),
    }
    return makers[getattr(args, "protocol", "zebra")]().replace(**given(args, *_TIMINGS))


def _refuse_unused(args: argparse.Namespace) -> None:
    groups, sessions = getattr(args, "groups", 1), getattr(args, "sessions", 1)
    rules = [
        (args.phantom == "paper", (*_BRAIN, *_EFFECT), "is for the brain phantom"),
        (args.phantom == "brain", ("kappa",), "needs --phantom paper"),
        (groups == 1, ("effect_free_water",), "needs --groups 2"),
        (groups == sessions == 1, _EFFECT, "needs --groups 2 or --sessions"),
        (sessions == 1, ("change",), "needs --sessions"),
        (getattr(args, "subjects", 1) < groups, ("groups",), "needs --subjects"),
        (not given(args, *_ARTEFACTS), ("phase_encoding",), "needs --distortion or --eddy"),
        ("table" in args, ("protocol", "inversions"), "cannot be combined with --table"),
        (getattr(args, "protocol", None) in _STOCK, _ZEBRA, "is for the zebra protocol"),
        ("table" not in args, ("columns",), "needs --table"),
        (bool(getattr(args, "shift", 0)), ("inversions",), "follows from the number of slices"),
    ]
    if given(args, *SCHEME) and ("shift" not in args or args.phantom == "paper"):
        raise MCShoreError("The slice options need --slice-shift and the brain phantom.")
    if "shift" in args and getattr(args, "protocol", None) in _STOCK:
        raise MCShoreError("--slice-shift is for the zebra protocol or a table.")
    for applies, names, reason in rules:
        if applies and (unused := given(args, *names)):
            raise MCShoreError(f"--{next(iter(unused)).replace('_', '-')} {reason}.")
