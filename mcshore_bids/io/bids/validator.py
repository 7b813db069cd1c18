"""Running the BIDS validator on the chosen subjects, offline, where it is installed."""

import json
import logging
import os
import subprocess
import tempfile
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path

logger = logging.getLogger(__name__)

#: Folders whose content the validator does not judge, though it would walk them.
_OPAQUE = {"code", "derivatives", "sourcedata"}
#: The validator's own launcher grants network and write access. Neither is needed here.
_DENO_OPTIONS = ("--no-prompt", "--no-remote", "--no-config", "--allow-read", "--allow-env")
_EXAMPLES = 3


@contextmanager
def start_validator(bids_dir: Path, subjects: Sequence[str]) -> Iterator[Callable[[], None]]:
    """Validate in the background. Yield a function that waits, and logs the errors as warnings.

    Parameters
    ----------
    bids_dir
        The top folder of the dataset.
    subjects
        Labels without ``sub-``. The other subjects are hidden from the validator.
    """
    command = _command()
    if command is None:
        yield lambda: logger.info("The BIDS validator is not installed, so it was not run.")
        return
    with tempfile.TemporaryDirectory(prefix="mcshore-view-") as view:
        _link_subjects(Path(view), bids_dir, subjects)
        with subprocess.Popen(
            [*command, view, "--format", "json", "--ignoreWarnings"],
            env=os.environ | {"DENO_NO_UPDATE_CHECK": "1", "NO_COLOR": "1"},
            cwd=view,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
        ) as process:
            try:
                yield lambda: _log_findings(*process.communicate())
            finally:
                process.kill()


def _command() -> list[str] | None:
    package = find_spec("bids_validator_deno")
    if package is None or package.origin is None or find_spec("deno") is None:
        return None
    from deno import find_deno_bin

    bundle = Path(package.origin).with_name("bids-validator.js")
    return [os.fsdecode(find_deno_bin()), "run", *_DENO_OPTIONS, "--deny-net", str(bundle)]


def _link_subjects(view: Path, bids_dir: Path, subjects: Sequence[str]) -> None:
    """Make `view` look like the dataset without its other subjects."""
    wanted = {f"sub-{subject}" for subject in subjects}
    for path in bids_dir.iterdir():
        other = path.name.startswith("sub-") and path.name not in wanted
        hidden = path.name.startswith(".") and path.name != ".bidsignore"
        if not (other or hidden or path.name in _OPAQUE):
            (view / path.name).symlink_to(path.absolute())


def _log_findings(output: bytes, problems: bytes) -> None:
    try:
        findings = json.loads(output)["issues"]
    except (ValueError, KeyError):
        logger.warning("The BIDS validator failed, so the dataset was not validated.")
        logger.debug("%s", problems.decode(errors="replace"))
        return
    locations = defaultdict(list)
    for issue in findings["issues"]:
        if issue.get("severity") == "error":
            locations[issue["code"], issue.get("subCode")].append(issue.get("location", "/"))
    for (code, field), files in locations.items():
        meaning = " ".join(findings["codeMessages"].get(code, "").split()).partition(". ")[0]
        more = f" and {len(files) - _EXAMPLES} more" if len(files) > _EXAMPLES else ""
        logger.warning(
            "BIDS validator, %s: %s. In %s%s.",
            f"{code} ({field})" if field else code,
            meaning.rstrip("."),
            ", ".join(files[:_EXAMPLES]),
            more,
        )
