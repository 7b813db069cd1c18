"""MC-SHORE(s), (l) and (wl): a sparse fit of the compartments that the b = 0 spectrum found.

The three are one estimator. ``l`` shares a dictionary within each block of voxels, ``wl`` adds the
fused penalty, and ``s`` has blocks of one voxel.
"""

import logging
from dataclasses import dataclass
from typing import Any

import numpy as np

from mcshore_bids.arrays import Array
from mcshore_bids.model.acquisition import Acquisition
from mcshore_bids.model.basis import shore_basis, zeta_of
from mcshore_bids.model.estimate import Estimate
from mcshore_bids.model.fit_data import FitData
from mcshore_bids.model.flags import Flag
from mcshore_bids.model.indices import Expansion
from mcshore_bids.model.kernel import recovery
from mcshore_bids.model.methods.paper.admm import ADMM
from mcshore_bids.model.methods.paper.blocks import BlockGroup, group_blocks, tile
from mcshore_bids.model.methods.paper.spectrum import Spectrum
from mcshore_bids.model.methods.paper.validation import CrossValidation
from mcshore_bids.model.voxels import Rows

_logger = logging.getLogger(__name__)

#: For each edge of block, how many blocks the cross-validation of a sample draws.
_SAMPLE_BLOCKS = {1: 128, 3: 12, 5: 6}


@dataclass(frozen=True)
class SparseCompartments:
    """The 3D-SHORE coefficients of each voxel's own compartments.

    Attributes
    ----------
    order : int
        The radial order.
    tau : float
        The diffusion time, in seconds.
    efficiency : float
        Of the inversion.
    t1 : (k,) ndarray
        In seconds.
    slots : (rows, k) ndarray
        The row of `coefficients` for each voxel and compartment, or −1 where it has none.
    coefficients : (slots, basis size) ndarray
    zeta : (rows,) ndarray
        The scale, in 1/mm².
    """

    order: int
    tau: float
    efficiency: float
    t1: Array
    slots: Array
    coefficients: Array
    zeta: Array

    def predict(self, acquisition: Acquisition, rows: Rows) -> Array:
        """Return the signal Df.

        Parameters
        ----------
        acquisition : Acquisition
        rows : slice or ndarray

        Returns
        -------
        (rows, volumes) ndarray
            Signed, in the scan's working units.
        """
        basis, slots, zeta = shore_basis(self.order), self.slots[rows], self.zeta[rows]
        terms = basis.terms(acquisition).T
        signal = np.zeros((len(slots), len(acquisition)))
        relaxation = recovery(acquisition, self.t1, self.efficiency)
        for slot, relaxed in zip(slots.T, relaxation, strict=True):
            has = slot >= 0
            polynomial = basis.to_polynomial(self.coefficients[slot[has]], zeta[has], self.tau)
            signal[has] += polynomial @ (terms * relaxed)
        return np.asarray(signal * np.exp(-np.outer(zeta_of(zeta, self.tau), acquisition.bvals)))

    def expansion(self, longest_t1: float = np.inf) -> Expansion:
        """Add up compartments: all for IEW+FW, or those of short T1 for IEW.

        Parameters
        ----------
        longest_t1 : float
            The longest T1 that counts, in seconds.

        Returns
        -------
        Expansion
        """
        total = np.zeros((len(self.slots), self.coefficients.shape[1]), np.float32)
        for slot in self.slots.T[self.t1 <= longest_t1]:
            total[slot >= 0] += self.coefficients[slot[slot >= 0]]
        return Expansion(self.order, total, self.zeta)


def fit_paper(scan: FitData, spectrum: Spectrum, method: str) -> Estimate:
    """Fit ``s``, ``l`` or ``wl``. Without diffusion weighting the spectrum is the whole model.

    Parameters
    ----------
    scan : FitData
    spectrum : Spectrum
        Of the same rows, from `find_spectrum`.
    method : {"s", "l", "wl"}

    Returns
    -------
    Estimate
    """
    parameters = spectrum.maps(scan.options.fw_threshold)
    metadata: dict[str, Any] = {"SpectrumLambda": spectrum.weight}
    if not len(scan.acquisition.shells):
        return Estimate(
            predictor=spectrum, parameters=parameters, t1_grid=spectrum.grid, metadata=metadata
        )
    fitter = _Fitter(scan, spectrum, method)
    compartments, converged, lambdas = fitter.fit()
    return Estimate(
        predictor=compartments,
        parameters=parameters | {"zeta": compartments.zeta},
        total=(compartments.expansion(),),
        iew=(compartments.expansion(scan.options.fw_threshold),),
        flags=np.where(converged, 0, Flag.NOT_CONVERGED).astype(np.uint8),
        t1_grid=spectrum.grid,
        metadata=metadata | fitter.metadata(lambdas),
    )


def reduced_dictionary(
    acquisition: Acquisition, order: int, zeta: float, t1: Array, efficiency: float
) -> Array:
    """Return [Ψ_1, …, Ψ_k], the dictionary of some compartments (equations 12 and 14).

    Each Ψ (equation 9) holds the atoms R(TI | T1)·φ_nlm (equation 8) of one T1. The whole grid of
    T1 values would give the full dictionary (equation 10), which no method needs.

    Parameters
    ----------
    acquisition : Acquisition
    order : int
        The radial order.
    zeta : float
        The scale, in 1/mm².
    t1 : (k,) ndarray
        In seconds.
    efficiency : float
        Of the inversion.

    Returns
    -------
    (volumes, k · basis size) ndarray
    """
    relaxation = recovery(acquisition, t1, efficiency).T
    diffusion = shore_basis(order).matrix(acquisition, zeta)
    return np.asarray(relaxation[:, :, None] * diffusion[:, None]).reshape(len(acquisition), -1)


class _Fitter:
    """One method on one scan."""

    def __init__(self, scan: FitData, spectrum: Spectrum, method: str) -> None:
        self._scan, self._spectrum, self._method = scan, spectrum, method
        options = scan.options
        self._edge = 1 if method == "s" else options.block_size
        self._blocks = tile(scan.voxels.layout, self._edge)
        self._fused = method == "wl" and self._edge > 1 and options.lambda2 != 0
        self._validation = CrossValidation(
            len(scan.acquisition),
            lambda1=options.lambda1,
            lambda2=options.lambda2 if self._fused else 0.0,
            seed=options.random_seed,
        )
        self._scope = options.cv_scope if len(self._validation.candidates) > 1 else None

    def fit(self) -> tuple[SparseCompartments, Array, Array]:
        """Return the coefficients, whether each voxel converged, and its (λ₁, λ₂)."""
        scan, groups = self._scan, self._groups(self._blocks)
        result = self._allocate(groups)
        converged, lambdas = np.empty(len(scan), bool), np.empty((len(scan), 2))
        shared = self._lambdas_of_sample() if self._scope == "sample" else None

        def fit_group(group: BlockGroup) -> None:
            dictionary, signals = self._problem(group)
            chosen = self._lambdas_of_blocks(dictionary, signals) if shared is None else shared
            chosen = np.broadcast_to(chosen, (len(signals), 2))
            coefficients, settled = ADMM(dictionary).solve(signals, chosen, fused=self._fused)
            rows = group.rows[group.present]
            slots = result.slots[rows][:, group.compartments].ravel()
            result.coefficients[slots] = coefficients[group.present].reshape(len(slots), -1)
            converged[rows] = settled[group.present]
            lambdas[rows] = chosen[group.present.nonzero()[0]]

        scan.workers.map(fit_group, groups, f"MC-SHORE({self._method})")
        return result, converged, lambdas

    def metadata(self, lambdas: Array) -> dict[str, Any]:
        """Describe the fit for the sidecars. Where λ varies, its median stands for it."""
        lambda1, lambda2 = np.median(lambdas, axis=0).round(12).tolist()
        entries = {
            "Lambda1": lambda1,
            "Lambda2": lambda2 if self._method == "wl" else None,
            "BlockSize": self._edge if self._method != "s" else None,
            "CrossValidation": self._scope,
        }
        return {key: value for key, value in entries.items() if value is not None}

    def _groups(self, blocks: Array) -> list[BlockGroup]:
        support = self._spectrum.amplitudes > 0
        # Nothing narrows the choice for a voxel whose b = 0 signal resembles no atom.
        support[~support.any(axis=1)] = True
        return group_blocks(blocks, support, self._scan.tensors.md, self._scan.workers.chunk_size)

    def _allocate(self, groups: list[BlockGroup]) -> SparseCompartments:
        order, tau = self._scan.radial_order, self._scan.acquisition.tau
        used, zeta = np.zeros(self._spectrum.amplitudes.shape, bool), np.empty(len(self._scan))
        for group in groups:
            rows = group.rows[group.present]
            used[rows[:, None], group.compartments] = True
            zeta[rows] = zeta_of(group.diffusivity, tau)
        slots = np.where(used, used.cumsum().reshape(used.shape) - 1, -1)
        coefficients = np.empty((used.sum(), shore_basis(order).size), np.float32)
        t1, efficiency = self._spectrum.t1, self._spectrum.efficiency
        return SparseCompartments(order, tau, efficiency, t1, slots, coefficients, zeta)

    def _problem(self, group: BlockGroup) -> tuple[Array, Array]:
        """Return a group's dictionary, and its signals (blocks, V, volumes) padded with zeros."""
        acquisition = self._scan.acquisition
        signals = np.zeros((*group.rows.shape, len(acquisition)), np.float32)
        signals[group.present] = self._scan.signed(group.rows[group.present])
        zeta = float(zeta_of(group.diffusivity, acquisition.tau))
        t1, efficiency = self._spectrum.t1[group.compartments], self._spectrum.efficiency
        order = self._scan.radial_order
        return reduced_dictionary(acquisition, order, zeta, t1, efficiency), signals

    def _lambdas_of_blocks(self, dictionary: Array, signals: Array) -> Array:
        if self._scope is None:
            return self._validation.candidates
        errors = self._validation.errors(dictionary, signals, fused=self._fused)
        return self._validation.choose(errors)

    def _lambdas_of_sample(self) -> Array:
        """Pool each fold's errors over a sample of blocks, and choose once for the scan."""
        drawn = np.isin(self._blocks, self._scan.sample(_SAMPLE_BLOCKS[self._edge])).any(axis=1)
        errors = self._scan.workers.map(
            lambda group: self._validation.errors(*self._problem(group), fused=self._fused),
            self._groups(self._blocks[drawn]),
            "Cross-validation",
        )
        lambda1, lambda2 = chosen = self._validation.choose(np.concatenate(errors).sum(axis=0))
        fused = f" and λ₂ = {lambda2:.3g}" if self._fused else ""
        _logger.info(f"MC-SHORE({self._method}) uses λ₁ = {lambda1:.3g}{fused}, cross-validated.")
        return chosen
