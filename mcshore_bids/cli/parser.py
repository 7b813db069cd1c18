"""The options of ``mcshore-bids``. Each is stored under the name of its setting."""

import argparse
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from mcshore_bids import __version__
from mcshore_bids.model.options import METHODS
from mcshore_bids.settings import ATLASES, PREPROC_STEPS, Settings, read_config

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
    _add_input(parser.add_argument_group("input"))
    _add_acquisition(parser.add_argument_group("acquisition and preprocessing"))
    _add_model(parser.add_argument_group("model"))
    _add_regularisation(parser.add_argument_group("regularisation of the paper's methods"))
    _add_regions(parser.add_argument_group("regions"))
    _add_resources(parser.add_argument_group("resources"))
    _add_other(parser.add_argument_group("other"))
    return parser


def to_settings(args: argparse.Namespace) -> Settings:
    """Return the settings of a call: the command line over the config file over the defaults."""
    given = dict(vars(args))
    config_file = given.pop("config_file", None)
    return Settings.from_dict((read_config(config_file) if config_file else {}) | given)


def _add_input(group: argparse._ArgumentGroup) -> None:
    _add_list(
        group,
        ["--participant-label", "--participant_label"],
        "participant_labels",
        metavar="LABEL",
        help="subjects to process, with or without sub- (default: all)",
    )
    _add_list(
        group,
        ["--session-label", "--session_label"],
        "session_labels",
        metavar="LABEL",
        help="sessions to process, with or without ses- (default: all)",
    )
    group.add_argument(
        "--bids-filter-file",
        type=Path,
        metavar="FILE",
        help='JSON file of entities that the scans must have, as in {"dwi": {"run": 1}}',
    )
    group.add_argument(
        "--skip-bids-validation",
        "--skip_bids_validation",
        action="store_true",
        help="do not run the BIDS validator, whose findings are warnings",
    )
    _add_list(
        group,
        ["-d", "--derivatives"],
        "derivatives",
        type=_dataset,
        metavar="PATH",
        help="datasets that hold brain masks, or preprocessed DWI to use in place of the raw",
    )


def _add_acquisition(group: argparse._ArgumentGroup) -> None:
    _add_number(group, "--b0-threshold", "B", "b-values up to this count as 0, in s/mm²")
    _add_number(group, "--big-delta", "S", "separation of the gradient pulses (default: sidecar)")
    _add_number(group, "--small-delta", "S", "length of the gradient pulses (default: sidecar)")
    _add_number(
        group,
        "--echo-time",
        "S",
        "fit this echo alone (default: all for joint, the shortest for other methods)",
    )
    _add_list(
        group,
        ["--exclude-ti"],
        "exclude_ti",
        type=float,
        metavar="S",
        help="inversion times whose volumes are left out",
    )
    _add_list(
        group,
        ["--preproc"],
        "preproc",
        choices=(*PREPROC_STEPS, "none"),
        metavar="STEP",
        help="any of %(choices)s (default: motion for raw input, none for desc-preproc input)",
    )
    group.add_argument(
        "--preproc-hook",
        dest="preproc_hooks",
        action="append",
        metavar="COMMAND",
        help="your own step, as 'CMD {input} {output}', run without a shell; may be repeated",
    )


def _add_model(group: argparse._ArgumentGroup) -> None:
    _add_list(
        group,
        ["--method"],
        "methods",
        choices=tuple(METHODS),
        metavar="NAME",
        help="any of %(choices)s (default: joint)",
    )
    _add_number(group, "--radial-order", "L", "order of the 3D-SHORE basis: 2, 4, 6 or 8", int)
    _add_number(group, "--fw-threshold", "S", "T1 above which the paper's methods count free water")
    _add_number(group, "--t1-points", "N", "size of the T1 grid", int)
    group.add_argument(
        "--kernel",
        choices=("full", "paper"),
        help="paper takes inversion to be perfect and recovery to be complete (default: full)",
    )
    estimated = "(default: estimated from the scan)"
    _add_number(group, "--inversion-efficiency", "ETA", f"1 for a perfect inversion {estimated}")
    _add_number(group, "--fw-t1", "S", f"T1 of free water, for joint {estimated}")
    _add_number(group, "--noise-sigma", "SIGMA", f"noise level in the image's units {estimated}")


def _add_regularisation(group: argparse._ArgumentGroup) -> None:
    chosen = "(default: cross-validated)"
    _add_number(group, "--block-size", "N", "edge of the blocks of l and wl: 1, 3 or 5 voxels", int)
    _add_number(group, "--lambda1", "WEIGHT", f"sparsity penalty of s, l and wl {chosen}")
    _add_number(group, "--lambda2", "WEIGHT", f"fused penalty of wl {chosen}")
    group.add_argument(
        "--cv-scope",
        choices=("sample", "each"),
        help="cross-validate on a seeded sample, or for each voxel or block (default: sample)",
    )
    _add_number(
        group,
        "--spectrum-lambda",
        "WEIGHT",
        "joint sparsity penalty of the b = 0 T1 spectrum (default: the paper's rule)",
    )


def _add_regions(group: argparse._ArgumentGroup) -> None:
    _add_list(
        group,
        ["--atlases"],
        "atlases",
        choices=(*ATLASES, "none"),
        metavar="NAME",
        help="any of %(choices)s (default: tissue, and JHU where its files are found)",
    )
    group.add_argument(
        "--atlas-dir",
        type=Path,
        metavar="DIR",
        help="folder of the JHU files (default: MCSHORE_ATLAS_DIR, FSLDIR, the user's cache)",
    )
    group.add_argument(
        "--atlas-labels", type=Path, metavar="FILE", help="your own label image in MNI space"
    )
    group.add_argument(
        "--group-by",
        metavar="COLUMN",
        help="column of participants.tsv by which the group report is split",
    )


def _add_resources(group: argparse._ArgumentGroup) -> None:
    group.add_argument(
        "--nprocs",
        "--nthreads",
        "--n_cpus",
        "--n-cpus",
        type=int,
        metavar="N",
        help="most threads over all processes (default: the cores that this job may use)",
    )
    _add_number(group, "--omp-nthreads", "N", "most threads for one series (default: all)", int)
    group.add_argument(
        "--mem",
        "--mem_mb",
        "--mem-mb",
        dest="mem_mb",
        type=_megabytes,
        metavar="SIZE",
        help="most memory over all processes, in MB or as 8G (default: what this job may use)",
    )
    group.add_argument(
        "-w",
        "--work-dir",
        type=Path,
        metavar="DIR",
        help="keep intermediate results here (default: OUTPUT_DIR/.work, until a series succeeds)",
    )
    group.add_argument(
        "--use-plugin",
        "--nipype-plugin-file",
        type=Path,
        metavar="FILE",
        help="YAML file that names a Nipype plugin, such as SLURM",
    )


def _add_other(group: argparse._ArgumentGroup) -> None:
    group.add_argument(
        "--config-file",
        type=Path,
        metavar="FILE",
        help="TOML file of settings, such as those saved by a run; the command line overrides it",
    )
    switches = {
        "--dry-run": "print what was found, how it was read and what would run; write nothing",
        "--reports-only": "draw the reports again from the output folder",
        "--write-graph": "write each workflow's graph beside the saved settings",
    }
    for flag, text in switches.items():
        group.add_argument(flag, action="store_true", help=text)
    _add_number(group, "--random-seed", "N", "seed of the samples and the folds", int)
    group.add_argument(
        "-v",
        "--verbose",
        action="count",
        help="log more and show tracebacks; -vv adds Nipype's log",
    )
    group.add_argument("--version", action="version", version=f"%(prog)s {__version__}")


def _add_list(
    group: argparse._ArgumentGroup, flags: Sequence[str], dest: str, **options: Any
) -> None:
    group.add_argument(*flags, dest=dest, nargs="+", action="extend", **options)


def _add_number(
    group: argparse._ArgumentGroup, flag: str, metavar: str, text: str, kind: type = float
) -> None:
    default = Settings().to_dict().get(flag.removeprefix("--").replace("-", "_"))
    suffix = "" if default is None else f" (default: {default:g})"
    group.add_argument(flag, type=kind, metavar=metavar, help=text + suffix)


def _dataset(text: str) -> Path:
    """Read a path, or fMRIPrep's ``NAME=PATH``."""
    named = re.fullmatch(r"[\w.-]+=(.+)", text)
    return Path(named[1] if named and not Path(text).exists() else text)


def _megabytes(text: str) -> int:
    size = re.fullmatch(r"(\d+\.?\d*) ?(?:([KMGT])I?B?|(B))?", text.strip().upper())
    if size is None:
        raise argparse.ArgumentTypeError(f"{text!r} is not a size such as 8000, 8000M or 8G")
    return round(float(size[1]) * _MEGABYTES[size[2] or size[3] or "M"])
