"""Aligning a field that was measured in another scan with the series that it is to correct.

The field f comes with an undistorted image M of the head, whose contrast may be unlike that of the
series. For a pose P, the series is unwarped with f(P·x), and M(P·x) is regressed on its mean b = 0
and mean weighted images within cubic cells of the brain. Each cell has its own coefficients, so
neither contrast nor coil shading matters. P maximises the mean R² of the cells.
"""

import logging
from dataclasses import dataclass

import numpy as np
from nibabel.affines import apply_affine, voxel_sizes
from scipy import ndimage
from scipy.optimize import least_squares

from mcshore_bids.arrays import Array
from mcshore_bids.imaging.correction.guard import MAX_DISPLACEMENT
from mcshore_bids.imaging.correction.pairing import UnusableReverseError, reject
from mcshore_bids.imaging.correction.parts import MAX_AVERAGED, Part
from mcshore_bids.imaging.correction.rigid import MIN_SLICES, displacement, grid_centre, to_poses
from mcshore_bids.imaging.filters import blur
from mcshore_bids.imaging.interpolation import trilinear
from mcshore_bids.imaging.volume import Volume
from mcshore_bids.parallel import Workers

logger = logging.getLogger(__name__)

#: The distance between sample points at the coarse and at the fine level, in mm.
_SPACINGS = (7.0, 3.5)
#: A cell has this many points along each edge, and is used if this many of them are in the brain.
_CELL_EDGE, _MIN_POINTS = 5, 25
#: The points reach this far beyond the mask, in mm: into the skull, but not to the scalp's fat.
_MARGIN = 4.0
#: A level ends after this many steps, or with one that lowers the cost by less than this fraction.
_MAX_ITERATIONS, _TOLERANCE = 20, 1e-3
#: The step of the finite differences, in mm. SciPy's default would be lost in float32.
_DIFFERENCE_STEP = 0.2

#: A scanner tunes its frequency to the head before each scan. A median field beyond this, in Hz,
#: is therefore an offset of the field map alone. A judgement: the real pair's median is 7 Hz.
_MAX_OFFSET = 30.0

# These thresholds were tuned on simulated heads and on maps made from one real pair of scans.
#: One field fits clearly better than another if the paired t statistic of the cells' R² is larger.
_CLEARLY_BETTER = 4.0
#: A field that is not clearly better than none is rejected if the mean R² is below this. Another
#: person's head reached 0.5, and the same head in another contrast 0.6 or more.
_MIN_EXPLAINED = 0.55
#: Otherwise it gets a warning, if the standard deviation of its shift is above this, in voxels.
_NOTICEABLE_SHIFT = 0.5


def align_field(
    field: Volume, image: Volume, part: Part, mask: Array, workers: Workers, force: bool = False
) -> tuple[Array, Array]:
    """Put a measured field on the grid of a series, and check that it fits the anatomy.

    Parameters
    ----------
    field, image
        The field in Hz and the undistorted image, as finite float32 on one grid.
    part
        The series.
    mask : (x, y, z) of bool
        The brain in the series.
    workers
        The threads to use.
    force
        Return a field that fails a check, with a warning.

    Returns
    -------
    field : (x, y, z)
        In Hz.
    covered : (x, y, z) of bool
        False beyond the field map's field of view, where the value at its edge is repeated.

    Raises
    ------
    UnusableReverseError
        If the image does not show this head, or the opposite sign fits clearly better.
    """
    grid, encoding = part.series.grid, part.encoding
    points = Volume(mask, grid.affine).points()
    median = float(np.median(field.sample(points[mask])))
    if is_offset := abs(median) > _MAX_OFFSET:
        field = Volume(field.data - median, field.affine)
    means = _mean_images(part, mask, workers)
    levels = [_Level.build(field, image, part, means, mask, spacing) for spacing in _SPACINGS]
    if not levels[-1].used.any():
        raise UnusableReverseError("it covers too little of the brain to be aligned")
    # The pose of a thin slab cannot be estimated, so its headers are trusted.
    fitted = levels if np.ptp(np.argwhere(mask), axis=0).min() + 1 >= MIN_SLICES else []
    parameters, fits = {}, {}
    for sign in (1, -1, 0):
        parameters[sign] = np.zeros(6)
        for level in fitted:
            parameters[sign] = level.fit(parameters[sign], sign)
        fits[sign] = levels[-1].explained(parameters[sign], sign)
    if is_offset:
        # A constant field looks like a translation along the phase encoding. With the measured
        # constant gone, the best guess is the one that needs no such translation.
        voxel = grid.affine[:3, encoding.axis]
        shift = parameters[1][:3] @ voxel / (voxel @ voxel)
        parameters[1][:3] -= shift * voxel
        field = Volume(field.data - float(shift / encoding.voxels_per_hz), field.affine)
    pose = to_poses(parameters[1], grid_centre(grid))
    aligned = field.sample(moved := apply_affine(pose, points))
    distance = float(displacement(pose, points[mask]))
    _check(fits, distance, float(aligned[mask].std()) * encoding.readout_time, force)
    return aligned, field.contains(moved)


def _check(fits: dict[int, Array], distance: float, shift_sd: float, force: bool) -> None:
    """Judge the cells' R² with the field as it is (1), reversed (−1) and left out (0)."""

    def clearly_better(sign: int, other: int) -> bool:
        gains = fits[sign] - fits[other]
        return bool(gains.mean() * np.sqrt(len(gains)) > _CLEARLY_BETTER * gains.std())

    given, opposite, without = (fits[sign].mean() for sign in (1, -1, 0))
    logger.debug("Field map: R² is %.2f, reversed %.2f, without it %.2f.", given, opposite, without)
    helps = clearly_better(1, 0)
    if clearly_better(-1, 1) and opposite > without:
        cause = (
            f"the opposite sign fits the anatomy clearly better (R² = {opposite:.2f} against "
            f"{given:.2f}). Check the sign of the series' PhaseEncodingDirection, and that of the "
            "field map or the order of its echoes"
        )
        reject(cause, force)
    elif (given < _MIN_EXPLAINED and not helps) or distance > MAX_DISPLACEMENT:
        cause = f"it does not fit the anatomy of the series (R² = {given:.2f})"
        reject(f"{cause}. Check its units, and that both show one head", force)
    elif shift_sd > _NOTICEABLE_SHIFT and not helps:
        logger.warning(
            "The field map does not make the series match its anatomy clearly better (R² = %.2f, "
            "and %.2f without it). Check the field map's units and echo times, and the series' "
            "TotalReadoutTime and PhaseEncodingDirection.",
            given,
            without,
        )


def _mean_images(part: Part, mask: Array, workers: Workers) -> Array:
    """Return the means (1 or 2, x, y, z) of the volumes at b = 0 and of the weighted ones."""
    unweighted = part.series.acquisition.b0_mask
    groups = [np.flatnonzero(chosen) for chosen in (unweighted, ~unweighted) if chosen.any()]
    subsets = (volumes[:: -(-len(volumes) // MAX_AVERAGED)] for volumes in groups)
    return np.array([part.aligned(volumes, mask, workers).mean(axis=3) for volumes in subsets])


@dataclass(frozen=True)
class _Level:
    """The cost at one spacing of the sample points.

    Attributes
    ----------
    part, means
        The series, and its smoothed mean images (contrasts, x, y, z).
    maps, to_maps
        The field and the smoothed M (2, x, y, z), and the inverse of their affine.
    voxels : (3, cells, edge, edge, edge)
        The points, in the series' voxel coordinates, `steps` (3,) voxels apart.
    used : (cells, edge³) of bool
        The points in or near the brain that both scans cover.
    """

    part: Part
    means: Array
    maps: Array
    to_maps: Array
    voxels: Array
    steps: Array
    used: Array

    @classmethod
    def build(
        cls, field: Volume, image: Volume, part: Part, means: Array, mask: Array, spacing: float
    ) -> "_Level":
        """Tile the series with cells of points `spacing` mm apart, and smooth by half of that."""
        affine = part.series.grid.affine
        sizes = voxel_sizes(affine)
        steps, near = spacing / sizes, ndimage.distance_transform_edt(~mask, sizes) <= _MARGIN
        counts = np.ceil(np.array(mask.shape) / steps / _CELL_EDGE).astype(int)
        corners = _CELL_EDGE * np.indices(counts).reshape(3, -1, 1, 1, 1)
        voxels = (corners + np.indices(3 * [_CELL_EDGE])[:, None]) * steps.reshape(3, 1, 1, 1, 1)
        points = apply_affine(affine, voxels.reshape(3, -1).T)
        used = Volume(near, affine).sample(points, order=0, fill=False) & image.contains(points)
        used = used.reshape(-1, _CELL_EDGE**3)
        kept = used.sum(axis=1) >= _MIN_POINTS
        maps = np.array([field.data, blur(image.data, spacing / 2 / voxel_sizes(image.affine))])
        smooth, to_maps = blur(means, steps / 2), np.linalg.inv(image.affine)
        return cls(part, smooth, maps, to_maps, voxels[:, kept], steps, used[kept])

    def fit(self, start: Array, sign: int) -> Array:
        """Return the pose parameters (6,) that fit best with the field multiplied by `sign`."""
        if not self.used.any():
            return start

        def residuals(change: Array) -> Array:
            return self._residuals(start + change, sign).ravel()

        def jacobian(change: Array) -> Array:
            moved = np.array([residuals(change + step) for step in _DIFFERENCE_STEP * np.eye(6)])
            return np.asarray((moved - residuals(change)).T / _DIFFERENCE_STEP)

        options = {"x_scale": _SPACINGS[0], "ftol": _TOLERANCE, "max_nfev": _MAX_ITERATIONS}
        return np.asarray(start + least_squares(residuals, np.zeros(6), jacobian, **options).x)

    def explained(self, parameters: Array, sign: int) -> Array:
        """Return the R² of each cell."""
        return np.asarray(1 - np.sum(self._residuals(parameters, sign) ** 2, axis=1))

    def _residuals(self, parameters: Array, sign: int) -> Array:
        """Return the residuals (cells, points) of M, whose squares sum to 1 − R² in each cell."""
        grid, encoding = self.part.series.grid, self.part.encoding
        matrix = self.to_maps @ to_poses(parameters, grid_centre(grid)) @ grid.affine
        field, image = trilinear(self.maps, apply_affine(matrix, self.voxels.T).T)
        shifts, voxels = sign * encoding.voxels_per_hz * field, self.voxels.copy()
        voxels[encoding.axis] += shifts
        jacobian = 1 + np.gradient(shifts, self.steps[encoding.axis], axis=1 + encoding.axis)
        rows = np.array([*(trilinear(self.means, voxels) * jacobian), image], float)
        rows = rows.reshape(len(rows), *self.used.shape) * self.used
        rows -= self.used * (rows.sum(axis=2) / self.used.sum(axis=1))[..., None]
        # Gram–Schmidt: each regressor in turn is projected out of the rows after it.
        target = _normalised(rows[-1])
        flat = ~target.any(axis=1)
        rows[-1] = target
        for n in range(len(rows) - 1):
            unit = _normalised(rows[n])
            rows[n + 1 :] -= np.vecdot(rows[n + 1 :], unit)[..., None] * unit
        # Where M is constant, nothing is explained.
        rows[-1, flat, 0] = 1
        return np.asarray(rows[-1])


def _normalised(rows: Array) -> Array:
    return np.asarray(rows / np.maximum(np.linalg.norm(rows, axis=-1, keepdims=True), 1e-100))
