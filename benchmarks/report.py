"""Size and drawing time of the participant report of a MUDI-size brain.

Without arguments, a brain is simulated and goes through the default participant level first.
"""

import argparse
import resource
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks.common import mudi_acquisition, print_table, verdict
from mcshore_bids.cli.app import main as run_app
from mcshore_bids.simulate.study import simulate_study

MOST_MB, MOST_SECONDS = 10, 20
DRAW = """
import pathlib, sys
from mcshore_bids.reports.participant import write_participant_report
write_participant_report(pathlib.Path(sys.argv[1]), sys.argv[2])
"""


def children_seconds() -> float:
    """Return the CPU time of all finished child processes."""
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def measure(output_dir: Path, subject: str) -> None:
    """Draw a report in a fresh process, so that its imports count, and print the table."""
    start = children_seconds()
    subprocess.run([sys.executable, "-c", DRAW, str(output_dir), subject], check=True)
    seconds = children_seconds() - start
    page = (output_dir / f"sub-{subject}.html").read_bytes()
    if b"could not be drawn" in page:
        sys.exit("A figure is missing from the report, so its cost was not measured.")
    results = [("Size (MB)", len(page) / 1e6, MOST_MB), ("CPU time (s)", seconds, MOST_SECONDS)]
    print_table(
        [f"Report with {page.count(b'<img')} figures", "Measured", "Target", "Result"],
        [
            [name, f"{value:.1f}", f"under {most}", verdict(value < most)]
            for name, value, most in results
        ],
    )


def main() -> None:
    """Measure the report of the given results, or of a simulated brain."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("output_dir", nargs="?", type=Path, help="existing results to draw")
    parser.add_argument("subject", nargs="?", default="01")
    args = parser.parse_args()
    if args.output_dir:
        measure(args.output_dir, args.subject)
        return
    with tempfile.TemporaryDirectory() as folder:
        bids, out = Path(folder, "bids"), Path(folder, "out")
        simulate_study(bids, mudi_acquisition(), motion=True)
        if status := run_app([str(bids), str(out), "participant", "--skip-bids-validation"]):
            sys.exit(status)
        measure(out, "01")


if __name__ == "__main__":
    main()
