"""Rigid alignment of a subject's anatomical image to their diffusion scan.

The anatomical intensities are regressed on the scan's FA and MD, with coefficients that vary
smoothly over the head, and the pose with the least residual is taken. The regression absorbs the
contrast of the sequence and the shading of its coil. Only points in the scan's brain count, so
the anatomical image may have a skull and a neck, or none.

Points are rows of world coordinates: RAS+, in mm. Nothing here draws a random number.
"""

from dataclasses import dataclass
from itertools import combinations_with_replacement, product

import numpy as np
from nibabel.affines import apply_affine, from_matvec, voxel_sizes
from scipy import fft, ndimage
from scipy.spatial.transform import Rotation

from mcshore_bids.arrays import Array
from mcshore_bids.imaging.interpolation import trilinear
from mcshore_bids.imaging.registration import t1_like
from mcshore_bids.imaging.volume import Volume

#: An alignment whose score (a correlation) is lower draws a warning. Tuned in
#: ``benchmarks.alignment``, where the right head scores over 0.8 and a wrong one under 0.6.
MIN_ALIGNMENT_SCORE = 0.65
#: Coarse voxels blur the folds that tell heads apart: a mirrored head scores 0.52 at 2.5 mm and
#: 0.72 at 4 mm. So the limit rises between these voxel sizes, to this score.
_COARSE_VOXELS, _MIN_COARSE_SCORE = (2.5, 4.0), 0.78

#: Resolutions in mm: of the search for a start, of the first fit, and the finest of the last fit.
_SEARCH_SPACING, _COARSE_SPACING, _FINEST_SPACING = 8.0, 6.0, 2.0
#: The rotations that the search tries, in degrees about x, y and z.
_SEARCH_ANGLES = ((-30, -15, 0, 15, 30), (-15, 0, 15), (-15, 0, 15))
#: How many of the search's best poses are refined, besides the one that the headers give.
_STARTS = 3
#: The dark layer of CSF and skull around the brain that the search also matches, in mm.
_SKULL = 5.0
#: The width of the score's blocks, in voxels. At this scale the folds of two brains differ.
_BLOCK = 7
#: The fit ends after this many iterations, or once no point moves by this fraction of a voxel.
_MAX_ITERATIONS, _TOLERANCE = 30, 0.01
#: The scale of Cauchy's weights in median absolute residuals: 2.385 SD, for 95% efficiency.
_CAUCHY_SCALE = 2.385 * 1.4826
_MAX_POINTS = 50_000


@dataclass(frozen=True)
class Alignment:
    """The pose of an anatomical image.

    Attributes
    ----------
    matrix : (4, 4) ndarray
        Takes a point of the scan to the same anatomy in that image.
    score : float
        The median local correlation of that image with its prediction from FA and MD.
    min_score : float
        The lowest score that is trusted at the scan's voxel size.
    """

    matrix: Array
    score: float
    min_score: float = MIN_ALIGNMENT_SCORE

    @property
    def is_poor(self) -> bool:
        """Whether the score is too low to trust the regions."""
        return self.score < self.min_score


def align(anatomy: Volume, fa: Array, md: Array, mask: Volume) -> Alignment:
    """Find the rigid transform from a scan to an anatomical image of the same head.

    Parameters
    ----------
    anatomy : Volume
        T1-weighted, at any distance from the scan, and rotated by up to about 35°.
    fa, md : (x, y, z) ndarray
        The scan's fractional anisotropy, and its mean diffusivity in mm²/s.
    mask : Volume
        The scan's brain, as Booleans.

    Returns
    -------
    Alignment
    """
    mask = Volume(mask.data & np.isfinite(fa) & np.isfinite(md), mask.affine)
    fa, md = (np.where(mask.data, values, 0) for values in (fa, md))
    # Relative to its median, MD depends little on the b-value.
    fluid = np.clip(md / (np.median(md[mask.data]) or 1), 1, 3)
    predictors = np.stack([mask.data, mask.data * fluid, np.clip(fa, 0, 0.5)], dtype=np.float32)
    spacing = max(float(np.cbrt(mask.voxel_volume)), _FINEST_SPACING)
    anatomy = anatomy.resampled(_FINEST_SPACING)
    coarse, fine = (
        _Level.make(anatomy, predictors, mask, max(size, spacing))
        for size in (_COARSE_SPACING, spacing)
    )
    starts = [np.eye(4), *_search(anatomy, t1_like(fa, md) * mask.data, mask)]
    matrix = fine.refine(max(map(coarse.refine, starts), key=coarse.score))
    min_score = np.interp(spacing, _COARSE_VOXELS, (MIN_ALIGNMENT_SCORE, _MIN_COARSE_SCORE))
    return Alignment(matrix, fine.score(matrix), float(min_score))


@dataclass(frozen=True)
class _Level:
    """The regression at one resolution.

    Attributes
    ----------
    layers : (4, x, y, z)
        The smoothed anatomical image, and its gradient in world coordinates.
    affine, spacing
        Of `layers`, and the resolution in mm.
    points, blocks : (n, 3) and (n,)
        In the scan's brain, and the number of the block that holds each.
    design : (n, 40)
        Quadratic polynomials of the position, and their products with each predictor.
    """

    layers: Array
    affine: Array
    spacing: float
    points: Array
    blocks: Array
    design: Array

    @classmethod
    def make(cls, anatomy: Volume, predictors: Array, mask: Volume, spacing: float) -> "_Level":
        """Smooth both images to `spacing` mm. The axes of `anatomy` must be RAS."""
        image, sizes = anatomy.smoothed(spacing), voxel_sizes(mask.affine)
        gradient = np.gradient(image, *voxel_sizes(anatomy.affine))
        depth = ndimage.distance_transform_edt(mask.data, sampling=sizes)
        # The outermost voxels mix brain with what lies around it, which FA and MD do not predict.
        inner = depth > sizes.min()
        voxels = np.argwhere(inner if inner.any() else mask.data)
        stride = max(spacing**3 / mask.voxel_volume, len(voxels) / _MAX_POINTS, 1)
        voxels = voxels[np.arange(0, len(voxels), stride).astype(int)]
        points = apply_affine(mask.affine, voxels)
        x = np.vstack([np.ones(len(points)), (points - points.mean(axis=0)).T / 100])
        trends = np.array([a * b for a, b in combinations_with_replacement(x, 2)])
        smooth = (Volume(each, mask.affine).smoothed(spacing)[*voxels.T] for each in predictors)
        design = np.vstack([trends, *(trends * values for values in smooth)])
        layers = np.stack([image, *gradient], dtype=np.float32)
        corners = np.floor(voxels * sizes / (_BLOCK * spacing)) @ [1, 1e3, 1e6]
        blocks = np.unique(corners, return_inverse=True)[1]
        return cls(layers, anatomy.affine, spacing, points, blocks, design.T)

    def refine(self, matrix: Array) -> Array:
        """Improve a pose by Gauss-Newton steps, with Cauchy's weights against lesions.

        Each step solves A + ∇A · (ω × r + t) ≈ design · c by weighted least squares. A is the
        anatomical image at the moved points, and r their position from their centre.
        """
        weights = np.ones(len(self.points))
        for _ in range(_MAX_ITERATIONS):
            moved = apply_affine(matrix, self.points)
            found, centre = self._sample(moved), moved.mean(axis=0)
            gradient = found[1:].T
            terms = np.hstack([-np.cross(moved - centre, gradient), -gradient, self.design])
            solution = _least_squares(terms, found[0], weights)
            residual = found[0] - terms @ solution
            scale = _CAUCHY_SCALE * np.median(np.abs(residual)) or 1
            weights = 1 / (1 + (residual / scale) ** 2)
            rotation = Rotation.from_rotvec(solution[:3]).as_matrix()
            step = from_matvec(rotation, centre + solution[3:6] - rotation @ centre)
            matrix = step @ matrix
            if np.abs(apply_affine(step, moved) - moved).max() < _TOLERANCE * self.spacing:
                break
        return matrix

    def score(self, matrix: Array) -> float:
        """Return the median over blocks of the correlation of the image with its prediction."""
        values = self._sample(apply_affine(matrix, self.points))[0].astype(float)
        predicted = self.design @ _least_squares(self.design, values, np.ones(len(values)))
        counts = np.bincount(self.blocks)
        a, b = (
            v - (np.bincount(self.blocks, v) / counts)[self.blocks] for v in (values, predicted)
        )
        ab, aa, bb = (np.bincount(self.blocks, v) for v in (a * b, a * a, b * b))
        correlations = ab / (np.sqrt(aa * bb) + 1e-30)
        return float(np.median(correlations[counts >= counts.max() / 2]))

    def _sample(self, points: Array) -> Array:
        return trilinear(self.layers, apply_affine(np.linalg.inv(self.affine), points).T)


def _least_squares(terms: Array, values: Array, weights: Array) -> Array:
    """Solve the normal equations, scaled to a unit diagonal since the terms' units differ."""
    weighted = terms.T * weights
    normal = weighted @ terms
    norms = np.sqrt(np.diag(normal)) + 1e-12
    scaled = np.linalg.lstsq(normal / np.outer(norms, norms), weighted @ values / norms, 1e-10)[0]
    return np.asarray(scaled / norms)


def _search(anatomy: Volume, likeness: Array, mask: Volume) -> list[Array]:
    """Return the poses at which a T1-like image of the scan correlates best with the anatomy.

    For each rotation, the correlation under a mask is found for all translations at once by
    Fourier transforms (Padfield, 2012).
    """
    image = anatomy.resampled(_SEARCH_SPACING)
    outside = ndimage.distance_transform_edt(~mask.data, sampling=voxel_sizes(mask.affine))
    smooth = Volume(likeness, mask.affine).smoothed(_SEARCH_SPACING)
    layers = np.stack([smooth, outside <= _SKULL], -1, dtype=np.float32)
    pattern, centre = Volume(layers, mask.affine), mask.centre()
    shape = [fft.next_fast_len(max(size, 28), real=True) for size in image.data.shape]
    # The pattern's centre is at index 0, so that a peak's index is where that centre lies.
    axes = (_SEARCH_SPACING * fft.fftfreq(size, 1 / size) for size in shape)
    offsets = np.stack(np.meshgrid(*axes, indexing="ij"), -1)
    spectra = fft.rfftn(np.stack([image.data, image.data**2]), shape)
    found = []
    for angles in product(*_SEARCH_ANGLES):
        rotation = Rotation.from_euler("xyz", angles, degrees=True).as_matrix()
        values, weights = np.moveaxis(pattern.sample(centre + offsets @ rotation, fill=0), -1, 0)
        correlation = _masked_correlation(spectra, values, weights)
        peak = np.unravel_index(np.argmax(correlation), correlation.shape)
        shift = apply_affine(image.affine, peak) - rotation @ centre
        found.append((correlation[peak], from_matvec(rotation, shift)))
    return [pose for _, pose in sorted(found, key=lambda each: -each[0])[:_STARTS]]


def _masked_correlation(spectra: Array, pattern: Array, weights: Array) -> Array:
    """Correlate a pattern with an image at every shift. `spectra` are of it and of its square."""
    weights = weights / (weights.sum() or 1)
    centred = pattern - (weights * pattern).sum()
    kernels = fft.rfftn(np.stack([weights, weights * centred]), axes=(1, 2, 3)).conj()
    mean, square, covariance = fft.irfftn(spectra[[0, 1, 0]] * kernels[[0, 0, 1]], pattern.shape)
    variance = square - mean**2
    # The floor keeps the empty background, which has no variance, from matching.
    variance = np.maximum(variance, 0.01 * variance.max())
    return np.asarray(covariance / (np.sqrt(variance * (weights * centred**2).sum()) + 1e-12))
