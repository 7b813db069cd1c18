"""What every estimator hands back."""

from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from mcshore_bids.arrays import Array
from mcshore_bids.jit import compiled
from mcshore_bids.model.acquisition import Acquisition
from mcshore_bids.model.fit_data import FitData
from mcshore_bids.model.gains import volume_gains
from mcshore_bids.model.indices import Expansion
from mcshore_bids.model.least_squares import CHUNK_SIZE, lanes
from mcshore_bids.model.voxels import Rows

#: With a smaller share of the signal than this, the tissue's indices are noise.
LEAST_TISSUE_FRACTION = 0.1


class Predictor(Protocol):
    """Fitted parameters that can give a signal. Must pickle."""

    def predict(self, acquisition: Acquisition, rows: Rows) -> Array:
        """Return the signed signal (rows, volumes), in the scan's working units.

        Parameters
        ----------
        acquisition
            Any volumes, fitted or not.
        rows
            Of the `FitData` that was fitted.
        """


@dataclass(frozen=True)
class JoinedPredictor:
    """Predicts volumes with and without inversion, each with the gain of its series.

    Attributes
    ----------
    common
        Predicts the signal at a gain of 1.
    series_gains
        As in `Calibration`.
    indexed
        Whether the fitted acquisition had a ``series_index``. Volumes that have none then belong
        to no fitted series, and get a gain of 1.
    """

    common: Predictor
    series_gains: tuple[float, ...]
    indexed: bool

    def gains(self, acquisition: Acquisition) -> Array:
        """Return the gain of each volume."""
        comparable = self.indexed == (acquisition.series_index is not None)
        return volume_gains(acquisition, self.series_gains if comparable else ())

    def predict(self, acquisition: Acquisition, rows: Rows) -> Array:
        """Return the signed signal (rows, volumes), in working units."""
        gains = self.gains(acquisition)
        if acquisition.inversion_times is None and acquisition.repetition_times is not None:
            # On their own, such volumes would count as fully relaxed.
            acquisition = acquisition.replace(inversion_times=acquisition.repetition_times)
        return np.asarray(self.common.predict(acquisition, rows) * gains)


@dataclass(frozen=True, kw_only=True)
class Estimate:
    """An estimator's results, one row for each voxel of its `FitData`, in working units.

    Attributes
    ----------
    parameters
        Maps by their ``param-`` entity, each (rows,) or (rows, k). ``pd`` is required.
        Where ``fwf`` leaves less than `LEAST_TISSUE_FRACTION`, the fit blanks the tissue's maps.
    total, iew
        The diffusion signal with and without free water, as sums of expansions. Empty if the
        method has no such signal. The first sets the basis of the ``coeffs`` map.
    flags : (rows,), optional
        Those that only the estimator knows, such as `Flag.NOT_CONVERGED`.
    t1_grid : (k,), optional
        The T1 values of ``t1spectrum``, whose rows sum to 1.
    metadata
        JSON-ready settings and findings for the sidecars.
    """

    predictor: Predictor
    parameters: dict[str, Array]
    total: tuple[Expansion, ...] = ()
    iew: tuple[Expansion, ...] = ()
    flags: Array | None = None
    t1_grid: Array | None = None
    metadata: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Residuals:
    """In working units. `rmse` is by voxel; the others are means over voxels, by volume.

    Missing samples do not count.
    """

    rmse: Array
    mse: Array
    bias: Array
    signal: Array

    def scaled(self, gains: Array) -> "Residuals":
        """Return the values by volume in each volume's own units, given its gain."""
        return Residuals(self.rmse, self.mse * gains**2, self.bias * gains, self.signal * gains)


def measure_residuals(scan: FitData, predictor: Predictor) -> Residuals:
    """Compare magnitudes with magnitudes, or signed with signed. Volumes come in series order.

    Parameters
    ----------
    scan
    predictor
        The fit of that scan.

    Returns
    -------
    Residuals
    """
    rmse = np.empty(len(scan), np.float32)

    def run(rows: slice) -> Array:
        measured, predicted = scan.voxels.take(rows), predictor.predict(scan.acquisition, rows)
        by_volume, by_voxel = np.empty((4, measured.shape[1])), np.zeros((2, len(measured)), "f4")
        _add_errors(measured.T, lanes(predicted), scan.calibration.signed, by_volume, *by_voxel)
        rmse[rows] = np.sqrt(by_voxel[0] / np.maximum(by_voxel[1], 1))
        return by_volume

    chunks = scan.workers.at_most(CHUNK_SIZE).chunks(len(scan))
    *sums, counts = np.sum(scan.workers.map(run, chunks), axis=0)
    means = np.array(sums) / np.maximum(counts, 1)
    return Residuals(rmse, *means[:, np.argsort(scan.voxels.volumes)])


@compiled
def _add_errors(
    measured: Array, predicted: Array, signed: bool, sums: Array, squares: Array, counts: Array
) -> None:
    """Sum squares, errors, sizes and samples by volume, and squares and samples by voxel."""
    zero = np.float32(0)
    for i in range(len(measured)):
        square = bias = size = count = zero
        for v in range(len(squares)):
            value, fitted = measured[i, v], predicted[i, v]
            missing = np.isnan(value)
            error = zero if missing else value - (fitted if signed else abs(fitted))
            squares[v] += error * error
            counts[v] += np.float32(not missing)
            square, bias = square + error * error, bias + error
            size, count = size + (zero if missing else abs(value)), count + np.float32(not missing)
        sums[0, i], sums[1, i], sums[2, i], sums[3, i] = square, bias, size, count
