"""Sparsity-promoting iterative joint NNLS (SPIJN), as the paper uses it.

Voxels are drawn to the atoms that other voxels use, so that a whole scan shares a few.
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from mcshore_bids.arrays import Array
from mcshore_bids.model.methods.paper.nnls import nnls
from mcshore_bids.parallel import Workers

_MOST_PASSES = 20
_TOLERANCE = 1e-4
_WEIGHT_FLOOR = 1e-4


class JointProblem:
    """Signals that share a dictionary, solved by NNLS to begin with.

    A solution is a sparse array (voxels, atoms) that holds for atoms and signals of unit norm.

    Parameters
    ----------
    dictionary : (atoms, samples) ndarray
    signals : (voxels, samples) ndarray
    workers : Workers

    Attributes
    ----------
    start : (voxels, atoms) csr_array
        The solution without a penalty.
    """

    def __init__(self, dictionary: Array, signals: Array, workers: Workers) -> None:
        self._atoms, self._atom_norms = _normalised(dictionary)
        self._signals, self._signal_norms = _normalised(signals)
        self._workers = workers
        gram = self._atoms @ self._atoms.T
        self.start = self._gather(lambda rows: nnls(gram, self._signals[rows] @ self._atoms.T))

    def solve(self, weight: float) -> sparse.csr_array:
        """Reweight until the solution settles: equation 3 with a penalty on the atoms in use.

        Parameters
        ----------
        weight : float
            λ. Each pass uses λ̄ = λ·log₁₀(voxels).

        Returns
        -------
        (voxels, atoms) csr_array
        """
        solution = self.start
        scaled = weight * np.log10(len(self._signals))
        for _ in range(_MOST_PASSES):
            previous, solution = solution, self.reweight(solution, scaled)
            change = np.linalg.norm((solution - previous).data)
            if change <= _TOLERANCE * np.linalg.norm(previous.data):
                break
        return solution

    def reweight(self, solution: sparse.csr_array, weight: float) -> sparse.csr_array:
        """Make one pass.

        With c = √w ⊙ x, ‖D·diag(√w)·x − y‖² + λ̄²(Σx)² is plain NNLS in c, whose Gram matrix
        has gained the outer product of λ̄/√w.

        Parameters
        ----------
        solution : (voxels, atoms) csr_array
            Of the pass before. The norms of its columns are the weights w.
        weight : float
            λ̄.

        Returns
        -------
        (voxels, atoms) csr_array
        """
        usage = np.sqrt(solution.power(2).sum(axis=0))
        used = np.flatnonzero(usage)
        atoms, start = self._atoms[used], solution[:, used]
        price = weight / np.sqrt(usage[used] + _WEIGHT_FLOOR)
        gram = atoms @ atoms.T + np.outer(price, price)
        reduced = self._gather(
            lambda rows: nnls(gram, self._signals[rows] @ atoms.T, start[rows].toarray())
        )
        return _widen(reduced, used, len(self._atoms))

    def amplitudes(self, solution: sparse.csr_array) -> sparse.csr_array:
        """Refit each voxel on its own atoms, which undoes the shrinkage.

        Parameters
        ----------
        solution : (voxels, atoms) csr_array

        Returns
        -------
        (voxels, atoms) csr_array
            For the dictionary and the signals as they were given.
        """
        used = np.unique(solution.indices)
        atoms, start = self._atoms[used], solution[:, used]
        gram = atoms @ atoms.T

        def refit(rows: slice) -> Array:
            support = start[rows].toarray() > 0
            weights = nnls(gram, np.where(support, self._signals[rows] @ atoms.T, -np.inf))
            return np.asarray(weights * self._signal_norms[rows, None] / self._atom_norms[used])

        return _widen(self._gather(refit), used, len(self._atoms))

    def _gather(self, function: Callable[[slice], Array]) -> sparse.csr_array:
        chunks = self._workers.chunks(len(self._signals))
        parts = self._workers.map(lambda rows: to_sparse(function(rows)), chunks, "SPIJN")
        return sparse.vstack(parts, format="csr")


def _normalised(rows: Array) -> tuple[Array, Array]:
    norms = np.linalg.norm(np.asarray(rows, float), axis=1)
    return rows / np.where(norms > 0, norms, 1)[:, None], norms


def to_sparse(dense: Array) -> sparse.csr_array:
    """Keep the positive entries of a matrix, several times faster than SciPy converts one.

    Parameters
    ----------
    dense : (rows, columns) ndarray

    Returns
    -------
    (rows, columns) csr_array
    """
    places = np.flatnonzero(dense > 0)
    starts = np.searchsorted(places, np.arange(len(dense) + 1) * dense.shape[1]).astype(np.int32)
    columns = (places % dense.shape[1]).astype(np.int32)
    return sparse.csr_array((dense.ravel()[places], columns, starts), dense.shape)


def _widen(reduced: sparse.csr_array, columns: Array, width: int) -> sparse.csr_array:
    parts = (reduced.data, columns[reduced.indices], reduced.indptr)
    return sparse.csr_array(parts, (reduced.shape[0], width))
