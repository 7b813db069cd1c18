"""Normal equations for many small least-squares problems at once.

Signals are (voxels, volumes). Parameters, gradients and matrices have the voxels last, so that
the compiled loops work on a whole vector register of voxels at a time.
"""

from dataclasses import dataclass

import numpy as np

from mcshore_bids.arrays import Array
from mcshore_bids.jit import compiled


class Terms:
    """A design matrix that all voxels share, with its columns' products.

    Parameters
    ----------
    matrix : (volumes, size)
    groups : (volumes,), optional
        Labels of the volumes whose rows are equal, or nearly so. JᵀWJ takes each group's mean
        row, which makes it several times cheaper. Gradients stay exact, and so does the optimum.
    """

    def __init__(self, matrix: Array, groups: Array | None = None) -> None:
        self.rows = np.ascontiguousarray(matrix.T, np.float32)
        self.size = len(self.rows)
        self.lower = np.tril_indices(self.size)
        labels = np.arange(len(matrix)) if groups is None else groups
        _, first, group = np.unique(labels, return_index=True, return_inverse=True)
        self._group = first.argsort().argsort()[group].astype(np.uint32)
        sums = np.array([np.bincount(self._group, row) for row in self.rows])
        self.means = (sums / np.bincount(self._group)).astype(np.float32)
        self.products = self.means[self.lower[0]] * self.means[self.lower[1]]

    def grouped(self, one: Array, other: Array) -> Array:
        """Sum the product of two (voxels, volumes) arrays in each group: (groups, voxels)."""
        if self.means.shape == self.rows.shape:
            return np.asarray((one * other).T)
        sums = np.zeros((len(one), self.means.shape[1]), np.float32)
        _add_to_groups(one, other, self._group, sums)
        return sums.T


@dataclass
class Jacobian:
    """Derivatives of each voxel's signal, first for the blocks and then for the columns.

    Attributes
    ----------
    blocks
        Each (voxels, volumes) array multiplies all of `terms`, for ``terms.size`` parameters.
    columns
        Each (voxels, volumes) array is the derivative for one parameter.
    """

    terms: Terms
    blocks: list[Array]
    columns: list[Array]

    def project(self, residual: Array) -> Array:
        """Return Jᵀr, (parameters, voxels).

        Parameters
        ----------
        residual : (voxels, volumes)
        """
        return np.vstack(
            [self.terms.rows @ (block * residual).T for block in self.blocks]
            + [np.vecdot(column, residual) for column in self.columns]
        )

    def apply(self, change: Array) -> Array:
        """Return J·change, (voxels, volumes), for a `change` (parameters, voxels)."""
        split = self.terms.size * len(self.blocks)
        factors = [part.T @ self.terms.rows for part in np.split(change[:split], len(self.blocks))]
        pairs = zip(self.blocks + self.columns, [*factors, *change[split:, :, None]], strict=True)
        return np.asarray(sum(derivative * factor for derivative, factor in pairs))

    def normal(self, weights: Array | None = None) -> Array:
        """Return JᵀWJ, (parameters, parameters, voxels). Only the lower triangle is set.

        Parameters
        ----------
        weights : (voxels, volumes), optional
            The diagonal of W, by default 1.
        """
        size, (below, left) = self.terms.size, self.terms.lower
        first_column = size * len(self.blocks)
        count = first_column + len(self.columns)
        matrix = np.empty((count, count, len(self.blocks[0])), np.float32)
        for i, block in enumerate(self.blocks):
            weighted = block if weights is None else block * weights
            for j, other in enumerate(self.blocks[: i + 1]):
                packed = self.terms.products @ self.terms.grouped(weighted, other)
                matrix[i * size + below, j * size + left] = packed
                if j < i:
                    matrix[i * size + left, j * size + below] = packed
            for row, column in enumerate(self.columns, first_column):
                cross = self.terms.means @ self.terms.grouped(weighted, column)
                matrix[row, i * size : (i + 1) * size] = cross
        for i, column in enumerate(self.columns):
            weighted = column if weights is None else column * weights
            for j, other in enumerate(self.columns[: i + 1]):
                matrix[first_column + i, first_column + j] = np.vecdot(weighted, other)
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
def _add_to_groups(one: Array, other: Array, group: Array, sums: Array) -> None:
    for v in range(len(one)):
        for i in range(len(group)):
            sums[v, group[i]] += one[v, i] * other[v, i]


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
