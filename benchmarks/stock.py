"""Free water on a stock scanner: from inversion volumes added to a scan, and from the decay alone.

Run as ``python -m benchmarks.stock``.
"""

import warnings
from collections.abc import Iterator

import numpy as np
from dipy.core.gradients import gradient_table
from dipy.reconst.fwdti import FreeWaterTensorModel

from benchmarks import multi_echo, real_scan
from benchmarks.bias import INFANT, LESIONS, lesions
from benchmarks.common import data_folder, print_table, verdict
from benchmarks.head import Effects, Head, make_head
from mcshore_bids import Acquisition, MCShoreModel
from mcshore_bids.arrays import Array
from mcshore_bids.model.harmonics import spiral
from mcshore_bids.simulate.protocol import stock_protocol

#: The volumes on each shell of four cohort studies.
COHORTS = {
    "UK Biobank": {0: 5, 1000: 50, 2000: 50},
    "ABCD": {0: 7, 500: 6, 1000: 15, 2000: 15, 3000: 60},
    "250, 1000 and 2000": {0: 6, 250: 4, 1000: 20, 2000: 60},
    "HCP": {0: 18, 1000: 90, 2000: 90, 3000: 90},
}
GAINS = np.array([1, 1.3, 1.2, 0.8], np.float32)
#: DIPY fits one voxel at a time, so it gets about this many.
_DIPY_VOXELS = 600
_HEADER = ["FW error", "bias WM", "GM", "mean error WM", "2 SE cover %"]


def cohort(shells: dict[int, int]) -> Acquisition:
    """Return a plain scan with evenly spread directions on each shell."""
    bvecs = np.vstack([np.roll(spiral(n), k, axis=1) for k, n in enumerate(shells.values())])
    return Acquisition(np.repeat([*shells], [*shells.values()]), bvecs)


def dipy_fraction(acquisition: Acquisition, signals: Array) -> Array:
    """Return the fraction of DIPY's free-water tensor, fitted to all shells."""
    model = FreeWaterTensorModel(gradient_table(acquisition.bvals, bvecs=acquisition.bvecs))
    with warnings.catch_warnings(action="ignore"):
        return np.asarray(model.fit(signals).f)


def errors(head: Head, acquisition: Acquisition, data: Array, method: str = "joint") -> list[float]:
    """Fit a scan of the head, and return the figures of `_HEADER`."""
    fit = MCShoreModel(acquisition, method).fit(data, head.mask)
    error = np.nan_to_num(fit.fw_fraction[head.mask]) - head.fw_fraction
    covered = np.abs(error) <= 2 * fit.fw_fraction_se[head.mask]
    biases = (np.median(error[where]) for where in (head.white, head.grey))
    return [np.abs(error).mean(), *biases, error[head.white].mean(), 100 * covered.mean()]


def main() -> None:
    """Print the errors with added volumes, those of ``fw-shore``, and its real scans."""
    head = make_head(3.0, (15, 27))
    rows = [*_added(head)]
    print_table(["ordinary scan, plus", *_HEADER], rows)
    met = rows[0][1] <= 0.038 and abs(rows[0][2]) <= 0.006
    print(f"Error ≤ 0.038 and bias ≤ 0.006 in the first row: {verdict(met)}\n")
    header = ["fw-shore", *_HEADER, "DIPY's error", "≤ 0.05, and half of DIPY's"]
    print_table(header, _cohorts(head))
    print_table(["fw-shore, UK Biobank", "rise planted", "found"], _planted(head))
    print_table(["real, median", "fw-shore", "DIPY", "echo times"], _real())


def _added(head: Head) -> Iterator[list]:
    stock = stock_protocol()
    flair = np.where(stock.inverted, 2.2, np.nan)
    cases = {
        "18 volumes at three TIs": (head, stock, 30),
        "the same, SNR 15": (head, stock, 15),
        "the same, infant": (head.changed(slice(None), **INFANT), stock, 30),
        "the same, TE 10 ms later": (
            head,
            stock.replace(echo_times=0.08 + 0.01 * stock.inverted),
            30,
        ),
        "12 volumes at two TIs": (head, stock[stock.series != 1], 30),
        "18 volumes at one TI": (head, stock.replace(inversion_times=flair, series_index=None), 30),
    }
    for name, (one, acquisition, snr) in cases.items():
        data = one.scan(acquisition, snr, Effects(transfer=True)) * GAINS[acquisition.series]
        yield [name, *errors(one, acquisition, data)]


def _cohorts(head: Head) -> Iterator[list]:
    some = slice(None, None, len(head.points) // _DIPY_VOXELS)
    for name, shells in COHORTS.items():
        data = head.scan(acquisition := cohort(shells))
        ours = errors(head, acquisition, data, "fw-shore")
        theirs = np.abs(dipy_fraction(acquisition, data[head.mask][some]) - head.fw_fraction[some])
        yield [name, *ours, theirs.mean(), verdict(ours[0] <= min(0.05, theirs.mean() / 2))]


def _planted(head: Head) -> Iterator[list]:
    acquisition, where = cohort(COHORTS["UK Biobank"]), lesions(head)
    damages = LESIONS | {"loss of axons alone": LESIONS["with loss of axons"] | {"water": 0}}

    def median(one: Head) -> float:
        signals = one.scan(acquisition)[head.mask][where]
        return float(np.median(MCShoreModel(acquisition, "fw-shore").fit(signals).fw_fraction))

    healthy = median(head)
    for name, damage in damages.items():
        yield [name, damage["water"], median(head.changed(where, **damage)) - healthy]


def _real() -> Iterator[list]:
    bvals, bvecs, signals, _ = real_scan.load(data_folder())
    model = MCShoreModel(Acquisition(bvals, bvecs), "fw-shore")
    tensor = model.fit_tensor(signals)
    ours, some = model.fit(signals, tensor=tensor).fw_fraction, len(signals) // _DIPY_VOXELS
    theirs = dipy_fraction(model.acquisition, signals[::some])
    regions = {
        "WM": tensor.fa > 0.35,
        "GM": (tensor.fa < 0.2) & (tensor.md < 1e-3),
        "CSF": tensor.md > 2.2e-3,
    }
    for name, where in regions.items():
        yield [
            f"two shells, {name}",
            np.nanmedian(ours[where]),
            np.median(theirs[where[::some]]),
            "",
        ]
    yield ["two shells, correlation", "", _correlation(ours[::some], theirs), ""]

    acquisition, data, mask = multi_echo.load(data_folder())
    ours, measured = (
        MCShoreModel(acquisition, method).fit(data, mask).fw_fraction[mask]
        for method in ("fw-shore", "joint")
    )
    for name, where in multi_echo.regions(acquisition, data[mask]).items():
        yield [f"five echoes, {name}", np.nanmedian(ours[where]), "", np.nanmedian(measured[where])]
    yield ["five echoes, correlation", "", "", _correlation(ours, measured)]


def _correlation(one: Array, other: Array) -> float:
    both = np.isfinite(one + other)
    return float(np.corrcoef(one[both], other[both])[0, 1])


if __name__ == "__main__":
    main()
