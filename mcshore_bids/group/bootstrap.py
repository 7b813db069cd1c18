"""The voxelwise test, with family-wise error from the maximum over a wild bootstrap.

Each resample multiplies each subject's residuals of the null model by a random sign, and computes
the robust t again (Cameron, Gelbach and Miller, 2008). A subject keeps its own variance, missing
voxels and correlation between visits, which a permutation would hand to another subject.
"""

from functools import partial

import numpy as np

from mcshore_bids.arrays import Array
from mcshore_bids.group import tfce
from mcshore_bids.group.linear_model import Contrast, RobustFit, dot, ratio, without_skew
from mcshore_bids.parallel import Workers

#: TFCE takes about ten times as long for each resample.
RESAMPLES, TFCE_RESAMPLES = 5000, 1000
#: A voxel is tested if this fraction of those who have the map has a value in it.
MIN_FRACTION = 0.9

#: Resamples computed at a time. For TFCE, their whole maps are in memory.
_BATCH = 250
#: Skewness is pooled in up to this many sets of voxels, of at least this many voxels each.
_SKEW_SETS, _MIN_SKEW_VOXELS = 5, 200
#: The limits of float32: about the largest t that it resolves, and statistics that count as equal.
_MAX_T, _TIE = 1e3, 1e-4
_SERIAL = Workers()


def count_resamples(subjects: int, tfce: bool) -> int:
    """Return the default number. A pattern of signs and its opposite count as one."""
    return int(min(2 ** (subjects - 1), TFCE_RESAMPLES if tfce else RESAMPLES))


class WildBootstrap:
    """The two-sided test of one contrast.

    Parameters
    ----------
    contrast
        The model.
    seed
        Of the signs.
    resamples
        How many patterns of signs are drawn. If there are no more than that, all are used.
    tfce_mask : (x, y, z) bool, optional
        Where the voxels lie. With it, the statistic is the TFCE of t.

    Attributes
    ----------
    resamples
        The number of patterns, with that of the data themselves.
    """

    def __init__(
        self,
        contrast: Contrast,
        seed: int,
        resamples: int | None = None,
        tfce_mask: Array | None = None,
    ) -> None:
        self._contrast, subjects = contrast, len(contrast.strata)
        self._adjacent = None if tfce_mask is None else tfce.neighbours(tfce_mask)
        resamples = resamples or count_resamples(subjects, tfce_mask is not None)
        if 2 ** (subjects - 1) <= resamples:
            flips = np.arange(2 ** (subjects - 1))[:, None] >> np.arange(subjects) & 1
        else:
            flips = np.random.default_rng(seed).integers(2, size=(resamples, subjects))
        # The first pattern is that of the data, which counts as at least as extreme as itself.
        self._signs, self.resamples = (1 - 2 * flips[1:]).astype(np.float32), len(flips)

    def run(self, data: Array, workers: Workers = _SERIAL) -> dict[str, Array]:
        """Test every voxel of `data` (rows, voxels), in which NaN is missing.

        Returns
        -------
        dict of (voxels,) float32
            ``effect``, in the units of `data`; the robust ``t``; ``logp``, −log10 of the corrected
            p; and ``tfce``, if it is used. All are NaN where a voxel cannot be tested.
        """
        known = np.isfinite(data)
        counts = known.sum(axis=0)
        enough = np.flatnonzero(counts >= max(MIN_FRACTION * known.any(axis=1).sum(), 1))
        # Voxels without missing values share one design and are faster, so they are kept together.
        chunks = workers.split(enough[np.argsort(counts[enough], stable=True)])
        effect, t, skewness, level, discount = np.full((5, data.shape[1]), np.nan, np.float32)

        def fit_chunk(voxels: Array) -> Array:
            fit = RobustFit(data[:, voxels], self._contrast)
            effect[voxels], t[voxels] = fit.estimate, fit.estimate / fit.error
            squares = fit.scores**2
            skewness[voxels] = ratio(dot(squares, fit.scores), squares.sum(axis=0) ** 1.5)
            level[voxels], discount[voxels] = np.nanmean(data[:, voxels], axis=0), _discount(fit)
            return self._largest_t(fit) if self._adjacent is None else np.empty(0)

        maxima = workers.map(fit_chunk, chunks)
        tested = np.isfinite(t)
        corrected = np.nan_to_num(without_skew(t * discount, _pooled(skewness, level, tested)))
        images = {"effect": effect, "t": t}
        if self._adjacent is None:
            score, null = np.abs(corrected), np.max([np.zeros(len(self._signs)), *maxima], axis=0)
        else:
            score = tfce.enhance(corrected.clip(-_MAX_T, _MAX_T), self._adjacent)
            null = self._largest_tfce(data, chunks, self._adjacent, workers)
            images["tfce"] = np.sign(t) * score.astype(np.float32)
        exceeding = self.resamples - np.searchsorted(np.sort(null), score * (1 - _TIE))
        logp = np.where(tested, np.log10(self.resamples / exceeding), np.nan)
        return images | {"logp": logp.astype(np.float32)}

    def _batches(self) -> list[Array]:
        return np.split(self._signs, range(_BATCH, len(self._signs), _BATCH))

    def _largest_t(self, fit: RobustFit) -> Array:
        resampled = _ResampledT(fit, self._contrast)
        return np.concatenate([np.abs(resampled(signs)).max(axis=1) for signs in self._batches()])

    def _largest_tfce(
        self, data: Array, chunks: list[Array], adjacent: Array, workers: Workers
    ) -> Array:
        """TFCE needs whole maps. To save memory, the model is fitted again for each batch."""
        maps, maxima = np.zeros((min(_BATCH, len(self._signs)), data.shape[1]), np.float16), []

        def fill(signs: Array, voxels: Array) -> None:
            fit = RobustFit(data[:, voxels], self._contrast)
            maps[: len(signs), voxels] = _ResampledT(fit, self._contrast)(signs)

        for signs in self._batches():
            workers.map(partial(fill, signs), chunks)
            maxima += workers.map(lambda t: tfce.enhance(t, adjacent).max(), [*maps[: len(signs)]])
        return np.array(maxima)


class _ResampledT:
    """The robust t of a fit's voxels under any signs s, from one matrix product.

    The resampled coefficients on the basis are b = sᵀB, where B sums each subject's basis times
    null residuals. The resampled scores are s·a − D b, with D the loadings and a the last column
    of B times the adjustments. So the variance is aᵀa + Σ_k b_k (sᵀZ)_k, for Z = B DᵀD − 2a·D.
    """

    def __init__(self, fit: RobustFit, contrast: Contrast) -> None:
        length = np.sqrt(dot(fit.null_residuals, fit.null_residuals))
        residuals = ratio(fit.null_residuals, length * np.isfinite(fit.estimate))
        sums = np.array([contrast.by_subject(column * residuals) for column in fit.basis])
        scores = sums[-1] * fit.adjustments
        gram = np.einsum("kgv,lgv->klv", fit.loadings, fit.loadings)
        cross = np.einsum("klv,lgv->kgv", gram, sums) - 2 * scores * fit.loadings
        self._sums, self._cross = sums.astype(np.float32), cross.astype(np.float32)
        self._total = dot(scores, scores).astype(np.float32)
        self._floor = np.maximum(self._total / _MAX_T**2, np.finfo(np.float32).tiny)

    def __call__(self, signs: Array) -> Array:
        """Return t (resamples, voxels) for signs (resamples, subjects). It is 0 without a test."""
        variance = np.tile(self._total, (len(signs), 1))
        for sums, cross in zip(self._sums, self._cross, strict=True):
            coefficient, term = signs @ sums, signs @ cross
            term *= coefficient
            variance += term
        np.sqrt(np.maximum(variance, self._floor, out=variance), out=variance)
        return np.asarray(np.divide(coefficient, variance, out=variance))


def _discount(fit: RobustFit) -> Array:
    """Return a factor for the observed t: 1 for groups of one size, and 0.96 for 5 against 15.

    The null model passes some of a small group's variance to the residuals of the large one, so
    the resampled t has too light a tail. The factor is 1 − leverage of the subjects who weigh most,
    relative to that of all. Its form was tuned on simulated studies of unequal variance, in which
    up to 8% had a false positive without it.
    """
    roots = np.sqrt(fit.weights)
    weighted, overall = (
        dot(fit.weights, fit.leverages),
        ratio(dot(roots, fit.leverages), roots.sum(0)),
    )
    return np.minimum(ratio(1 - weighted, 1 - overall), 1)


def _pooled(skewness: Array, level: Array, tested: Array) -> Array:
    """Average the skewness over voxels of a similar mean value.

    Random signs make the residuals symmetric, so skew needs a correction of its own. One voxel's
    estimate of it is too noisy, and it varies with the distance from a bound such as zero.
    """
    voxels, pooled = np.flatnonzero(tested), np.zeros_like(skewness)
    sets = np.clip(len(voxels) // _MIN_SKEW_VOXELS, 1, _SKEW_SETS)
    for members in np.array_split(voxels[np.argsort(level[voxels])], sets):
        pooled[members] = skewness[members].sum() / max(len(members), 1)
    return pooled
