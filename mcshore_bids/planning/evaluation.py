"""What a protocol costs, and what it gives."""

from dataclasses import dataclass

import numpy as np
from scipy import stats

from mcshore_bids.errors import ModelError
from mcshore_bids.model.acquisition import Acquisition
from mcshore_bids.planning.bound import DEFAULT_SNR, calculated_errors
from mcshore_bids.planning.trial import Error, simulated_errors

#: The two-sided significance level and the power for which groups are sized.
ALPHA, POWER = 0.05, 0.8
#: A trial whose error in white or grey matter exceeds the bound by this factor has gone wrong,
#: usually in its calibration. Sound trials in ``benchmarks.planner`` stay below 1.2.
_MAX_OVER_BOUND = 1.3
#: There are then this many trials in all, and the median one counts.
_TRIALS = 3


@dataclass(frozen=True)
class Evaluation:
    """The expected errors of one voxel, by class of tissue. Made by `evaluate_protocol`.

    Attributes
    ----------
    minutes
        From `scan_minutes`.
    calculated
        The error of free water from `calculated_errors`. None if free water cannot be measured.
    simulated
        The errors of every map from `simulated_errors`.
    trials, failures
        The number of simulated scans, and of those whose error was far above the bound.
    """

    acquisition: Acquisition
    snr: float
    minutes: float | None
    calculated: dict[str, float] | None
    simulated: dict[str, dict[str, Error]]
    trials: int = 1
    failures: int = 0

    @property
    def free_water(self) -> dict[str, Error] | None:
        """The simulated errors of the free-water fraction, if it can be measured."""
        return self.simulated.get("fwf")


def evaluate_protocol(acquisition: Acquisition, snr: float = DEFAULT_SNR) -> Evaluation:
    """Calculate the errors of the default method, and measure them on simulated voxels.

    `snr` is that of relaxed grey matter at b = 0 and the shortest echo.
    """
    if not 0 < snr < np.inf:
        raise ModelError(f"the SNR must be positive and finite, not {snr:g}")
    trials, minutes = [simulated_errors(acquisition, snr)], scan_minutes(acquisition)
    if "fwf" not in trials[0] or (bound := calculated_errors(acquisition, snr)) is None:
        return Evaluation(acquisition, snr, minutes, None, trials[0])

    def over_bound(errors: dict[str, dict[str, Error]]) -> float:
        return max((errors["fwf"][kind].total or 0) / bound[kind] for kind in ("WM", "GM"))

    if over_bound(trials[0]) > _MAX_OVER_BOUND:
        trials += [simulated_errors(acquisition, snr, seed) for seed in range(1, _TRIALS)]
    median = sorted(trials, key=over_bound)[len(trials) // 2]
    failures = sum(over_bound(errors) > _MAX_OVER_BOUND for errors in trials)
    return Evaluation(acquisition, snr, minutes, bound, median, len(trials), failures)


def scan_minutes(acquisition: Acquisition) -> float | None:
    """Return the sum of the repetition times, or None if they are not known.

    Where every echo time repeats the same inversion volumes, the echoes are taken to follow one
    excitation, as in ZEBRA. A scanner's preparation and dummy scans are not counted.
    """
    if (times := acquisition.repetition_times) is None:
        return None
    echoes = [acquisition.echo_mask(time) for time in acquisition.echoes]
    if len(echoes) > 1 and acquisition.inverted.all():
        inversions = [np.sort(np.asarray(acquisition.inversion_times)[echo]) for echo in echoes]
        if all(np.array_equal(own, inversions[0]) for own in inversions):
            times = times[echoes[0]]
    return float(times.sum() / 60)


def group_size(effect: float, sd: float) -> int:
    """Return the subjects in each of two groups that Student's t test needs to find a difference.

    Examples
    --------
    >>> group_size(effect=0.5, sd=1.0)
    64
    """
    z = stats.norm.isf(ALPHA / 2) + stats.norm.ppf(POWER)
    # The normal approximation is too low, by about one subject.
    count = max(int(2 * (z * sd / effect) ** 2), 2)
    while True:
        dof, shift = 2 * count - 2, abs(effect) / max(sd, 1e-9) * np.sqrt(count / 2)
        if not stats.nct.sf(stats.t.isf(ALPHA / 2, dof), dof, shift) < POWER:
            return count
        count += 1
