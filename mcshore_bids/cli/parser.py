"""The options of ``mcshore-bids``. Each is stored under the name of its setting."""

import argparse
import re
from pathlib import Path
from types import UnionType
from typing import Any, get_args, get_origin

from mcshore_bids import __version__
from mcshore_bids.settings import FIELD_TYPES, OPTIONS, Settings, flags_of, read_config
from mcshore_bids.tables import Option

_MEGABYTES = {"B": 1e-6, "K": 1e-3, "M": 1, "G": 1e3, "T": 1e6}


def build_parser() -> argparse.ArgumentParser:
    """Return the parser. It sets only what was given, so that a config file can fill the rest."""
    parser = argparse.ArgumentParser(
        prog="mcshore-bids",
        usage="%(prog)s BIDS_DIR OUTPUT_DIR {participant,group} [options]",
        description="Fit MC-SHORE to inversion-recovery diffusion MRI. Times are in seconds.",
        epilog="Exit status: 0 when all was written; 1 when a subject failed; "
        "2 for a wrong call or when no input is usable.",
        argument_default=argparse.SUPPRESS,
        # An abbreviation that works today would break when a later release adds an option.
        allow_abbrev=False,
    )
    parser.add_argument("bids_dir", type=Path, metavar="BIDS_DIR", help="the input dataset")
    parser.add_argument("output_dir", type=Path, metavar="OUTPUT_DIR", help="the output folder")
    parser.add_argument(
        "analysis_level",
        choices=("participant", "group"),
        help="fit each subject, or gather the fitted subjects into tables",
    )
    titles = dict.fromkeys(row.group for row in OPTIONS.values())
    groups = {title: parser.add_argument_group(title) for title in titles}
    for key, row in OPTIONS.items():
        groups[row.group].add_argument(*flags_of(key), dest=key, **_argument(key, row))
    groups["other"].add_argument(
        "--config-file",
        type=Path,
        metavar="FILE",
        help="TOML file of settings, such as those saved by a run; the command line overrides it",
    )
    groups["other"].add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    return parser


def to_settings(args: argparse.Namespace) -> Settings:
    """Return the settings of a call: the command line over the config file over the defaults."""
    given = dict(vars(args))
    config_file = given.pop("config_file", None)
    return Settings.from_dict((read_config(config_file) if config_file else {}) | given)


def _argument(key: str, row: Option) -> dict[str, Any]:
    """Turn a row of the table of options, and the type of its field, into argparse's keywords."""
    kind = FIELD_TYPES[key]
    if kind is bool or row.argument.get("action") == "count":
        return {"help": row.help, "action": "store_true", **row.argument}
    keywords: dict[str, Any] = {"help": row.help, "metavar": row.metavar}
    kind = get_args(kind)[0] if (optional := get_origin(kind) is UnionType) else kind
    if listed := get_origin(kind) is tuple:
        kind = get_args(kind)[0]
        keywords |= {"nargs": "+", "action": "extend"}
    if kind in {int, float, Path}:
        # A wrong number is left to `Settings`, which lists all that is wrong at once.
        keywords["type"] = _READERS.get(key, kind)
    elif row.choices:
        keywords["choices"] = (*row.choices, *["none"] * (optional and listed))
    return keywords | dict(row.argument)


def _dataset(text: str) -> Path:
    """Read a path, or fMRIPrep's ``NAME=PATH``."""
    named = re.fullmatch(r"[\w.-]+=(.+)", text)
    return Path(named[1] if named and not Path(text).exists() else text)


def _megabytes(text: str) -> int:
    size = re.fullmatch(r"(\d+\.?\d*) ?(?:([KMGT])I?B?|(B))?", text.strip().upper())
    if size is None:
        raise argparse.ArgumentTypeError(f"{text!r} is not a size such as 8000, 8000M or 8G")
    return round(float(size[1]) * _MEGABYTES[size[2] or size[3] or "M"])


_READERS = {"derivatives": _dataset, "mem_mb": _megabytes}
