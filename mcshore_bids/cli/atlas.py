"""``mcshore atlas``: find or install the JHU white-matter atlas."""

import argparse
import sys
from pathlib import Path

from mcshore_bids.errors import MCShoreError


def add_parser(subparsers: "argparse._SubParsersAction[argparse.ArgumentParser]") -> None:
    """Add the ``atlas`` command."""
    summary = "find or install the JHU white-matter atlas"
    parser = subparsers.add_parser("atlas", help=summary, description=summary)
    parser.set_defaults(run=run)
    actions = parser.add_subparsers(dest="action", required=True)

    status = actions.add_parser("status", help="show which files a run would use")
    status.add_argument("--atlas-dir", type=Path, metavar="DIR", help="look here first")

    install = actions.add_parser("install", help="show the licence and fetch the pinned files")
    add = install.add_argument
    add("--atlas-dir", type=Path, metavar="DIR", help="install here (default: the user's cache)")
    add("--source", metavar="FOLDER_OR_URL", help="take the files from this folder or mirror")
    add(
        "-y",
        "--yes",
        "--accept-licence",
        "--accept-license",
        dest="accepted",
        action="store_true",
        help="accept the non-commercial licence without being asked",
    )


def run(args: argparse.Namespace) -> int:
    """Run the chosen action and return the exit status."""
    if args.action == "install":
        _install(args.atlas_dir, args.source, accepted=args.accepted)
    else:
        _status(args.atlas_dir)
    return 0


def _status(atlas_dir: Path | None) -> None:
    from mcshore_bids.io.atlases import jhu
    from mcshore_bids.io.atlases.labels import read_volume

    files = jhu.find_jhu(atlas_dir)
    print("Looked in:")
    for name, folder in jhu.search_path(atlas_dir).items():
        print(f"  {name:<18} {folder}")
    print("Tissue maps:     included (Nilearn's MNI152)")
    if files is None:
        print(f"JHU labels:      not found. {jhu.HOW_TO_GET}")
        return
    atlas = jhu.load_jhu(files.labels, files.names)
    print(f"JHU labels:      {files.labels} ({len(atlas.names)} labels)")
    print(f"JHU label names: {files.names or 'the standard ones'}")
    if files.fa:
        read_volume(files.fa)
        print(f"JHU FA template: {files.fa}")
    else:
        print(f"JHU FA template: not found, so labels are placed less exactly. {jhu.HOW_TO_GET}")


def _install(atlas_dir: Path | None, source: str | None, *, accepted: bool) -> None:
    from mcshore_bids.io.atlases.jhu import cache_folder
    from mcshore_bids.io.atlases.jhu_install import LICENCE, install_jhu

    print(LICENCE)
    if not (accepted or _user_accepts()):
        raise MCShoreError(
            "The licence was not accepted, so nothing was installed. "
            "In a script, accept it with --accept-licence."
        )
    for path in install_jhu(atlas_dir or cache_folder(), source=source):
        print(f"Installed and checked: {path}")
    if atlas_dir:
        print(f"To use it, give {atlas_dir} as --atlas-dir or MCSHORE_ATLAS_DIR.")


def _user_accepts() -> bool:
    print("Do you accept these terms? [y/N] ", end="", flush=True)
    return sys.stdin.readline().strip().lower() in {"y", "yes"}
