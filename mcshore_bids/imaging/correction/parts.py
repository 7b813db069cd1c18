"""A part: the volumes of a scan that share one phase encoding, and so one distortion."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import ndimage

from mcshore_bids.arrays import Array
from mcshore_bids.imaging.correction.batches import take
from mcshore_bids.imaging.correction.guard import why_unalignable
from mcshore_bids.imaging.correction.model_based import estimate_motion_and_eddy
from mcshore_bids.imaging.correction.resampling import resample
from mcshore_bids.imaging.correction.rigid import no_motion
from mcshore_bids.imaging.correction.susceptibility import View
from mcshore_bids.imaging.correction.warps import PhaseEncoding, Warps
from mcshore_bids.imaging.series import Grid, Series
from mcshore_bids.imaging.volume import Volume
from mcshore_bids.parallel import Workers

#: At most this many volumes go into a mean image. More would cost as much as the correction.
MAX_AVERAGED = 64


@dataclass(frozen=True)
class Part:
    """Volumes with one phase encoding, and the warps that align them with each other."""

    series: Series
    encoding: PhaseEncoding
    warps: Warps

    @classmethod
    def register(
        cls,
        series: Series,
        encoding: PhaseEncoding,
        mask: Array,
        steps: Collection[str],
        workers: Workers,
        force: bool = False,
    ) -> Self:
        """Estimate the motion and the eddy currents among the volumes, as far as `steps` ask."""
        count = len(series.acquisition)
        warps = Warps.rigid(series.grid, no_motion(count))
        if {"motion", "eddy"} & set(steps) and not why_unalignable(series, mask, force=force):
            with_eddy = "eddy" in steps and not series.acquisition.b0_mask.all()
            axis = encoding.axis if with_eddy else None
            poses, eddy = estimate_motion_and_eddy(series, mask, axis, workers, force=force)
            warps = replace(warps, poses=poses, eddy=eddy, axes=np.full(count, encoding.axis))
        return cls(series, encoding, warps)

    def under_one_gain(self) -> Self:
        """Leave out the inversion series that were joined to volumes without inversion."""
        if not (acquisition := self.series.acquisition).is_mixed:
            return self
        plain = np.flatnonzero(~acquisition.inverted)
        return replace(self, series=select(self.series, plain), warps=self.warps[plain])

    def aligned(self, volumes: Array, mask: Array, workers: Workers) -> Array:
        """Return the finite magnitudes (x, y, z, n) of the volumes with these indices, aligned."""
        raw = np.nan_to_num(np.abs(take(self.series.data, volumes)), posinf=0, copy=False)
        subset = Series(raw, self.series.grid, self.series.acquisition[volumes])
        images = resample(subset, self.warps[volumes], mask, workers).data
        np.copyto(images, raw, where=np.isnan(images))
        return images

    def view(self, images: list[Array]) -> View:
        """Wrap images made of these volumes. A voxel is blank if it is 0 in all at b = 0."""
        raw = take(self.series.data, np.flatnonzero(self.series.acquisition.b0_mask))
        blank = ~np.any(np.isfinite(raw) & (raw != 0), axis=3)
        # An isolated zero is rounded noise, not a mask.
        blank = ndimage.binary_opening(blank, np.ones((2, 2, 1)))
        return View(np.array(images), self.encoding, blank, self.series.grid.affine)


def select(series: Series, volumes: Array) -> Series:
    """Return the volumes with these sorted indices, without a copy if they are consecutive."""
    span = slice(volumes[0], volumes[-1] + 1)
    consecutive = span.stop - span.start == len(volumes)
    data = series.data[..., span] if consecutive else take(series.data, volumes)
    return Series(data, series.grid, series.acquisition[volumes])


def mask_on(mask: Array, grid: Grid, target: Grid) -> Array:
    """Take a mask from its grid to another, by nearest neighbours in scanner coordinates."""
    points = Volume(np.empty(target.shape), target.affine).points()
    return Volume(mask, grid.affine).sample(points, order=0, fill=False)
