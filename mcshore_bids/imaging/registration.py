"""Affine and then diffeomorphic (SyN) registration of a scan to a template.

Points are rows of world coordinates: RAS+, in mm. Nothing here draws a random number.
"""

from itertools import product

import numpy as np
from dipy.align.imaffine import AffineRegistration, MutualInformationMetric
from dipy.align.imwarp import SymmetricDiffeomorphicRegistration
from dipy.align.metrics import CCMetric
from dipy.align.transforms import AffineTransform3D, RigidIsoScalingTransform3D
from nibabel.affines import apply_affine, from_matvec, voxel_sizes
from scipy import ndimage
from scipy.spatial.transform import Rotation

from mcshore_bids.arrays import Array
from mcshore_bids.imaging.mapping import Registration
from mcshore_bids.imaging.volume import Volume

#: The score leaves out this rim, in mm: SyN makes even the outlines of misplaced brains agree.
_RIM = 10.0
#: Voxel sizes in mm: of the search for a start, of the affine fit, and the finest that SyN uses.
_SEARCH_SPACING, _AFFINE_SPACING, _FINEST_SPACING = 10.0, 5.0, 2.5
#: SyN's iterations at each level, finest first. Each level has twice the voxel size of the last.
_ITERATIONS = (10, 30, 30)
_COARSEST_SPACING = 12.5
#: A brain's radius in mm. In this unit a rotation and a shift of one move its edge equally far.
_RADIUS = 60.0
#: DIPY's lowest verbosity.
_QUIET = 0


def why_unregistrable(mask: Volume, fa: Array) -> str | None:
    """Say why a scan cannot be registered, if it cannot.

    Parameters
    ----------
    mask : Volume
        The brain, as Booleans.
    fa : (x, y, z) ndarray

    Returns
    -------
    str or None
        The reason, as a clause.
    """
    inside = np.argwhere(mask.data)
    voxels = np.ptp(inside, axis=0) + 1
    extent = voxels * voxel_sizes(mask.affine)
    if voxels.min() <= 2:
        return "the brain is in only one or two slices"
    if extent.min() < 20 or np.median(extent) < 70:
        size = " × ".join(f"{length:.0f}" for length in extent)
        return f"the mask spans {size} mm, too little of a human brain"
    if not (fa[mask.data] > 0).any():
        return "the scan gives no fractional anisotropy"
    return None


def t1_like(fa: Array, md: Array) -> Array:
    """Imitate a T1-weighted image: bright white matter, darker grey matter, dark fluid.

    FA and MD come from any diffusion scan and carry no coil shading.

    Parameters
    ----------
    fa : (x, y, z) ndarray
    md : (x, y, z) ndarray
        In mm²/s.

    Returns
    -------
    (x, y, z) ndarray
        From 0.2 in fluid to 0.95 in white matter.
    """
    # The noise floor keeps the measured MD of fluid below its true 3e-3.
    tissue = np.clip((2.4e-3 - md) / (2.4e-3 - 0.8e-3), 0, 1)
    white = np.clip((fa - 0.1) / 0.3, 0, 1)
    return np.asarray(0.2 + tissue * (0.5 + 0.25 * white))


def register(scan: Volume, mask: Array, template: Volume) -> Registration:
    """Register a scan to a template.

    Parameters
    ----------
    scan : Volume
        It may be in any pose that a head coil allows, and may lack part of the brain.
    mask : (x, y, z) ndarray of bool
        The scan's brain.
    template : Volume
        Of the same contrast, and zero outside its brain.

    Returns
    -------
    Registration
    """
    values = np.where(mask, np.nan_to_num(scan.data, posinf=0, neginf=0), 0)
    deep = ndimage.distance_transform_edt(mask, sampling=voxel_sizes(scan.affine)) > _RIM
    deep_points = scan.points()[deep]
    scan = Volume(values.astype(np.float32), scan.affine).canonical()
    spacing = float(np.clip(np.cbrt(scan.voxel_volume), _FINEST_SPACING, _COARSEST_SPACING))
    template = template.resampled(spacing)
    linear = _fit_affine(scan, template)

    points = apply_affine(np.linalg.inv(linear), template.points())
    aligned, seen = scan.sample(points, fill=0), scan.contains(points)
    # SyN takes no mask. Without this it would stretch a cut-off brain over the whole template.
    fields = _fit_syn(aligned, template.data * seen, spacing)
    forward, backward = (Volume(field, template.affine) for field in fields)

    deep_points = apply_affine(linear, deep_points)
    warped = template.sample(deep_points + forward.sample(deep_points), fill=0)
    overlap = float(np.average(seen, weights=template.data))
    return Registration(linear, forward, backward, _correlation(values[deep], warped), overlap)


def _fit_affine(scan: Volume, template: Volume) -> Array:
    """Maximise mutual information over a similarity, then over an affine transform."""
    linear = _search_pose(scan.coarsened(_SEARCH_SPACING), template.coarsened(_SEARCH_SPACING))
    static, moving = scan.coarsened(_AFFINE_SPACING), template.coarsened(_AFFINE_SPACING)
    # DIPY does not scale its parameters, and turns about the origin. Centred coordinates in
    # units of a brain's radius let it converge in a few steps.
    from_scan, from_template = (
        from_matvec(np.eye(3) / _RADIUS, -volume.centre() / _RADIUS) for volume in (static, moving)
    )
    matrix = from_template @ linear @ np.linalg.inv(from_scan)
    for transform in (RigidIsoScalingTransform3D(), AffineTransform3D()):
        optimizer = AffineRegistration(
            metric=MutualInformationMetric(nbins=24),
            level_iters=[30],
            factors=[1],
            sigmas=[0],
            verbosity=_QUIET,
        )
        matrix = optimizer.optimize(
            static.data,
            moving.data,
            transform,
            None,
            static_grid2world=from_scan @ static.affine,
            moving_grid2world=from_template @ moving.affine,
            starting_affine=matrix,
        ).affine
    return np.asarray(np.linalg.inv(from_template) @ matrix @ from_scan)


def _search_pose(scan: Volume, template: Volume) -> Array:
    """Try poses of the head around the one that joins the centres of mass; return the best."""
    points, centre, target = scan.points(), scan.centre(), template.centre()
    poses = []
    for *angles, height, scale in product(
        (-30, -15, 0, 15, 30), (-20, 0, 20), (-20, 0, 20), (-24, -12, 0, 12, 24), (1.05, 1.25)
    ):
        matrix = scale * Rotation.from_euler("xyz", angles, degrees=True).as_matrix()
        poses.append(from_matvec(matrix, target + np.array([0, 0, height]) - matrix @ centre))

    def agreement(pose: Array) -> float:
        return _correlation(scan.data, template.sample(apply_affine(pose, points), fill=0))

    return np.asarray(max(poses, key=agreement))


def _fit_syn(aligned: Array, template: Array, spacing: float) -> tuple[Array, Array]:
    """Return the displacements from `aligned` to `template` and back, in mm. They share a grid."""
    levels = [n for level, n in enumerate(_ITERATIONS) if spacing * 2**level <= _COARSEST_SPACING]
    # Each inversion of a field starts from the last, so a few steps do what DIPY's 20 do.
    optimizer = SymmetricDiffeomorphicRegistration(
        CCMetric(3, sigma_diff=2.0, radius=2), level_iters=levels[::-1], inv_iter=5
    )
    optimizer.verbosity = _QUIET
    mapping = optimizer.optimize(aligned, template)
    return spacing * mapping.get_forward_field(), spacing * mapping.get_backward_field()


def _correlation(a: Array, b: Array) -> float:
    if not a.size or np.ptp(a) == 0 or np.ptp(b) == 0:
        return 0.0
    return float(np.corrcoef(a.ravel(), b.ravel())[0, 1])
