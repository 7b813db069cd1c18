"""A linear model in every voxel, with family-wise error from the permuted maximum.

The scheme is Freedman and Lane's, as in Nilearn's ``permuted_ols``. That function takes no missing
value: if each of 200 scans lost one voxel in a hundred, an eighth of the brain would be left. It
also passes over the data once for each permutation, where one matrix product serves hundreds.
"""

from functools import partial

import numpy as np

from mcshore_bids.arrays import Array
from mcshore_bids.parallel import Workers

PERMUTATIONS = 5000
#: A voxel is tested if this share of the subjects has a value in it.
LEAST_SHARE = 0.9

_BATCH = 250
#: Scores this close are ties, and a spread this small beside the values is rounding. Both are
#: a little above the precision of float32.
_TIE, _ROUNDING = 1e-5, 1e-6
_SERIAL = Workers()


class PermutationTest:
    """The two-sided test of one contrast.

    Parameters
    ----------
    regressors : (subjects, 1 + k)
        From `Contrast.regressors`: the tested column, then a centred orthonormal nuisance basis.
    seed
        Of the permutations.
    permutations
        How many are drawn.

    Attributes
    ----------
    least_p
        The smallest p that so many subjects can give.
    """

    def __init__(self, regressors: Array, seed: int, permutations: int = PERMUTATIONS) -> None:
        count = len(regressors)
        self._tested, basis = regressors[:, :1], regressors[:, 1:]
        self._nuisance = np.column_stack([basis, np.full(count, count**-0.5)])
        own = self._tested - basis @ (basis.T @ self._tested)
        self._columns = np.column_stack([own / np.linalg.norm(own), basis]).astype(np.float32)

        orders = np.tile(np.arange(count), (permutations + 1, 1))
        orders[1:] = np.random.default_rng(seed).permuted(orders[1:], axis=1)
        # A small study repeats itself: four against four can be labelled in 70 ways.
        kinds = np.unique(self._columns.round(6), axis=0, return_inverse=True)[1].ravel()
        _, first, repeats = np.unique(kinds[orders], axis=0, return_index=True, return_counts=True)
        self._shares = repeats / len(orders)
        self._permuted = np.ascontiguousarray(self._columns.T[:, orders[first]])
        likeness = (self._permuted[0] @ self._columns[:, 0]) ** 2
        self.least_p = float(self._shares[likeness > 1 - _TIE].sum())

    def run(self, data: Array, workers: Workers = _SERIAL) -> dict[str, Array]:
        """Test every voxel of one map.

        Parameters
        ----------
        data : (subjects, voxels)
            NaN is missing.
        workers
            They change no result.

        Returns
        -------
        dict of (voxels,) float32
            ``effect``, in the units of `data`, and ``t``, from the subjects that have a value;
            ``logp``, −log10 of the corrected p. All are NaN where too few have one, or none
            differs from the others.
        """
        effect, t, score = np.full((3, data.shape[1]), np.nan, np.float32)
        counts = np.isfinite(data).sum(axis=0)

        def test(voxels: Array) -> Array:
            effect[voxels], t[voxels], residuals = self._fit(data[:, voxels].astype(float))
            gaps = (~np.isfinite(data[:, voxels])).astype(np.float32)
            scores = partial(_scores, residuals=residuals, gaps=gaps)
            score[voxels] = scores(self._columns.T[:, None])[0]
            starts = range(0, len(self._shares), _BATCH)
            batches = (self._permuted[:, start : start + _BATCH] for start in starts)
            return np.concatenate([scores(batch).max(axis=1) for batch in batches])

        enough = np.flatnonzero(counts >= max(LEAST_SHARE * len(data), len(self._permuted) + 2))
        # Voxels with gaps take longer, so they are kept together.
        maxima = workers.map(test, workers.split(enough[np.argsort(counts[enough], stable=True)]))
        null = np.max([np.zeros_like(self._shares), *maxima], axis=0)
        order = np.argsort(null)
        tail = np.cumsum(self._shares[order][::-1])[::-1]
        p = tail[np.searchsorted(null[order], np.nan_to_num(score) - _TIE).clip(max=len(tail) - 1)]
        logp = np.where(np.isnan(t), np.nan, np.abs(np.log10(p))).astype(np.float32)
        return {"effect": effect, "t": t, "logp": logp}

    def _fit(self, data: Array) -> tuple[Array, Array, Array]:
        """Return the effect, t, and the nuisance model's residuals at unit length, 0 if missing."""
        known, basis = np.isfinite(data), self._nuisance
        data = np.where(known, data, 0)
        grams = np.tensordot(known.T, basis[:, :, None] * basis[:, None], 1)
        # The ridge serves voxels in which all the subjects of some site are missing.
        inverses = np.linalg.inv(grams + 1e-12 * np.eye(basis.shape[1]))
        # By Frisch and Waugh, the effect is the slope between the two sets of residuals.
        y, x = (
            known * (values - basis @ np.einsum("vij,jv->iv", inverses, basis.T @ values))
            for values in (data, known * self._tested)
        )
        yy, xx = np.sum(y * y, axis=0), np.sum(x * x, axis=0)
        varies = yy > _ROUNDING**2 * np.sum(data * data, axis=0)
        xx[~varies | (xx <= _ROUNDING * np.sum(self._tested**2))] = np.nan
        effect = np.sum(x * y, axis=0) / xx
        unexplained = np.maximum(yy - effect**2 * xx, _ROUNDING**2 * yy)
        t = effect * np.sqrt(xx * (known.sum(axis=0) - basis.shape[1] - 1) / unexplained)
        return effect, t, (y / np.sqrt(np.where(np.isnan(t), np.inf, yy))).astype(np.float32)


def _scores(columns: Array, residuals: Array, gaps: Array) -> Array:
    """Return squared partial correlations (orders, voxels), which rank as |t| does.

    `columns` is (1 + k, orders, subjects). `gaps` is 1 where a subject has no value. Each order is
    scaled by the variance of its tested column among the others: without that, gaps in the larger
    group give false positives, and gaps in the smaller one hide an effect.
    """
    products = columns @ residuals
    np.square(products, out=products)
    if len(columns) > 1:
        products[0] /= np.maximum(1 - products[1:].sum(axis=0), _TIE)
    if gaps.any():
        tested, known = columns[0], len(gaps) - gaps.sum(axis=0)
        lost = tested**2 @ gaps + (tested @ (gaps / np.sqrt(known))) ** 2
        products[0] /= np.maximum(1 - lost, _TIE)
    return np.asarray(products[0])
