"""The protocol planner against heads that it has not seen: its designs, and its predicted errors.

Run as ``python -m benchmarks.planner``.
"""

import logging
import time
from collections.abc import Iterator

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.bias import INFANT
from benchmarks.common import mudi_acquisition, print_table, verdict
from benchmarks.head import IDEAL, Effects, Head, make_head
from mcshore_bids import Acquisition, MCShoreModel
from mcshore_bids.arrays import Array
from mcshore_bids.planning.design import design_protocol
from mcshore_bids.planning.evaluation import evaluate_protocol, scan_minutes
from mcshore_bids.simulate.brain import make_brain
from mcshore_bids.simulate.protocol import ordinary_protocol, stock_protocol

_RATIO_TARGET = (0.75, 1.33)
#: The receiver gain of each series.
_GAINS = np.array([1, 1.2, 0.85, 1.1])


def fit_head(
    head: Head, acquisition: Acquisition, snr: float = 30, effects: Effects = IDEAL
) -> tuple[Array, Array]:
    """Return each voxel's error of free water, and its relative error of the tissue's MSD."""
    scan = head.scan(acquisition, snr, effects) * _gains(acquisition)
    fit = MCShoreModel(acquisition).fit(scan, head.mask)
    error = np.nan_to_num(fit.fw_fraction[head.mask]) - head.fw_fraction
    return error, fit.iew.msd()[head.mask] / head.msd(acquisition.tau) - 1


def accuracy(head: Head, acquisition: Acquisition, effects: Effects) -> list[float]:
    """Return the mean absolute error, the bias in white matter, and the median % error of MSD."""
    error, msd = fit_head(head, acquisition, 30, effects)
    msd = np.nan_to_num(np.abs(msd), nan=np.inf)
    return [np.abs(error).mean(), np.median(error[head.white]), 100 * np.median(msd)]


def other_protocols() -> Iterator[tuple[str, Acquisition, float]]:
    """Yield protocols that the planner did not design, each with an SNR."""
    mudi, stock, plain = mudi_acquisition(), stock_protocol(), ordinary_protocol()
    yield "stock", stock, 30
    unweighted = np.repeat(np.flatnonzero(stock.inverted & stock.b0_mask), 3)
    yield "stock, inversion at b = 0 alone", stock[np.r_[: len(plain), unweighted]], 30
    yield "stock, one inversion time", stock[np.isin(stock.series_index, (0, 3))], 30
    yield from (("MUDI", mudi, snr) for snr in (15, 30))
    yield "80 of MUDI's volumes", mudi[np.random.default_rng(0).permutation(len(mudi))[:80]], 30
    yield "MUDI, three echoes", mudi_acquisition(all_echoes=True), 30
    repeated = plain[np.tile(np.arange(51), 3)]
    yield "three echo times", repeated.replace(echo_times=np.repeat([0.07, 0.1, 0.14], 51)), 30


def seen_in_sticks(acquisition: Acquisition, snr: float, head: Head) -> list[float]:
    """Return the RMS errors in white matter, in white matter with free water, and in grey."""
    wet = head.white & (head.points[:, 0] > 0)
    error = fit_head(head.changed(wet, water=0.1), acquisition, snr)[0]
    return [_rms(error[where]) for where in (head.white & ~wet, wet, head.grey)]


def seen_in_simulator(acquisition: Acquisition, snr: float) -> list[float]:
    """Return the RMS errors in the white and grey matter of the simulator's brain."""
    brain = make_brain(2.5, shape=(66, 80, 2), subject_seed=1)
    truth, scan = brain.truth(acquisition), brain.scan(acquisition, snr=snr).data
    fit = MCShoreModel(acquisition).fit(scan * _gains(acquisition), brain.mask)
    error = np.nan_to_num(fit.fw_fraction) - truth["fwf"]
    return [_rms(error[truth["wm"] > 0.9]), _rms(error[truth["gm"] > 0.8])]


def print_accuracy(protocols: dict[str, Acquisition]) -> None:
    """Print each protocol's errors on the stick-like head, without and with transfer."""
    head, rows = make_head(), []
    for name, own in protocols.items():
        ideal, transfer = (accuracy(head, own, kind) for kind in (IDEAL, Effects(transfer=True)))
        rows.append([name, scan_minutes(own), *ideal, *transfer])
    figures = ["FW error", "WM bias", "MSD error %"]
    print_table(["", "minutes", *figures, *(f"{name}, transfer" for name in figures)], rows)
    print(f"Ten minutes, free water within 0.026: {verdict(rows[0][2] <= 0.026)}.")
    print(f"Ten minutes, MSD within 6%: {verdict(rows[0][4] <= 6)}.\n")


def print_predictions(cases: list[tuple[str, Acquisition, float]]) -> None:
    """Print the predicted errors, and their ratios to those seen in other heads."""
    head, rows = make_head(heights=(18, 23), seed=1), []
    infant = head.changed(slice(None), **INFANT)
    for name, acquisition, snr in [*cases, ("infant, not planned for", *cases[0][1:])]:
        evaluation = evaluate_protocol(acquisition, snr)
        white, grey = (evaluation.free_water[kind].total for kind in ("WM", "GM"))
        seen = seen_in_sticks(acquisition, snr, infant if "infant" in name else head)
        seen += [] if "infant" in name else seen_in_simulator(acquisition, snr)
        ratios = np.divide([white, white, grey, white, grey][: len(seen)], seen).round(2)
        met = _RATIO_TARGET[0] <= ratios[:3].min() and ratios[:3].max() <= _RATIO_TARGET[1]
        bound = [evaluation.calculated[kind] for kind in ("WM", "GM")]
        rows.append([name, snr, verdict(met), evaluation.failures, white, grey, *bound, *ratios])
    predicted = ["predicted WM", "GM", "bound WM", "GM"]
    over_seen = ["over seen: sticks WM", "with 10% water", "GM", "simulator WM", "GM"]
    print_table(["", "SNR", "sticks 0.75 to 1.33", "failed trials", *predicted, *over_seen], rows)


def main() -> None:
    """Print the time to design, the accuracy of the designs, and how well errors are predicted."""
    logging.getLogger("mcshore_bids").setLevel(logging.ERROR)
    start = time.process_time()
    designs = {"10 minutes": design_protocol(10, 7.5)}
    evaluate_protocol(designs["10 minutes"])
    seconds = time.process_time() - start
    print(f"Designed and confirmed in {seconds:.1f} processor-seconds: {verdict(seconds < 60)}.\n")
    designs["5 minutes"] = design_protocol(5, 7.5)
    designs["2.25 minutes added"] = design_protocol(2.25, 7.5, add_to=ordinary_protocol())
    designs["5 minutes added"] = design_protocol(5, 7.5, add_to=ordinary_protocol())
    print_accuracy(designs)
    cases = [(name, own, 30.0) for name, own in designs.items()]
    cases += [("10 minutes", design_protocol(10, 7.5, snr=snr), snr) for snr in (15, 60)]
    cases += [("6 minutes, TR 4 s", design_protocol(6, 4, max_b=2000), 30)]
    print_predictions([*cases, *other_protocols()])


def _rms(values: Array) -> float:
    return float(np.sqrt(np.mean(values**2)))


def _gains(acquisition: Acquisition) -> Array | float:
    return _GAINS[acquisition.series] if acquisition.is_mixed else 1.0


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
