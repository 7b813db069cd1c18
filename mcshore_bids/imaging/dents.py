"""Find dark lesions at the brain's surface from the shape of its mask.

A bleed can be as dark as the skull, so no intensity threshold keeps one that reaches the cortex.
It leaves a cup-shaped dent in the mask. A healthy brain has such dents only at the skull base
(the petrous bones, the sella and the sinuses), where they are symmetric. So a dent is filled if it
lies in the cranial vault, or if the other hemisphere has brain at the mirrored position.

Lengths are fractions of the brain's radius, which is about 70 mm in an adult. The constants were
tuned on the heads and lesions of ``benchmarks.mask``, with its seeds 0 to 4.
"""

from itertools import product

import numpy as np
from dipy.core.geometry import sphere2cart
from nibabel.affines import apply_affine, from_matvec, voxel_sizes
from scipy import ndimage
from scipy.interpolate import RBFInterpolator
from scipy.optimize import least_squares
from scipy.spatial import ConvexHull

from mcshore_bids.arrays import Array
from mcshore_bids.imaging.filters import blur
from mcshore_bids.imaging.morphology import connected_to, dilate, erode, large_components, opening

#: A brain that spans fewer voxels than this along an axis has too little shape to judge.
_MIN_EXTENT = 8
#: Detail below this half-width is ignored in the brain's shape, and among its bright voxels.
_SHAPE_DETAIL, _BRIGHT_DETAIL = 0.06, 0.045
#: The middle of a dent is at least this far from the brain, and over a voxel. Fissures and sinuses
#: are narrower.
_MIN_HALF_WIDTH = 0.075
#: It is also at least this far inside the smooth envelope, or inside the mirrored brain.
_MIN_ENVELOPE_DEPTH, _MIN_MIRROR_DEPTH = 0.07, 0.05
#: At least this fraction of the directions from a dent's floor lead into the brain. It is 0.5 over
#: a flat surface, and up to 0.7 in the grooves of the healthy vaults. Those are symmetric, so a
#: dent in the mirrored brain needs less.
_MIN_ENCLOSURE, _MIN_MIRROR_ENCLOSURE = 0.72, 0.6
#: A lesion that is wide and shallow, or takes off a pole, is not enclosed. It is found if its
#: middle has this volume in the mirrored brain, in cubed radii: 3.4 ml. Healthy heads have 1.5.
_MIN_ASYMMETRY = 0.01
#: The skull base lies about this direction (RAS+) from the brain's centre.
_BASE_DIRECTION = np.array([0, 0.45, -0.89])
#: The vault begins this many degrees from it. The base's own dents lie within about 55°, so the
#: head may be pitched by 15°. A dent is followed from the vault as far as the second angle.
_MIN_VAULT_ANGLE, _MIN_FOLLOWED_ANGLE = 70, 64
#: A dent is filled up to this far from its middle.
_FILL_DISTANCE = 0.17
#: The envelope rests on the outermost voxels, and so lies about this far outside the surface.
_ENVELOPE_OFFSET = 0.02
#: The true surface over a dent is uncertain, so this margin is added, and at least a voxel.
_MARGIN = 0.045


def find_dents(brain: Array, bright: Array, affine: Array, radius: float) -> Array:
    """Return the voxels that fill the dents of a brain mask.

    Parameters
    ----------
    brain : (x, y, z) of bool
        A mask drawn by intensity, with its holes not yet filled.
    bright : (x, y, z) of bool
        The part of `brain` that is well above the thresholds. Dents are sought in this, so that
        a lesion is found whole even if the thresholds let some of it pass.
    affine : (4, 4)
        From voxels to RAS+ mm.
    radius
        Of the brain, in mm.

    Returns
    -------
    (x, y, z) of bool
        The dents with a margin, which overlap `brain`.
    """
    spacing = voxel_sizes(affine) / radius
    shape = opening(brain, _SHAPE_DETAIL, spacing)
    if not shape.any() or np.ptp(np.nonzero(shape), axis=1).min() + 1 < _MIN_EXTENT:
        return np.zeros_like(brain)
    linear = affine[:3, :3] / radius
    centred = from_matvec(linear, -linear @ np.mean(np.nonzero(shape), axis=1))
    solid = opening(bright, _BRIGHT_DETAIL, spacing)
    near = dilate(solid, max(_MIN_HALF_WIDTH, 1.01 * spacing.min()), spacing)
    floor = dilate(near, 1.01 * spacing.max(), spacing)

    def enclosed(gaps: Array, start: Array, limit: float) -> Array:
        """Return those of `gaps` that the brain encloses somewhere in `start`."""
        seeds = gaps & start
        seeds[seeds] = _enclosure(np.argwhere(seeds), solid, spacing) >= limit
        return connected_to(seeds, gaps)

    def fill(middles: Array, expected: Array) -> Array:
        return connected_to(middles, expected & ~solid & dilate(middles, _FILL_DISTANCE, spacing))

    normal, reflection = _midsagittal_plane(shape, centred)
    mirrored = ndimage.affine_transform(shape, reflection, order=0)
    middles = enclosed(
        erode(mirrored, _MIN_MIRROR_DEPTH, spacing) & ~near, floor, _MIN_MIRROR_ENCLOSURE
    )
    middles |= large_components(mirrored & ~near, _MIN_ASYMMETRY / spacing.prod())
    dents = fill(middles, mirrored)

    # Both are needed only outside the solid brain.
    depth, angle = np.zeros((2, *brain.shape), np.float32)
    points = apply_affine(centred, np.argwhere(~solid)).astype(np.float32)
    depth[~solid] = _depth_in_envelope(points, shape, centred)
    angle[~solid] = _angle(points, _BASE_DIRECTION - normal * (normal @ _BASE_DIRECTION))
    gaps = (depth > _MIN_ENVELOPE_DEPTH) & (angle > _MIN_FOLLOWED_ANGLE) & ~near
    middles = enclosed(gaps, floor & (angle > _MIN_VAULT_ANGLE), _MIN_ENCLOSURE)
    dents |= fill(middles, depth > _ENVELOPE_OFFSET)
    return dilate(dents, max(_MARGIN, 1.01 * spacing.min()), spacing)


def _enclosure(voxels: Array, solid: Array, spacing: Array) -> Array:
    """Return for each voxel (n, 3) the fraction of rays that meet `solid` within one radius."""
    # Sixty directions on a Fibonacci spiral, each sampled at twenty distances.
    turns = np.arange(60) + 0.5
    rays = np.transpose(sphere2cart(1, np.arccos(1 - turns / 30), np.pi * (3 - 5**0.5) * turns))
    steps = np.rint(rays[:, None] * np.linspace(0.05, 1, 20)[:, None] / spacing).astype(int)
    border = np.abs(steps).max(axis=(0, 1))
    padded = np.pad(solid, np.transpose([border, border]))
    strides = np.array([padded[0].size, padded.shape[2], 1])
    starts, flat = (voxels + border) @ strides, padded.ravel()
    hits = [flat[starts[:, None] + ray].any(axis=1) for ray in steps @ strides]
    return np.asarray(np.mean(hits, axis=0))


def _depth_in_envelope(points: Array, shape: Array, centred: Array) -> Array:
    """Return how far points (n, 3) lie inside a smooth surface that is wrapped around `shape`.

    The surface's distance from the centre is a thin-plate spline over directions, through the
    vertices of the convex hull. Unlike the hull's flat faces, it keeps its curvature over a dent.
    """
    surface = apply_affine(centred, np.argwhere(shape & ~ndimage.binary_erosion(shape)))
    vertices = surface[ConvexHull(surface).vertices]
    radii = np.linalg.norm(vertices, axis=1)
    spline = RBFInterpolator(vertices / radii[:, None], radii, smoothing=0.01)
    # The spline is slow to evaluate, so it is tabulated over polar angle and azimuth.
    step = np.pi / 24
    polar, azimuth = step * np.mgrid[0:25, -24:25]
    table = spline(np.transpose(sphere2cart(1, polar.ravel(), azimuth.ravel())))
    x, y, z = points.T
    cells = np.array([np.arctan2(np.hypot(x, y), z), np.arctan2(y, x) + np.pi]) / step
    envelope = ndimage.map_coordinates(table.reshape(polar.shape), cells, order=1, mode="nearest")
    return np.asarray(envelope - np.sqrt(x**2 + y**2 + z**2))


def _angle(points: Array, direction: Array) -> Array:
    """Return the angles between points (n, 3) and a direction, in degrees."""
    lengths = np.sqrt(np.einsum("ni,ni->n", points, points)) * np.linalg.norm(direction)
    return np.asarray(np.degrees(np.arccos(np.clip(points @ direction / (lengths + 1e-9), -1, 1))))


def _midsagittal_plane(shape: Array, centred: Array) -> tuple[Array, Array]:
    """Return the normal of the plane of best symmetry, and the reflection (4, 4) of voxel indices.

    The plane is x + a·y + b·z = c. It minimises the difference between the smoothed mask and its
    mirror image along the surface, under a Cauchy loss so that a lesion does not tilt it.
    """
    smooth = blur(shape.astype(np.float32), _SHAPE_DETAIL / voxel_sizes(centred))
    edge = np.argwhere(ndimage.binary_dilation(shape) & ~ndimage.binary_erosion(shape))
    edge = edge[:: -(-len(edge) // 700)]
    values, to_voxels = smooth[*edge.T], np.linalg.inv(centred)

    def geometry(plane: Array) -> tuple[Array, Array]:
        *normal, offset = np.array([1, *plane]) / np.linalg.norm([1, *plane[:2]])
        householder = np.eye(3) - 2 * np.outer(normal, normal)
        reflection = from_matvec(householder, 2 * offset * np.array(normal))
        return np.array(normal), to_voxels @ reflection @ centred

    def residuals(plane: Array) -> Array:
        opposite = apply_affine(geometry(plane)[1], edge).T
        return np.asarray(
            ndimage.map_coordinates(smooth, opposite, float, order=1, mode="nearest") - values
        )

    slopes = np.tan(np.radians([-24, -12, 0, 12, 24]))
    planes = np.array(list(product(slopes, slopes, [0])))
    # A large lesion, or a field of view that cuts the brain, can mislead that coarse search. Most
    # heads lie nearly straight, so the scanner's own sagittal plane is a second start.
    starts = {tuple(min(planes, key=lambda plane: np.abs(residuals(plane)).sum())), (0, 0, 0)}
    options = {"loss": "cauchy", "f_scale": 0.15, "ftol": 1e-3, "max_nfev": 12}
    fits = [least_squares(residuals, start, **options) for start in sorted(starts)]
    return geometry(min(fits, key=lambda fit: fit.cost).x)
