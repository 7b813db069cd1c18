"""What an estimator sees of a series."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mcshore_bids.arrays import Array
from mcshore_bids.model.acquisition import Acquisition
from mcshore_bids.model.calibration import Calibration
from mcshore_bids.model.options import FitOptions
from mcshore_bids.model.polarity import Polarity
from mcshore_bids.model.tensor import Tensors
from mcshore_bids.model.voxels import Rows, Voxels
from mcshore_bids.parallel import Workers


@dataclass(frozen=True)
class FitData:
    """The usable voxels of a series, in working units: scaled so that PD is near 100.

    Attributes
    ----------
    acquisition
        The volumes to fit, sorted so that their order in the file cannot change a result.
    tensors
        Relax-DTI on the low shells, for each row.
    radial_order
        As asked for, or lower if the acquisition requires it.
    """

    acquisition: Acquisition
    voxels: Voxels
    calibration: Calibration
    tensors: Tensors
    radial_order: int
    options: FitOptions
    workers: Workers

    def __len__(self) -> int:
        return len(self.voxels)

    def signed(self, rows: Rows) -> Array:
        """Return float32 signals (rows, volumes) with their polarity restored."""
        measured = self.voxels.take(rows)
        return measured if self.calibration.signed else self._polarity.restore(measured)[0]

    def sample(self, count: int) -> Array:
        """Return up to `count` seeded rows."""
        return sample_rows(self.tensors.pd, count, self.options.random_seed)

    @cached_property
    def _polarity(self) -> Polarity:
        return Polarity(self.acquisition, self.calibration.efficiency, signed=False)


def sample_rows(level: Array, count: int, seed: int) -> Array:
    """Pick rows at even steps through the ranks of `level`, whatever order they are stored in.

    Parameters
    ----------
    level : (rows,)
    count
        The most rows to pick.
    seed

    Returns
    -------
    (count,) or (rows,)
        Rising row numbers.
    """
    ranked = np.argsort(level, kind="stable")
    if len(ranked) <= count:
        return np.sort(ranked)
    places = (np.arange(count) + np.random.default_rng(seed).random()) * len(ranked) / count
    return np.sort(ranked[places.astype(int)])
