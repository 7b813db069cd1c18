"""Scans whose slices each have their own inversion time, and sometimes their own gradient.

A sequence that inverts once and then reads many slices gives each a later inversion time. A
slice-shuffled one, such as ZEBRA, also changes their order from one inversion to the next.

Such a scan is sorted: each slice's volumes are put in the order in which a reference slice has the
same contrasts. Slices that have the same set of contrasts form a group. With one group, the sorted
scan is an ordinary series. With several, a sorted volume holds each group's nearest contrast.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

from mcshore_bids.arrays import Array
from mcshore_bids.model.acquisition import Acquisition

#: Decimals that count when two contrasts are compared: of times in s, of b in s/mm², and of a
#: direction's components.
_TIME_DECIMALS, _B_DECIMALS, _DIRECTION_DECIMALS = 3, 0, 3
#: Two gradients count as one if no component of √b times the direction differs by more than this.
#: It is 3% of the gradient at b = 1000 s/mm².
_SAME_GRADIENT = 1.0


@dataclass(frozen=True)
class SliceTable:
    """What each slice of a sorted series measured, and when.

    Attributes
    ----------
    axis
        The voxel axis along which the slices are stacked.
    groups : (slices,)
        The group of each slice. The series' own acquisition is that of group 0.
    acquisitions
        That of each group, for the sorted volumes.
    acquired : (volumes, slices)
        The number of the acquired volume from which each slice of a sorted volume came.
    """

    axis: int
    groups: Array
    acquisitions: tuple[Acquisition, ...]
    acquired: Array

    @classmethod
    def sorting(cls, by_slice: Sequence[Acquisition], axis: int = 2) -> "SliceTable":
        """Find how to sort a scan, given each slice's acquisition in the order of the volumes."""
        delays = [np.nanmean(np.asarray(each.inversion_times, float)) for each in by_slice]
        # The reference has the median inversion time, so that no other slice is far from it.
        reference = by_slice[np.argsort(np.round(delays, 6), kind="stable")[len(delays) // 2]]
        volumes = np.arange(len(reference))
        known: dict[bytes, tuple[int, Array]] = {}
        acquisitions, groups, acquired = [], [], []
        for acquisition in [reference, *by_slice]:
            keys = _contrast_keys(acquisition)
            ranked = np.lexsort(keys.T)
            if (name := keys[ranked].tobytes()) not in known:
                order = _nearest_volumes(acquisition, reference) if known else volumes
                known[name] = len(known), np.argsort(ranked)[order]
                acquisitions.append(acquisition[order].replace(numbers=reference.numbers))
            group, ranks = known[name]
            groups.append(group)
            acquired.append(acquisition.numbers[ranked[ranks]])
        return cls(axis, np.array(groups[1:]), tuple(acquisitions), np.transpose(acquired[1:]))

    def __getitem__(self, volumes: Any) -> "SliceTable":
        """Select sorted volumes by a slice, indices or a Boolean mask."""
        acquisitions = tuple(acquisition[volumes] for acquisition in self.acquisitions)
        return replace(self, acquisitions=acquisitions, acquired=self.acquired[volumes])

    def like(self, acquisition: Acquisition) -> "SliceTable":
        """Give every group the numbers, noise factors and scanner series of the series' volumes."""
        shared = {n: getattr(acquisition, n) for n in ("numbers", "noise_factors", "series_index")}
        return replace(self, acquisitions=tuple(a.replace(**shared) for a in self.acquisitions))

    @property
    def is_uniform(self) -> bool:
        """Whether all slices of a sorted volume have one contrast."""
        return len(self.acquisitions) == 1

    @property
    def shares_gradients(self) -> bool:
        """Whether all slices of a sorted volume have one gradient."""
        gradients = [np.sqrt(each.bvals)[:, None] * each.bvecs for each in self.acquisitions]
        return bool(np.ptp(gradients, axis=0).max() <= _SAME_GRADIENT)

    def within(self, mask: Array, group: int) -> Array:
        """Return the part of a mask (x, y, z) that lies in the slices of one group."""
        return np.asarray(mask & np.expand_dims(self.groups == group, self.other_axes))

    @property
    def other_axes(self) -> tuple[int, ...]:
        """The two voxel axes within a slice."""
        return tuple(axis for axis in range(3) if axis != self.axis)

    def by_slice(self, name: str) -> Array:
        """Return an attribute of `Acquisition` for every slice, as (volumes, slices, ...)."""
        values = np.array([getattr(acquisition, name) for acquisition in self.acquisitions])
        return np.swapaxes(values[self.groups], 0, 1)

    def as_acquired(self, values: Array) -> Array:
        """Put values (volumes, slices, ...) back in the order of acquisition, with NaN for gaps."""
        result = np.full((self.acquired.max() + 1, *values.shape[1:]), np.nan)
        result[self.acquired, np.arange(len(self.groups))] = values
        return result

    def sort(self, data: Array, missing: Array | None = None) -> Array:
        """Sort a series (x, y, z, acquired volumes), in place where no volume is dropped.

        `missing` (volumes, slices) marks the slices that become NaN.
        """
        count = len(self.acquired)
        for index, plane in enumerate(np.moveaxis(data, self.axis, 0)):
            plane[..., :count] = plane.take(self.acquired[:, index], axis=2)
            if missing is not None:
                plane[..., np.flatnonzero(missing[:, index])] = np.nan
        return np.ascontiguousarray(data[..., :count])


def _columns(*columns: Array | None) -> Array:
    """Stack those of some values by volume that are known. NaN, for no inversion, becomes −1."""
    return np.nan_to_num(np.column_stack([each for each in columns if each is not None]), nan=-1)


def _contrast_keys(acquisition: Acquisition) -> Array:
    """Return rows (volumes, k) that are equal for volumes of the same contrast."""
    times = _columns(
        acquisition.inversion_times,
        acquisition.echo_times,
        acquisition.repetition_times,
        acquisition.series_index,
    )
    gradient = acquisition.bvals.round(_B_DECIMALS), acquisition.bvecs.round(_DIRECTION_DECIMALS)
    # Adding zero turns −0 into 0.
    return _columns(times.round(_TIME_DECIMALS), *gradient) + 0.0


def _nearest_volumes(acquisition: Acquisition, reference: Acquisition) -> Array:
    """Pair the volumes one to one with those of `reference`, by the least squared differences.

    Echo time and scanner series weigh most, then the shell, the direction and the inversion time.
    Among equals, the volumes that were acquired nearest in time are paired.
    """

    def features(each: Acquisition) -> Array:
        tensors = np.einsum("vi,vj->vij", each.bvecs, each.bvecs).reshape(-1, 9)
        return _columns(
            1e7 * _columns(0 * each.bvals, each.echo_times, each.series_index),
            100 * np.sqrt(each.bvals),
            100 * tensors,
            2 * np.exp(-np.asarray(each.recovery_times)),
            1e-4 * each.numbers,
        )

    costs = cdist(features(reference), features(acquisition), "sqeuclidean")
    return np.asarray(linear_sum_assignment(costs)[1])


def times_since_excitation(inversion_times: Array, repetition_time: Array | float) -> Array:
    """Return the time (volumes, slices) for which a slice has recovered since it was last read.

    It takes the place of TR in the kernel: TR + TI − the TI of the volume before, where TR is the
    time between inversions. The first volume is taken to follow one like the last.
    """
    change = np.nan_to_num(inversion_times - np.roll(inversion_times, 1, axis=0))
    return np.asarray(np.reshape(repetition_time, (-1, 1)) + change)
