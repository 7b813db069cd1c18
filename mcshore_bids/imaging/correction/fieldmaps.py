"""The kinds of field map that distortion can be corrected with, each on its own grid."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from nibabel import orientations
from nibabel.affines import voxel_sizes

from mcshore_bids.arrays import Array
from mcshore_bids.errors import ModelError
from mcshore_bids.imaging.correction.warps import PhaseEncoding
from mcshore_bids.imaging.series import Grid, Series
from mcshore_bids.imaging.volume import Volume

#: Hz per unit, for the three units that BIDS allows. That of tesla is the proton's γ/2π.
FIELD_UNITS = {"Hz": 1.0, "rad/s": 1 / (2 * np.pi), "T": 42.577478e6}
#: Two grids whose affines agree within this, in mm, are the same. Headers are rounded to float32.
_AFFINE_TOLERANCE = 1e-3


@dataclass(frozen=True)
class EpiFieldMap:
    """Echo-planar scans: one with the opposite phase encoding to the series, or an opposed pair.

    Attributes
    ----------
    name
        What messages call it, such as its file names.
    scans
        Each on its own grid, with its encoding along its own voxel axes.
    """

    name: str
    scans: Sequence[tuple[Series, PhaseEncoding]]


@dataclass(frozen=True)
class GradientEchoFieldMap:
    """A measurement of the field that is not itself distorted.

    Attributes
    ----------
    name
        What messages call it, such as its file names.
    images
        The field in Hz, or a phase difference, or the phases at the first and the second echo.
        Phases may be wrapped, and on any scale.
    echo_difference
        The second echo time minus the first, in seconds. None for a field in Hz.
    magnitude
        An anatomical image on the same grid.
    """

    name: str
    images: Sequence[Array]
    echo_difference: float | None
    magnitude: Volume

    def __post_init__(self) -> None:
        shape = self.magnitude.data.shape
        if len(shape) != 3 or any(image.shape != shape for image in self.images):
            raise ModelError("the field map and its magnitude must be 3D images of one shape")
        if self.echo_difference == 0:
            raise ModelError("the two echo times of the field map are equal")

    @classmethod
    def from_phase(
        cls,
        name: str,
        phases: Sequence[Array],
        echo_times: Sequence[float],
        magnitude: Array,
        affine: Array,
    ) -> Self:
        """Take BIDS's ``phasediff``, or ``phase1`` and ``phase2``, with both echo times in s."""
        difference = echo_times[1] - echo_times[0]
        # A phase difference is the later echo minus the earlier, however the times are listed.
        difference = abs(difference) if len(phases) == 1 else difference
        return cls(name, phases, difference, Volume(magnitude, affine))

    @classmethod
    def from_field(
        cls, name: str, field: Array, units: str, magnitude: Array, affine: Array
    ) -> Self:
        """Take BIDS's ``fieldmap``, in one of `FIELD_UNITS`."""
        if units not in FIELD_UNITS:
            raise ModelError(f"a field map's Units are {' or '.join(FIELD_UNITS)}, not {units!r}")
        return cls(name, [field * FIELD_UNITS[units]], None, Volume(magnitude, affine))


FieldMap = EpiFieldMap | GradientEchoFieldMap


def reoriented(series: Series, encoding: PhaseEncoding, grid: Grid) -> tuple[Series, PhaseEncoding]:
    """Transpose and flip a scan so that its voxel axes point like those of `grid`.

    Nothing is interpolated. If its voxels then coincide with those of `grid`, it gets that very
    grid, so that the order of storage cannot change a result.
    """
    stored = series.grid
    orientation = orientations.io_orientation(np.linalg.solve(grid.affine, stored.affine))
    data = np.ascontiguousarray(orientations.apply_orientation(series.data, orientation))
    affine = stored.affine @ orientations.inv_ornt_aff(orientation, stored.shape)
    same = data.shape[:3] == grid.shape and np.abs(affine - grid.affine).max() < _AFFINE_TOLERANCE
    own = grid if same else replace(stored, shape=data.shape[:3], affine=affine)
    return replace(series, data=data, grid=own), encoding.reoriented(stored.affine, affine)


def on_grid(series: Series, encoding: PhaseEncoding, grid: Grid) -> tuple[Series, PhaseEncoding]:
    """Resample a scan to `grid`, with zeros beyond its field of view, for tools that need one grid.

    The shift in mm is field × readout time × voxel size, so the readout time is scaled to keep it.
    """
    series, encoding = reoriented(series, encoding, grid)
    if series.grid is grid:
        return series, encoding
    points = Volume(np.empty(grid.shape), grid.affine).points()
    finite = np.nan_to_num(series.data, posinf=0, neginf=0)
    data = Volume(finite, series.grid.affine).sample(points, order=3, fill=0)
    ratio = (voxel_sizes(series.grid.affine) / voxel_sizes(grid.affine))[encoding.axis]
    encoding = replace(encoding, readout_time=float(encoding.readout_time * ratio))
    return replace(series, data=np.ascontiguousarray(data), grid=grid), encoding
