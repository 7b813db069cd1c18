"""Affine and then diffeomorphic (SyN) registration of a scan to a template.

Points are rows of world coordinates: RAS+, in mm. Nothing here draws a random number.
"""

from itertools import product

import numpy as np
from nibabel.affines import apply_affine, from_matvec, voxel_sizes
from scipy import ndimage
from scipy.spatial.transform import Rotation

from mcshore_bids.arrays import Array
from mcshore_bids.imaging.interpolation import trilinear
from mcshore_bids.imaging.mapping import Registration
from mcshore_bids.imaging.syn import fit_syn
from mcshore_bids.imaging.volume import Volume

#: A mask is not registered if its shortest or its middle extent is under these, in mm: about a
#: sixth and a half of an adult brain's. ``--force-registration`` overrides them.
_MIN_THICKNESS, _MIN_WIDTH = 20, 70
#: The score excludes this depth under the brain's surface, in mm, because SyN makes the outlines
#: agree even where the brains are misaligned. `MIN_SCORE` was tuned with this depth.
_RIM = 10.0
#: Fluid that is nearer to the brain's surface than this, in mm, is not counted as ventricle.
_SULCAL_DEPTH = 15.0
#: Voxel sizes in mm: of the search for a start, of the affine fit, and the finest that SyN uses.
_SEARCH_SPACING, _AFFINE_SPACING, _FINEST_SPACING = 10.0, 5.0, 2.5
#: SyN's iterations at each level, finest first. Each level has twice the voxel size of the last.
_SYN_ITERATIONS = (10, 30, 10)
_COARSEST_SPACING = 12.5
#: The background, in mm, that is compared along with the brain.
_BACKGROUND_MARGIN = 20.0
#: The generators (n, 3, 4) of affine transforms, and of similarities: three rotations, one scaling
#: and three translations.
_AFFINE = np.eye(12).reshape(12, 3, 4)
_SIMILARITY = np.stack(
    [*(_AFFINE[[1, 2, 6]] - _AFFINE[[4, 8, 9]]), np.eye(3, 4), *_AFFINE[[3, 7, 11]]]
)
#: The affine fit ends after this many iterations, or once no point moves by this many mm.
_MAX_ITERATIONS, _TOLERANCE = 40, 0.05


def why_unregistrable(mask: Volume, fa: Array, *, any_size: bool = False) -> str | None:
    """Return the reason why a scan cannot be registered, as a clause, or None if it can.

    Parameters
    ----------
    mask : Volume
        The brain, as Booleans.
    fa : (x, y, z) ndarray
        The fractional anisotropy.
    any_size : bool
        Accept a mask that is too small for a human brain.
    """
    inside = np.argwhere(mask.data)
    voxels = np.ptp(inside, axis=0) + 1
    extent = voxels * voxel_sizes(mask.affine)
    if voxels.min() <= 2:
        return "the brain is in only one or two slices"
    if not any_size and (extent.min() < _MIN_THICKNESS or np.median(extent) < _MIN_WIDTH):
        size = " × ".join(f"{length:.0f}" for length in extent)
        return (
            f"the mask spans {size} mm, too little of a human brain "
            "(--force-registration tries anyway)"
        )
    if not (fa[mask.data] > 0).any():
        return "the scan gives no fractional anisotropy"
    return None


def t1_like(fa: Array, md: Array) -> Array:
    """Imitate a T1-weighted image: bright white matter, darker grey matter, dark CSF.

    FA and MD come from any diffusion scan and carry no coil shading.

    Parameters
    ----------
    fa, md : (x, y, z) ndarray
        Fractional anisotropy, and mean diffusivity in mm²/s.

    Returns
    -------
    (x, y, z) ndarray
        From 0.2 in CSF to 0.95 in white matter.
    """
    # The noise floor keeps the measured MD of CSF below its true 3e-3.
    tissue = np.clip((2.4e-3 - md) / (2.4e-3 - 0.8e-3), 0, 1)
    white = np.clip((fa - 0.1) / 0.3, 0, 1)
    return np.asarray(0.2 + tissue * (0.5 + 0.25 * white))


def ventricle_volume(md: Array, mask: Volume) -> float:
    """Estimate the volume of the lateral ventricles, in ml, with any fluid that adjoins them.

    They are the two largest pieces of deep brain whose mean diffusivity `md` (x, y, z) is over
    twice the brain's median. That ratio depends less on the b-value than MD itself does.
    """
    depth = ndimage.distance_transform_edt(mask.data, sampling=voxel_sizes(mask.affine))
    pieces = ndimage.label((md > 2 * np.nanmedian(md[mask.data])) & (depth > _SULCAL_DEPTH))[0]
    return float(np.sort(np.bincount(pieces.ravel())[1:])[-2:].sum() * mask.voxel_volume / 1000)


def register(
    scan: Volume, mask: Array, template: Volume, lesion: Array | None = None
) -> Registration:
    """Register a scan to a template.

    Parameters
    ----------
    scan : Volume
        It may be in any pose that a head coil allows, and may lack part of the brain.
    mask : (x, y, z) ndarray of bool
        The scan's brain.
    template : Volume
        Of the same contrast, and zero outside its brain.
    lesion : (x, y, z) ndarray of bool, optional
        Voxels that are left out of the cost and of the score.

    Returns
    -------
    Registration
        The maps both ways, and their quality.
    """
    values = np.where(mask, np.nan_to_num(scan.data, posinf=0, neginf=0), 0)
    deep = ndimage.distance_transform_edt(mask, sampling=voxel_sizes(scan.affine)) > _RIM
    ignored = None
    if lesion is not None and lesion.any():
        deep, ignored = deep & ~lesion, Volume(lesion.astype(np.float32), scan.affine)
    deep_points = scan.points()[deep]
    scan = Volume(values.astype(np.float32), scan.affine).canonical()
    spacing = float(np.clip(np.cbrt(scan.voxel_volume), _FINEST_SPACING, _COARSEST_SPACING))
    template = template.resampled(spacing)
    linear = _fit_affine(scan, template, ignored)

    points = apply_affine(np.linalg.inv(linear), template.points())
    aligned, in_view = scan.sample(points, fill=0), scan.contains(points)
    levels = [
        n for level, n in enumerate(_SYN_ITERATIONS) if spacing * 2**level <= _COARSEST_SPACING
    ]
    left_out = ignored.sample(points, fill=0) > 0 if ignored else None
    # The template is cut as the scan is, or a truncated brain would expand over all of it.
    fields = fit_syn(aligned, template.data * in_view, levels, left_out)
    forward, backward = (Volume(np.moveaxis(spacing * f, 0, -1), template.affine) for f in fields)

    deep_points = apply_affine(linear, deep_points)
    warped = template.sample(deep_points + forward.sample(deep_points), fill=0)
    overlap = float(np.average(in_view, weights=template.data))
    return Registration(linear, forward, backward, _correlation(values[deep], warped), overlap)


def _fit_affine(scan: Volume, template: Volume, ignored: Volume | None) -> Array:
    """Maximise the correlation over a grid of poses, then similarities, then affine transforms."""
    scan = scan.cropped(_BACKGROUND_MARGIN)

    def level(spacing: float) -> tuple[Array, Array, Volume]:
        """Return the scan's points (4, n) and values (n,), and the template, at a voxel size."""
        coarse = scan.coarsened(spacing)
        points, values = coarse.points().reshape(-1, 3), coarse.data.ravel()
        used = ignored.coarsened(spacing).sample(points) < 0.1 if ignored else slice(None)
        homogeneous = np.vstack([points.T, np.ones(len(points))])
        return homogeneous[:, used], values[used], template.coarsened(spacing)

    coarse, fine = level(_SEARCH_SPACING), level(_AFFINE_SPACING)
    start = _search_pose(*coarse, scan.centre())
    return _refine(*fine, _refine(*coarse, start, _SIMILARITY), _AFFINE)


def _refine(
    points: Array, values: Array, template: Volume, linear: Array, generators: Array
) -> Array:
    """Fit the moved template, with a gain and an offset, to the scan by Gauss-Newton steps.

    The template's axes must be RAS, so that its gradient along them is that in world coordinates.
    Each step solves scan ≈ gain · (T + Σₖ aₖ ∇T · Gₖ x) + offset by least squares, where T is the
    template at the moved points x, and Gₖ are the `generators`.
    """
    gradient = np.stack([*np.gradient(template.data)], -1) / voxel_sizes(template.affine)
    layers = np.concatenate([template.data[..., None], gradient], -1, dtype=np.float32)
    for _ in range(_MAX_ITERATIONS):
        moved = linear @ points
        found = Volume(layers, template.affine).sample(moved[:3].T, fill=0).T
        derivatives = generators.reshape(-1, 12) @ (found[1:, None] * moved).reshape(12, -1)
        terms = np.vstack([found[0], points[3], derivatives])
        gain, _, *amounts = np.linalg.lstsq(terms @ terms.T, terms @ values)[0]
        if gain <= 0:
            break
        step = np.tensordot(amounts, generators, 1) / gain
        linear = (np.eye(4) + np.vstack([step, np.zeros(4)])) @ linear
        if np.abs(step @ moved).max() < _TOLERANCE:
            break
    return linear


def _search_pose(points: Array, values: Array, template: Volume, centre: Array) -> Array:
    """Try poses of the head around the one that joins the centres of mass; return the best."""
    target = template.centre()
    angles = list(product((-30, -15, 0, 15, 30), (-20, 0, 20), (-20, 0, 20)))
    rotations, poses = Rotation.from_euler("xyz", angles, degrees=True).as_matrix(), []
    for rotation, height, scale in product(rotations, (-24, -12, 0, 12, 24), (1.05, 1.25)):
        matrix = scale * rotation
        poses.append(from_matvec(matrix, target + np.array([0, 0, height]) - matrix @ centre))

    # With a border of zeros, the template is 0 beyond its grid.
    padded, points = np.pad(template.data, 1)[None], points.astype(np.float32)
    to_voxels = from_matvec(np.eye(3), np.ones(3)) @ np.linalg.inv(template.affine)
    matrices = (to_voxels @ poses)[:, :3].astype(np.float32)
    scores = [_correlation(values, trilinear(padded, matrix @ points)) for matrix in matrices]
    return np.asarray(poses[np.argmax(scores)])


def _correlation(a: Array, b: Array) -> float:
    if not a.size:
        return 0.0
    a, b = (values.ravel() - values.mean(dtype=float) for values in (a, b))
    return float(a @ b / (np.sqrt((a @ a) * (b @ b)) or 1))
