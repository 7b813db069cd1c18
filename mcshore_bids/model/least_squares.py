"""Normal equations for many small least-squares problems at once.

Signals are (voxels, volumes). Parameters, gradients and matrices have the voxels last, so that
the compiled loops work on a whole vector register of voxels at a time.
"""

from dataclasses import dataclass

import numpy as np

from mcshore_bids.arrays import Array
from mcshore_bids.jit import compiled


class Terms:
    """A design matrix (volumes, size) that all voxels share, with its columns' products.

    Parameters
    ----------
    matrix : (volumes, size)
    """

    def __init__(self, matrix: Array) -> None:
        self.rows = np.ascontiguousarray(matrix.T, np.float32)
        self.size = len(self.rows)
        self.lower = np.tril_indices(self.size)
        self.products = self.rows[self.lower[0]] * self.rows[self.lower[1]]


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
                packed = self.terms.products @ (weighted * other).T
                matrix[i * size + below, j * size + left] = packed
                if j < i:
                    matrix[i * size + left, j * size + below] = packed
        for i, column in enumerate(self.columns):
            earlier = Jacobian(self.terms, self.blocks, self.columns[: i + 1])
            row = first_column + i
            matrix[row, : row + 1] = earlier.project(
                column if weights is None else column * weights
            )
        return matrix


class Cholesky:
    """The factors L·Lᵀ of (size, size, voxels) matrices, which it overwrites.

    `plus` lists entries to add first, as rows, columns and values (entries, voxels).
    """

    def __init__(self, matrix: Array, plus: tuple[Array, Array, Array] | None = None) -> None:
        if plus is not None:
            _add(matrix, *plus)
        _factor(matrix)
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
        _substitute(self.lower, result, True)
        return result


@compiled
def _add(matrix: Array, rows: Array, columns: Array, values: Array) -> None:
    for entry in range(len(rows)):
        i, j = rows[entry], columns[entry]
        if i >= j:
            for v in range(matrix.shape[2]):
                matrix[i, j, v] += values[entry, v]


@compiled
def _factor(matrix: Array) -> None:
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
                # A pivot lost to rounding is replaced by one that holds its parameter still.
                for v in range(count):
                    if not total[v] > 1e-6 * matrix[j, j, v]:
                        total[v] = matrix[j, j, v] + 1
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
