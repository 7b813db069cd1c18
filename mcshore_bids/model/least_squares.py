"""Normal equations for many small least-squares problems at once.

The compiled loops work on a whole vector register of voxels at a time, so voxels are neighbours in
memory. Parameters, gradients and matrices have the voxels last. Signals are (voxels, volumes), and
are copied unless they are in Fortran order.
"""

from collections.abc import Sequence

import numpy as np

from mcshore_bids.arrays import Array
from mcshore_bids.jit import compiled

#: In smaller chunks of voxels, threads wait for each other at the GIL; larger ones leave the cache.
#: It fills whole vector registers, and is no power of two, whose rows would share cache sets.
CHUNK_SIZE = 992


def lanes(signals: Array | Sequence[Array]) -> Array:
    """Turn (..., voxels, volumes) into contiguous float32 (..., volumes, voxels)."""
    return np.ascontiguousarray(np.asarray(signals).mT, np.float32)


class Terms:
    """A design matrix that all voxels share, with its columns' products.

    Parameters
    ----------
    matrix : (volumes, size)
    groups : (volumes,), optional
        Labels of the volumes whose rows are equal, or nearly so. JᵀWJ takes each group's mean
        row, which makes it several times cheaper. Gradients stay exact, and so does the optimum.

    Attributes
    ----------
    distinct : (rows, size)
    row : (volumes,)
        The matrix is ``distinct[row]``, since a protocol repeats its gradients.
    """

    def __init__(self, matrix: Array, groups: Array | None = None) -> None:
        first, self.row = _in_order(matrix.astype(np.float32))
        self.distinct, self.size = matrix[first].astype(np.float32), matrix.shape[1]
        self.lower = np.tril_indices(self.size)
        self.group = self.row if groups is None else _in_order(groups)[1]
        sums = np.array([np.bincount(self.group, column) for column in matrix.T])
        self.means = (sums / np.bincount(self.group)).astype(np.float32)
        self.products = self.means[self.lower[0]] * self.means[self.lower[1]]


def _in_order(rows: Array) -> tuple[Array, Array]:
    """Return where each distinct row first appears, and each row's place among those."""
    _, first, place = np.unique(rows, axis=0, return_index=True, return_inverse=True)
    return np.sort(first), first.argsort().argsort()[place.ravel()]


class Jacobian:
    """Derivatives of each voxel's signal, first for the blocks and then for the columns.

    Parameters
    ----------
    terms
    blocks : (n, voxels, volumes)
        Each multiplies all of `terms`, for ``terms.size`` parameters.
    columns : (m, voxels, volumes)
        Each is the derivative for one parameter.
    """

    def __init__(
        self, terms: Terms, blocks: Array | Sequence[Array], columns: Array | Sequence[Array]
    ) -> None:
        self.terms, self.blocks = terms, lanes(blocks).mT
        self.columns = lanes(columns).mT if len(columns) else self.blocks[:0]

    def __setitem__(self, voxels: Array, other: "Jacobian") -> None:
        self.blocks[:, voxels], self.columns[:, voxels] = other.blocks, other.columns

    def extended(self, *columns: Array) -> "Jacobian":
        """Return these derivatives, followed by more columns (voxels, volumes)."""
        joined = np.empty((len(self.columns) + len(columns), *self.blocks.mT.shape[1:]), "f4").mT
        return Jacobian(self.terms, self.blocks, np.stack([*self.columns, *columns], out=joined))

    def project(self, residual: Array) -> Array:
        """Return Jᵀr, (parameters, voxels), for a `residual` (voxels, volumes)."""
        terms, blocks, voxels = self.terms, self.blocks.mT, len(residual)
        by_row = np.zeros((len(blocks), len(terms.distinct), voxels), np.float32)
        totals = np.zeros((len(self.columns), voxels), np.float32)
        _sum_residuals(blocks, self.columns.mT, lanes(residual), terms.row, by_row, totals)
        return np.concatenate([*(terms.distinct.T @ by_row), totals])

    def apply(self, change: Array) -> Array:
        """Return J·change, (voxels, volumes), for a `change` (parameters, voxels)."""
        terms, split = self.terms, self.terms.size * len(self.blocks)
        shapes = terms.distinct @ change[:split].reshape(len(self.blocks), terms.size, -1)
        factors = [*shapes[:, terms.row], *change[split:]]
        pairs = zip([*self.blocks, *self.columns], factors, strict=True)
        return np.transpose(sum(derivative.T * factor for derivative, factor in pairs))

    def normal(self, weights: Array | None = None) -> Array:
        """Return JᵀWJ, (parameters, parameters, voxels). Only the lower triangle is set.

        Parameters
        ----------
        weights : (voxels, volumes), optional
            The diagonal of W, by default 1.
        """
        terms, blocks, columns = self.terms, self.blocks.mT, self.columns.mT
        size, (below, left), voxels = terms.size, terms.lower, blocks.shape[-1]
        split, shape = size * len(blocks), (terms.means.shape[1], voxels)
        matrix = np.empty((split + len(columns), split + len(columns), voxels), np.float32)
        square, cross = (np.zeros((len(blocks), len(x), *shape), "f4") for x in (blocks, columns))
        corner = np.zeros((len(columns), len(columns), voxels), np.float32)
        weights = np.ones_like(blocks[0]) if weights is None else lanes(weights)
        _sum_pairs(blocks, columns, weights, terms.group, square, cross, corner)
        for i in range(len(blocks)):
            for j in range(i + 1):
                packed = terms.products @ square[i, j]
                matrix[i * size + below, j * size + left] = packed
                if j < i:
                    matrix[i * size + left, j * size + below] = packed
            np.matmul(terms.means, cross[i], out=matrix[split:, i * size : (i + 1) * size])
        matrix[split:, split:] = corner
        return matrix


class Cholesky:
    """The factors L·Lᵀ of (size, size, voxels) matrices, which it overwrites.

    `plus` lists entries to add first, as rows, columns and values (entries, voxels).

    Attributes
    ----------
    lower : (size, size, voxels)
    lost : (voxels,)
        True where a pivot was lost to rounding. Its parameter is then held still.
    """

    def __init__(self, matrix: Array, plus: tuple[Array, Array, Array] | None = None) -> None:
        if plus is not None:
            _add(matrix, *plus)
        self.lost = np.zeros(matrix.shape[2], bool)
        _factor(matrix, self.lost)
        self.lower = matrix

    def whiten(self, vectors: Array) -> Array:
        """Return L⁻¹v, whose squared length is vᵀ(LLᵀ)⁻¹v.

        Parameters
        ----------
        vectors : (size, voxels)

        Returns
        -------
        (size, voxels)
        """
        result = np.array(vectors, np.float32, order="C")
        _substitute(self.lower, result, False)
        return result

    def colour(self, vectors: Array) -> Array:
        """Return L⁻ᵀv, which turns white noise (size, voxels) into that of covariance (LLᵀ)⁻¹."""
        result = np.array(vectors, np.float32, order="C")
        _substitute(self.lower, result, True)
        return result

    def solve(self, vectors: Array, *, lowest: Array | None = None) -> Array:
        """Return the x that minimises ½xᵀLLᵀx − vᵀx, with its last entry at least `lowest`.

        Parameters
        ----------
        vectors : (size, voxels)
        lowest : (voxels,), optional

        Returns
        -------
        (size, voxels)
        """
        result = self.whiten(vectors)
        if lowest is not None:
            # Back-substitution finds the last entry first, and the others follow from it.
            last = len(result) - 1
            np.maximum(result[last], lowest * self.lower[last, last], out=result[last])
        return self.colour(result)


@compiled
def _sum_pairs(
    blocks: Array,
    columns: Array,
    weights: Array,
    group: Array,
    square: Array,
    cross: Array,
    corner: Array,
) -> None:
    """Add up the weighted products of all pairs, by group of volumes where one is a block."""
    count = weights.shape[1]
    weighted = np.empty(count, np.float32)
    for i, g in enumerate(group):
        for a in range(len(blocks)):
            for v in range(count):
                weighted[v] = weights[i, v] * blocks[a, i, v]
            for b in range(a + 1):
                for v in range(count):
                    square[a, b, g, v] += weighted[v] * blocks[b, i, v]
            for b in range(len(columns)):
                for v in range(count):
                    cross[a, b, g, v] += weighted[v] * columns[b, i, v]
        for a in range(len(columns)):
            for b in range(a + 1):
                for v in range(count):
                    corner[a, b, v] += weights[i, v] * columns[a, i, v] * columns[b, i, v]


@compiled
def _sum_residuals(
    blocks: Array, columns: Array, residual: Array, row: Array, by_row: Array, totals: Array
) -> None:
    for i, place in enumerate(row):
        for a in range(len(blocks)):
            for v in range(residual.shape[1]):
                by_row[a, place, v] += blocks[a, i, v] * residual[i, v]
        for a in range(len(columns)):
            for v in range(residual.shape[1]):
                totals[a, v] += columns[a, i, v] * residual[i, v]


@compiled
def _add(matrix: Array, rows: Array, columns: Array, values: Array) -> None:
    for entry in range(len(rows)):
        i, j = rows[entry], columns[entry]
        if i >= j:
            for v in range(matrix.shape[2]):
                matrix[i, j, v] += values[entry, v]


@compiled
def _factor(matrix: Array, lost: Array) -> None:
    size, _, count = matrix.shape
    total, inverse = np.empty(count, np.float32), np.empty(count, np.float32)
    for j in range(size):
        for i in range(j, size):
            for v in range(count):
                total[v] = matrix[i, j, v]
            for k in range(j):
                for v in range(count):
                    total[v] -= matrix[i, k, v] * matrix[j, k, v]
            if i == j:
                for v in range(count):
                    if not total[v] > 1e-6 * matrix[j, j, v]:
                        total[v], lost[v] = matrix[j, j, v] + 1, True
                    inverse[v] = 1 / np.sqrt(total[v])
            for v in range(count):
                matrix[i, j, v] = total[v] * inverse[v]


@compiled
def _substitute(lower: Array, vectors: Array, transposed: bool) -> None:
    size, count = vectors.shape
    total = np.empty(count, np.float32)
    for step in range(size):
        i = size - 1 - step if transposed else step
        for v in range(count):
            total[v] = vectors[i, v]
        for done in range(step):
            k = size - 1 - done if transposed else done
            row, column = max(i, k), min(i, k)
            for v in range(count):
                total[v] -= lower[row, column, v] * vectors[k, v]
        for v in range(count):
            vectors[i, v] = total[v] / lower[i, i, v]
