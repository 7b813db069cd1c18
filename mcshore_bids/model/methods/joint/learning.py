"""Learning the prior on the tissue's shape from the scan itself (empirical Bayes).

Only the profile of the spherical mean is learned, since that is what trades against free water.
Nothing is learned about the fraction, T1, diffusivity or anisotropy, in which a lesion differs from
its surroundings, and a voxel's neighbours play no part.
"""

from dataclasses import dataclass, replace

import numpy as np

from mcshore_bids.arrays import Array, RowArrays
from mcshore_bids.model.fit_data import FitData, sample_rows
from mcshore_bids.model.least_squares import CHUNK_SIZE
from mcshore_bids.model.methods.joint.penalty import anisotropy_of, sample_variance
from mcshore_bids.model.methods.joint.prior import ShapePrior, interpolation
from mcshore_bids.model.methods.joint.signal import Y00, Compartments
from mcshore_bids.model.methods.joint.solver import GaussNewton
from mcshore_bids.model.noise import Samples

#: The prior is learned from this many voxels at most. With fewer than the second, it is not.
_SAMPLE, _FEWEST_VOXELS = 6000, 200
#: A voxel teaches if tissue has this share of its signal, and this many times its noise.
_LEAST_TISSUE, _LEAST_SNR = 0.4, 4.0
_ITERATIONS = 8
_MOST_DIRECTIONS = 3
#: What a voxel says counts if it is this share of what the family does, and for at most this many
#: standard deviations.
_LEAST_INFORMATION, _FARTHEST = 0.005, 4.0
#: The family counts as this many voxels for the mean, and for the covariance, at each anisotropy.
_FAMILY_IN_MEAN, _FAMILY_IN_COVARIANCE = 1.0, 10.0
#: Holds the shifts of the mean at neighbouring anisotropies together, in the same units.
_SMOOTHNESS = 10.0
#: However alike the scan's voxels are, this share of the family's covariance stays, for the few
#: that are not like the rest.
_KEPT = 0.5
#: The basis' scale is itself an estimate, so the logarithm of the diffusivity keeps this spread.
_SCALE_SPREAD = 0.1


@dataclass
class _Evidence(RowArrays):
    """What each voxel's data alone say of its profile u: exp(uᵀ·score − ½·uᵀ·information·u)."""

    anisotropy: Array
    information: Array
    score: Array


def learn_priors(solver: GaussNewton, scan: FitData, found: Compartments, order: int) -> int:
    """Replace the solver's priors by those that make a sample of the scan most likely.

    Parameters
    ----------
    solver
    scan
    found
        The compartments of every voxel of `scan`, of radial order `order`.
    order

    Returns
    -------
    int
        The number of voxels learned from; 0 if there were too few, and the family stands.
    """
    tissue, second = found.amplitudes.T
    least = np.maximum(_LEAST_TISSUE * (tissue + found.fluid), _LEAST_SNR * scan.noise.sigma)
    rows = np.flatnonzero((tissue > least) & (second == 0))
    if len(rows) < _FEWEST_VOXELS or not solver.basis.order:
        return 0
    rows = rows[sample_rows(scan.tensors.pd[rows], _SAMPLE, scan.options.random_seed)]
    workers = scan.workers.at_most(CHUNK_SIZE)

    def examine(chunk: slice) -> _Evidence:
        samples = scan.samples(rows[chunk])
        start = solver.rescaled(found[rows[chunk]].with_tissues(1), order, samples.noise.sigma)
        return _examine(solver, start, samples)

    shift, covariance = _maximise(solver.priors[1], workers.gather(examine, len(rows)))
    solver.priors = {n: replace(one, mean=one.mean + shift) for n, one in solver.priors.items()}
    solver.priors[1] = replace(solver.priors[1], covariance=covariance)
    return len(rows)


def _examine(solver: GaussNewton, start: Compartments, samples: Samples) -> _Evidence:
    """Fit the voxels, and divide each one's posterior by its prior."""
    prior, sigma = solver.priors[1], samples.noise.sigma
    anisotropy = anisotropy_of(start, 0, prior, sigma)
    mean, precision = (part.T for part in prior.profile(anisotropy))
    # A bound on free water would bias the profile wherever there is none.
    fitted = solver.improve(start, samples, 2, bounded=False)
    size, variance = mean.shape[1] + 1, sample_variance(start, sigma)
    scale = start.diffusivity[:, None] ** -np.arange(size)
    scale /= np.sqrt(start.amplitudes**2 + variance[:, None])
    # In these coordinates the prior is a unit Gaussian.
    whitening = np.linalg.cholesky(precision).mT
    departure = np.dstack([whitening @ mean[..., None] * -Y00, whitening]) * scale[:, None]
    padded = np.zeros((size - 1, len(fitted.factor.lower), len(start)))
    padded[:, :size] = departure.transpose(1, 2, 0)
    roots = np.array([fitted.factor.whiten(row) for row in padded], float).transpose(2, 0, 1)
    left, axes = np.linalg.eigh(roots @ roots.mT * variance[:, None, None])
    left = np.clip(left, 1e-9, 1)[..., None]
    found = axes.mT @ departure @ fitted.voxels.polynomial[:, 0, :size, None]
    limit = _FARTHEST * np.sqrt(1 - left)
    trust = np.minimum(variance / fitted.variance(sigma), 1) * ~fitted.factor.lost
    weight = trust[:, None, None] * (left < 1 - _LEAST_INFORMATION) / left
    back = whitening.mT @ axes
    information = back @ (weight * (1 - left) * back.mT)
    score = back @ (weight * np.clip(found, -limit, limit)) + information @ mean[..., None]
    return _Evidence(anisotropy, information, score)


def _maximise(family: ShapePrior, evidence: _Evidence) -> tuple[Array, Array]:
    """Return the shift of the family's mean, and the covariance, at each anisotropy.

    The mean is a generalised least-squares solution. The covariance takes minorise-maximise steps,
    which converge much faster than those of EM where the data say little.
    """
    share, information = interpolation(evidence.anisotropy), evidence.information
    score = evidence.score - information @ (share @ family.mean)[..., None]
    stretch = _SCALE_SPREAD * family.stretch[..., None]
    fixed = _KEPT * family.covariance + (1 - _KEPT) * stretch @ stretch.mT
    free, directions = family.covariance, _directions(family, evidence)
    for _ in range(_ITERATIONS):
        spread = np.tensordot(share, fixed + free, 1)
        damping = np.linalg.inv(np.eye(score.shape[1]) + information @ spread)
        weight, pull = damping @ information, damping @ score
        shift = _shift(share, weight, pull[..., 0], directions)
        pull -= weight @ (share @ shift)[..., None]
        inverse = np.linalg.inv(fixed + free)
        expected = np.tensordot(share.T, weight, 1) + _FAMILY_IN_COVARIANCE * inverse
        observed = np.tensordot(share.T, pull * pull.mT, 1)
        observed += _FAMILY_IN_COVARIANCE * inverse @ family.covariance @ inverse
        root, unroot = _power(expected, 0.5), _power(expected, -0.5)
        free = unroot @ _power(root @ free @ observed @ free @ root, 0.5) @ unroot
    return shift, fixed + free


def _directions(family: ShapePrior, evidence: _Evidence) -> Array:
    """Return the ways (profile, n) in which the mean may move, in the family's deviations.

    They are the few that the data fix best. Thousands of voxels seem to fix even a ripple from
    shell to shell, but that is also what a scanner's drift leaves, and the tail would magnify it.
    """
    root = np.linalg.cholesky(family.covariance.mean(axis=0))
    axes = np.linalg.eigh(root.T @ evidence.information.mean(axis=0) @ root).eigenvectors
    return np.asarray(root @ axes[:, -min(family.basis.order // 2, _MOST_DIRECTIONS) :])


def _shift(share: Array, weight: Array, pull: Array, directions: Array) -> Array:
    nodes, size = share.shape[1], directions.shape[1]
    pairs = (share[:, :, None] * share[:, None]).reshape(len(share), -1)
    normal = np.tensordot(pairs.T, weight, 1).reshape(nodes, nodes, *weight.shape[1:])
    steps = np.diff(np.eye(nodes), axis=0)
    ties = _FAMILY_IN_MEAN * np.eye(nodes) + _SMOOTHNESS * steps.T @ steps
    normal = directions.T @ normal @ directions + np.multiply.outer(ties, np.eye(size))
    matrix = normal.transpose(0, 2, 1, 3).reshape(nodes * size, nodes * size)
    found = np.linalg.solve(matrix, (share.T @ pull @ directions).ravel())
    return np.asarray(found.reshape(nodes, size) @ directions.T)


def _power(matrices: Array, exponent: float) -> Array:
    values, vectors = np.linalg.eigh(matrices)
    values = np.maximum(values, 1e-14 * values[:, -1:])
    return np.asarray(vectors * values[:, None] ** exponent @ vectors.mT)
