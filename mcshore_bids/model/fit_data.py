"""What an estimator sees of a series."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mcshore_bids.arrays import Array
from mcshore_bids.model.acquisition import Acquisition
from mcshore_bids.model.calibration import Calibration
from mcshore_bids.model.methods.joint.search import Search
from mcshore_bids.model.noise import NoiseMap, Samples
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
    noise
        For each row, and for the volumes of `acquisition`.
    """

    acquisition: Acquisition
    voxels: Voxels
    calibration: Calibration
    tensors: Tensors
    radial_order: int
    options: FitOptions
    workers: Workers
    noise: NoiseMap

    def __len__(self) -> int:
        return len(self.voxels)

    def samples(self, rows: Rows) -> Samples:
        """Return the signals of some rows as they were measured, with their noise."""
        return Samples(self.voxels.take(rows), self.noise[rows])

    def signed(self, rows: Rows) -> Array:
        """Return float32 signals (rows, volumes) with their polarity restored, and no gaps.

        Methods that share one dictionary between voxels cannot leave a sample out. They get what
        a low-order `joint` fit of the voxel's other samples predicts for it.
        """
        samples = self.samples(rows)
        signed = samples.values
        if not self.calibration.signed:
            signed = self._polarity.restore(signed)[0]
        if len(gaps := np.flatnonzero(np.isnan(signed).any(axis=1))):
            predicted = self._search.one_tissue(samples[gaps], self.tensors[rows][gaps]).signal
            signed[gaps] = np.where(np.isnan(signed[gaps]), predicted, signed[gaps])
        return np.ascontiguousarray(signed)

    def sample(self, count: int) -> Array:
        """Return up to `count` seeded rows."""
        return sample_rows(self.tensors.pd, count, self.options.random_seed)

    @cached_property
    def _search(self) -> Search:
        return Search(self.acquisition, self.calibration, self.radial_order)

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
