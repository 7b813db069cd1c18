"""``mcshore import``: an image and a table with a row for each volume, as BIDS."""

import argparse
import re
import shlex
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mcshore_bids.cli.arguments import SCHEME, add_scheme, given, within
from mcshore_bids.errors import MCShoreError
from mcshore_bids.model.slice_scheme import SliceScheme

if TYPE_CHECKING:
    from mcshore_bids.io.formats.slice_protocol import SliceTiming


def add_parser(subparsers: Any) -> None:
    """Add the tool to ``mcshore``."""
    parser = subparsers.add_parser(
        "import",
        help="turn an image and a MUDI-style table into BIDS",
        description="Add a 4D image to a BIDS dataset, which is created if need be.",
    )
    add = parser.add_argument
    add("image", type=Path, metavar="IMAGE", help="a 4D NIfTI image")
    add(
        "table",
        type=Path,
        metavar="TABLE",
        help="direction, b and timings: a row for each volume, for each excitation in the order "
        "played, or for each volume and slice",
    )
    add("bids_dir", type=Path, metavar="BIDS_DIR", help="the dataset to add it to")
    add("--participant-label", "--participant_label", required=True, **_label("sub"))
    add("--session-label", "--session_label", **_label("ses"))
    add("--mask", type=Path, help="a brain mask, which is put in BIDS_DIR/derivatives/masks")
    add("--big-delta", type=float, metavar="SECONDS", help="separation of the gradient pulses, Δ")
    add("--small-delta", type=float, metavar="SECONDS", help="length of the gradient pulses, δ")
    add("--repetition-time", type=float, metavar="SECONDS", help="time between inversions, TR")
    add(
        "--columns",
        nargs="+",
        metavar="NAME",
        help="the table's columns, from gx gy gz b ti te tr big-delta small-delta skip "
        "(default: by its header, or else by its values)",
    )
    add(
        "--gradient-frame",
        choices=("fsl", "scanner", "voxel"),
        default="fsl",
        help="the frame of the directions: that of a .bvec file (default), RAS+ as in MRtrix3, "
        "or the voxel axes as in DIPY",
    )
    add(
        "--b0-threshold",
        type=float,
        default=50.0,
        metavar="B",
        help="b-values up to this, in s/mm², are written as 0 (default: 50)",
    )
    add("--overwrite", action="store_true", help="replace the scan if the dataset has it already")
    _add_slices(parser.add_argument_group("slices with their own inversion times, as in ZEBRA"))
    parser.set_defaults(run=run)


def _add_slices(group: Any) -> None:
    add_scheme(group)
    add, absent = group.add_argument, {"default": argparse.SUPPRESS}
    seconds = {"type": within(float, 0, 15), "metavar": "SECONDS", **absent}
    add(
        "--shift-every",
        type=within(int, 1, 20_000),
        metavar="VOLUMES",
        help="volumes between two changes of the order, or for each column of --slice-times "
        "(default: 1)",
        **absent,
    )
    add("--first-ti", help="of the first excitation (default: TABLE's inversion times)", **seconds)
    add("--ti-spacing", dest="spacing", help="from one excitation to the next", **seconds)
    add(
        "--slice-times",
        dest="matrix",
        type=Path,
        metavar="FILE",
        help="inversion times in s or ms, with a row for each slice and a column for each "
        "repetition, in place of the sequence's settings",
        **absent,
    )
    add("--slice-axis", choices=tuple("ijk"), default="k", help="in the image (default: k)")


def _slice_timing(args: argparse.Namespace) -> "SliceTiming | None":
    from mcshore_bids.io.formats.slice_protocol import SliceTiming

    scheme, times = (
        given(args, *SCHEME, "shift_every"),
        given(args, "first_ti", "spacing", "matrix"),
    )
    if "matrix" in args and given(args, *SCHEME, "first_ti", "spacing"):
        raise MCShoreError("--slice-times replaces the sequence's settings. Give one or the other.")
    if (scheme or times) and "matrix" not in args and not {"order", "shift"} <= set(scheme):
        raise MCShoreError("Give --slice-order and --slice-shift, which is 0 without shuffling.")
    return SliceTiming(scheme=SliceScheme(**scheme), **times) if scheme or times else None


def run(args: argparse.Namespace) -> int:
    """Import one scan, and print how it was read and the command that fits it."""
    from mcshore_bids.io.bids.importing import Import
    from mcshore_bids.io.bids.reading import describe_acquisition
    from mcshore_bids.io.bids.source import MASKS

    scan = Import(
        image=args.image,
        table=args.table,
        bids_dir=args.bids_dir,
        subject=args.participant_label,
        session=args.session_label,
        mask=args.mask,
        frame=args.gradient_frame,
        overwrite=args.overwrite,
        slices=_slice_timing(args),
        slice_axis="ijk".index(args.slice_axis),
    )
    acquisition = scan.run(
        columns=args.columns,
        repetition_time=args.repetition_time,
        big_delta=args.big_delta,
        small_delta=args.small_delta,
        b0_threshold=args.b0_threshold,
    )
    command = ["mcshore-bids", args.bids_dir, "OUTPUT_DIR", "participant"]
    command += ["--derivatives", args.bids_dir / MASKS] if args.mask else []
    print(f"Wrote {scan.stem}.nii.gz")
    for line in describe_acquisition(acquisition):
        print(f"  {line}")
    print(f"  directions: read in the {args.gradient_frame} frame")
    print(f"To fit it: {shlex.join(map(str, command))}")
    return 0


def _label(key: str) -> dict[str, Any]:
    """Describe to argparse an option that takes the label of an entity."""

    def label(text: str) -> str:
        bare = text.removeprefix(f"{key}-")
        if not re.fullmatch("[a-zA-Z0-9]+", bare):
            raise argparse.ArgumentTypeError(f"a BIDS label has only letters and digits: {text!r}")
        return bare

    return {"type": label, "metavar": "LABEL", "help": f"letters and digits; {key}- is optional"}
