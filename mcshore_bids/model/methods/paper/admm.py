"""The ADMM solver of MC-SHORE(s), (l) and (wl), for many voxels that share a dictionary.

For each block of V voxels, with signals S (V, volumes) and coefficients F (V, atoms), minimise

    ½‖S − FDᵀ‖² + λ₁‖F‖₁ + λ₂‖WF‖₁.

The iterates are those of the paper's equation 20 with over-relaxation, in a cheaper form:

- The F-update is a Sylvester equation, F·DᵀD + αF + βWᵀW·F = R. In the eigenvectors Q of DᵀD and
  U of WᵀW it is a division, so no Kronecker product is formed and Q serves every λ and block.
- The split variables (g, h) and their multipliers (y, z) are the soft-thresholded and the clipped
  part of one array, the ``state``, whose rows for h and z follow those for g and y.
"""

from dataclasses import dataclass

import numpy as np

from mcshore_bids.arrays import Array

MOST_ITERATIONS = 5000
#: Stop when the residuals can account for no more than this share of the objective.
_TOLERANCE = 2e-4
_CHECK_EVERY = 10
_RELAXATION = 1.8
#: Voxels iterated together: enough for fast matrix products, few enough to stay in cache.
_BATCH = 384
#: The penalty parameters follow λ down to here, since they must stay positive.
_LEAST_LAMBDA = 1e-4


def fusion_matrices(signals: Array) -> Array:
    """Return the weighting matrix W of each block (equation 17).

    Row i compares voxel i with the mean of the others, weighted by the cosine between their
    signals. Opposed signals get no weight, and a voxel with no similar neighbour has a zero row.

    Parameters
    ----------
    signals : (blocks, V, volumes) ndarray

    Returns
    -------
    (blocks, V, V) ndarray
        Each row sums to zero.
    """
    norms = np.linalg.norm(signals, axis=2, keepdims=True)
    unit = signals / np.where(norms > 0, norms, 1).astype(float)
    identity = np.eye(signals.shape[1])
    similarity = np.maximum(unit @ unit.mT, 0) * (1 - identity)
    total = similarity.sum(axis=2, keepdims=True)
    return np.asarray((identity * total - similarity) / np.where(total > 0, total, 1))


class ADMM:
    """The solver for one dictionary, which it factorises once.

    Parameters
    ----------
    dictionary : (volumes, atoms) ndarray
    """

    def __init__(self, dictionary: Array) -> None:
        eigenvalues, vectors = np.linalg.eigh(dictionary.T @ dictionary)
        self._eigenvalues = np.maximum(eigenvalues, 0)
        self._rotated = dictionary @ vectors
        self._vectors = vectors.astype(np.float32)

    def solve(self, signals: Array, lambdas: Array, *, fused: bool) -> tuple[Array, Array]:
        """Minimise the objective of ``s``, ``l`` or ``wl`` (equations 13, 15 and 16).

        A block's result does not depend on the other blocks.

        Parameters
        ----------
        signals : (blocks, V, volumes) ndarray
            Signed, and scaled so that PD is near 100. Rows of zeros pad the blocks.
        lambdas : (blocks, 2) ndarray
            λ₁ and λ₂.
        fused : bool
            Whether the term with λ₂ counts.

        Returns
        -------
        coefficients : (blocks, V, atoms) ndarray of float32
        converged : (blocks, V) ndarray of bool
        """
        shape = signals.shape[:2]
        if not fused:
            signals = signals.reshape(-1, 1, signals.shape[2])
            lambdas = np.repeat(lambdas, shape[1], axis=0)
        coefficients = np.empty((*signals.shape[:2], len(self._vectors)), np.float32)
        converged = np.empty(signals.shape[:2], bool)
        step = max(1, _BATCH // signals.shape[1])
        for start in range(0, len(signals), step):
            part = slice(start, start + step)
            batch = self._batch(signals[part].astype(float), lambdas[part], fused)
            self._iterate(batch, coefficients[part], converged[part])
        return coefficients.reshape(*shape, -1), converged.reshape(shape)

    def _batch(self, signals: Array, lambdas: Array, fused: bool) -> "_Batch":
        """Split the variables (equation 18) and diagonalise the Lagrangian (equation 19)."""
        blocks, size, volumes = signals.shape
        penalties = _penalty_parameters(lambdas, self._eigenvalues)
        projected = (signals.reshape(-1, volumes) @ self._rotated).reshape(blocks, size, -1)
        # What least squares leaves: with the penalties, it gives the size of the objective.
        energy = np.square(signals).sum(axis=(1, 2))
        explained = projected**2 / (self._eigenvalues + 1e-9 * self._eigenvalues[-1])
        misfit = np.maximum(energy - explained.sum(axis=(1, 2)), 1e-6 * energy) / 2

        divisor = self._eigenvalues + penalties[:, :1, None]
        terms = slice(2 if fused else 1)
        weights = np.repeat(lambdas[:, terms], size, axis=1)[..., None]
        rho = np.repeat(penalties[:, terms], size, axis=1)[..., None]
        lift = np.ones((blocks, 1, 1))
        if fused:
            fusion = fusion_matrices(signals)
            mu, vectors = np.linalg.eigh(fusion.mT @ fusion)
            divisor = divisor + penalties[:, 1:, None] * np.maximum(mu, 0)[..., None]
            projected = vectors.mT @ projected
            lift = np.concatenate([vectors, fusion @ vectors], axis=1)
        gain = (1 if fused else rho) / divisor
        arrays = (projected / divisor, gain, lift, (lift * rho).mT, weights / rho, rho, misfit)
        state = np.zeros((blocks, lift.shape[1], len(self._vectors)), np.float32)
        single = (np.ascontiguousarray(values, np.float32) for values in arrays)
        return _Batch(np.arange(blocks), state, *single)

    def _iterate(self, batch: "_Batch", coefficients: Array, converged: Array) -> None:
        """Run equation 20 until every block is done, writing each one's result as it finishes."""
        size = coefficients.shape[1]
        for iteration in range(1, MOST_ITERATIONS + 1):
            # Equations 20d and 20e, then the soft threshold of equations 20b and 20c.
            multiplier = np.maximum(np.minimum(batch.state, batch.threshold), -batch.threshold)
            split = batch.state - multiplier
            residual = self._update(batch, split - multiplier)
            residual -= split
            batch.state += _RELAXATION * residual
            if iteration % _CHECK_EVERY and iteration < MOST_ITERATIONS:
                continue
            settled = batch.settled(split, residual)
            done = settled | (iteration == MOST_ITERATIONS)
            if done.any():
                # g has exact zeros, but with a fused term F is nearer the optimum.
                best = split[done, :size] + (residual[done, :size] if batch.fused else 0)
                coefficients[batch.blocks[done]] = best
                converged[batch.blocks[done]] = settled[done, None]
                if done.all():
                    return
                batch = batch[~done]

    def _update(self, batch: "_Batch", target: Array) -> Array:
        """Return F (equation 20a), with WF below it, given g − y with h − z below it."""
        if batch.fused:
            target = batch.lower @ target
        rotated = _product(target, self._vectors)
        rotated *= batch.gain
        rotated += batch.offset
        update = _product(rotated, self._vectors.T)
        return np.asarray(batch.lift @ update) if batch.fused else update


@dataclass
class _Batch:
    """The blocks that are still being iterated, one on each array's first axis.

    ``lift`` is U with WU below it, and ``lower`` its transpose weighted by ``rho``, which holds
    α or β for each row of the state. In the eigenvectors, F = gain·target + offset.
    """

    blocks: Array
    state: Array
    offset: Array
    gain: Array
    lift: Array
    lower: Array
    threshold: Array
    rho: Array
    misfit: Array

    def __getitem__(self, keep: Array) -> "_Batch":
        return _Batch(*(values[keep] for values in vars(self).values()))

    @property
    def fused(self) -> bool:
        return bool(self.state.shape[1] > self.offset.shape[1])

    def settled(self, split: Array, residual: Array) -> Array:
        """Weigh the primal residual by λ and the dual one by the coefficients, as a gap does.

        This takes the place of the residuals and tolerances of equations 21 and 22.
        """
        size = np.abs(split)
        gap = np.vecdot(np.abs(residual), self.threshold + size)
        penalty = self.threshold[..., 0] * size.sum(axis=2)
        excess = np.vecdot(gap - _TOLERANCE * penalty, self.rho[..., 0])
        return np.asarray(excess <= _TOLERANCE * self.misfit)


def _penalty_parameters(lambdas: Array, eigenvalues: Array) -> Array:
    """Return α and β (blocks, 2). They set the speed only, and suit signals with PD ≈ 100.

    The rule is empirical. Close T1 values leave many directions to the penalty alone, and
    progress along those is slow unless α is smaller.
    """
    lambda1, lambda2 = np.maximum(lambdas, _LEAST_LAMBDA).T
    atom_energy = eigenvalues.mean()
    determined = np.mean(eigenvalues > 0.01 * atom_energy)
    alpha = 0.11 * determined**2 * (atom_energy * lambda1) ** (2 / 3)
    return np.column_stack([alpha, 0.2 * determined * np.sqrt(atom_energy) * lambda2])


def _product(stack: Array, matrix: Array) -> Array:
    # One large product: NumPy would make a small one for each block.
    return np.asarray(stack.reshape(-1, stack.shape[2]) @ matrix).reshape(stack.shape)
