"""How far a fit lies from the data, by voxel and by volume."""

from dataclasses import dataclass

import numpy as np

from mcshore_bids.arrays import Array
from mcshore_bids.model.estimate import Predictor
from mcshore_bids.model.scan import Scan


@dataclass(frozen=True)
class Residuals:
    """In working units. `rmse` is by voxel; the others are means over voxels, by volume."""

    rmse: Array
    mse: Array
    bias: Array
    signal: Array


def measure_residuals(scan: Scan, predictor: Predictor) -> Residuals:
    """Compare magnitudes with magnitudes, or signed with signed. Volumes come in series order."""
    rmse = np.empty(len(scan), np.float32)

    def run(rows: slice) -> Array:
        measured, predicted = scan.voxels.take(rows), predictor.predict(scan.acquisition, rows)
        error = measured - (predicted if scan.calibration.signed else np.abs(predicted))
        squared = np.square(error)
        rmse[rows] = np.sqrt(squared.mean(axis=1))
        return np.array([squared.sum(axis=0), error.sum(axis=0), np.abs(measured).sum(axis=0)])

    sums = scan.workers.map(run, scan.workers.chunks(len(scan)))
    means = sum(sums, np.zeros(sums[0].shape)) / len(scan)
    return Residuals(rmse, *means[:, np.argsort(scan.voxels.volumes)])
