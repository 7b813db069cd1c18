"""Whether to keep a scan, to look at it first, or to reject it."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Literal

from mcshore_bids.checks.fit import LIMITS
from mcshore_bids.io.derivatives.columns import VERDICT_COLUMNS, describe_columns
from mcshore_bids.io.derivatives.naming import sibling
from mcshore_bids.io.derivatives.record import Notice, Record
from mcshore_bids.io.formats.atomic import write_json, write_tsv
from mcshore_bids.reports.outputs import Outputs, read_sidecar, read_tsv
from mcshore_bids.reports.quality import measure_quality

Level = Literal["keep", "look", "reject"]
_LEVELS: tuple[Level, ...] = ("keep", "look", "reject")


@dataclass(frozen=True)
class Measure:
    """One row of the table of measures.

    Attributes
    ----------
    title, template
        Its name in the report, and the format of its value.
    limits
        Beyond the first the verdict is to look, and beyond the second to reject. If they fall,
        lower values are worse. A measure without limits is only shown.
    """

    title: str
    template: str
    limits: tuple[float, float] | None = None

    def judge(self, value: float) -> tuple[Level, str]:
        """Return the verdict on one value, and the reason in a sentence. NaN passes."""
        look, reject = self.limits or (0, 0)
        passed = [limit for limit in (look, reject) if (value - limit) * (reject - look) > 0]
        if not passed:
            return "keep", ""
        shown, limit = map(self.template.format, (value, passed[-1]))
        side = "above" if reject > look else "below"
        return _LEVELS[len(passed)], f"{self.title}: {shown}, which is {side} {limit}."


#: By their columns in the quality table. The limits are conventions, and no scan is left out of
#: anything because of them. Free water is validated down to an SNR of 10. A scan that only lacks
#: the lower cerebellum covers about 90% of the brain, and a slab is never rejected for being one.
MEASURES = {
    "snr_b0": Measure("SNR at b = 0", "{:.1f}", (10, 5)),
    "snr_highest_shell": Measure("SNR at the highest shell", "{:.1f}"),
    "excluded_slices": Measure("Slices excluded", "{:.1%}", (0.01, 0.1)),
    "brain_coverage": Measure("Brain covered", "{:.0%}", (0.85, -math.inf)),
    "mean_fd": Measure("Mean framewise displacement", "{:.2f} mm", (1, LIMITS["mean_fd"])),
    "relative_residual": Measure(
        "Residual, relative to b = 0", "{:.1%}", (0.1, LIMITS["relative_residual"])
    ),
    "flagged_fraction": Measure("Voxels flagged", "{:.1%}", (0.1, LIMITS["flagged_fraction"])),
}

# The records of all releases hold a warning only as text, so these two kinds go by their words.
#: Warnings that a stage gives for every scan of a protocol, whatever its images hold.
PROTOCOL_PHRASES = (
    "pulse timings are unknown",
    "too few directions to show anisotropy",
    "No b-value was measured at two echo times",
    "cannot separate free water from tissue",
    "All volumes with inversion are at b = 0",
    "With one inversion time",
    "No reversed b = 0 image has the inversion and echo times",
    "the groups of slices have different gradients",
    "The JHU atlas was not found",
    "The tissue's series is not written",
)
#: Warnings after which the maps of the whole brain are wrong.
RUINOUS_PHRASES = (
    "do not explain how the volumes differ",
    "The table is out of step with the images",
    "inversion times have gains of their own",
)


@dataclass(frozen=True)
class Verdict:
    """The judgement of one scan.

    Attributes
    ----------
    reasons
        A sentence for each measure that is beyond a limit, and for ``warnings``, worst first.
    measures
        By the keys of `MEASURES`.
    """

    level: Level
    reasons: dict[str, str]
    measures: Mapping[str, float]


def is_fault(notice: Notice) -> bool:
    """Tell whether a notice is a warning about this scan, and not about its protocol.

    One that no stage gave comes from the headers, tables and options, before any image was read.
    """
    of_protocol = not notice.stage or any(text in notice.text for text in PROTOCOL_PHRASES)
    return notice.level == "warning" and not of_protocol


def judge(measures: Mapping[str, float], notices: Iterable[Notice]) -> Verdict:
    """Take the worst of the verdicts on a scan's measures and on its warnings."""
    found = {name: MEASURES[name].judge(value) for name, value in measures.items()}
    faults = [notice.text for notice in notices if is_fault(notice)]
    if any(phrase in text for phrase in RUINOUS_PHRASES for text in faults):
        found["warnings"] = "reject", "The images do not match their table: see the warnings."
    elif faults:
        count = f"{len(faults)} warning{'s' * (len(faults) > 1)}"
        found["warnings"] = "look", f"This scan drew {count}, given below."
    worst = sorted(found, key=lambda name: -_LEVELS.index(found[name][0]))
    reasons = {name: found[name][1] for name in worst if found[name][0] != "keep"}
    return Verdict(found[worst[0]][0], reasons, measures)


def judge_scan(outputs: Outputs) -> Verdict:
    """Judge a finished scan by its derivatives and its record."""
    return judge(measure_quality(outputs), outputs.record.notices)


def write_verdict(record: Record) -> None:
    """Add `VERDICT_COLUMNS` to a scan's quality table, once all its stages have had their say."""
    outputs = Outputs(record)
    if (path := outputs.quality) is None:
        return
    verdict = judge_scan(outputs)
    reasons = ",".join(verdict.reasons) or None
    values = {"verdict": verdict.level, "verdict_reasons": reasons, **verdict.measures}
    write_json(sibling(path, ".json"), read_sidecar(path) | describe_columns(VERDICT_COLUMNS))
    write_tsv(path, read_tsv(path).assign(**{name: values[name] for name in VERDICT_COLUMNS}))
