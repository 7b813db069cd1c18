"""The single-compartment methods: one T1 a voxel, times an ADC, a tensor or 3D-SHORE."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from mcshore_bids.arrays import Array
from mcshore_bids.model.acquisition import Acquisition
from mcshore_bids.model.basis import shore_basis, zeta_of
from mcshore_bids.model.estimate import Estimate
from mcshore_bids.model.fit_data import FitData
from mcshore_bids.model.indices import Expansion
from mcshore_bids.model.kernel import recovery, recovery_and_slope
from mcshore_bids.model.methods.paper.blocks import DIFFUSIVITY_RANGE
from mcshore_bids.model.tensor import Tensors, determines_tensor, fit_tensors
from mcshore_bids.model.voxels import Rows

#: Weight of the radial and of the angular penalty of Relax-SHORE: the default of DIPY's SHORE.
_SMOOTHING = 1e-8
#: Each voxel has a design matrix of its own, and this many stay in cache.
_SHORE_CHUNK = 32


@dataclass(frozen=True)
class RelaxedShore:
    """One expansion and one T1 for each voxel.

    Attributes
    ----------
    expansion : Expansion
    t1 : (rows,) ndarray
        In seconds.
    tau : float
        The diffusion time, in seconds.
    efficiency : float
        Of the inversion.
    """

    expansion: Expansion
    t1: Array
    tau: float
    efficiency: float

    def predict(self, acquisition: Acquisition, rows: Rows) -> Array:
        """Return the expansion's signal times the recovery.

        Parameters
        ----------
        acquisition : Acquisition
        rows : slice or ndarray

        Returns
        -------
        (rows, volumes) ndarray
            Signed, in the scan's working units.
        """
        part = self.expansion[rows]
        basis = shore_basis(part.order)
        relaxed = basis.signal(part.coefficients, part.zeta, self.tau, acquisition)
        return np.asarray(relaxed * recovery(acquisition, self.t1[rows], self.efficiency))


def fit_relax_adc(scan: FitData) -> Estimate:
    """Fit PD, T1 and one diffusivity to all volumes.

    Parameters
    ----------
    scan : FitData

    Returns
    -------
    Estimate
        With ``pd``, ``t1`` in seconds and ``md`` in mm²/s.
    """
    return _fit_gaussian(scan, isotropic=True)


def fit_relax_dti(scan: FitData) -> Estimate:
    """Fit PD, T1 and a tensor to all volumes. With too few directions this is Relax-ADC.

    Parameters
    ----------
    scan : FitData

    Returns
    -------
    Estimate
        With ``pd``, ``t1`` in seconds, ``md`` in mm²/s and, given a tensor, ``fa``.
    """
    return _fit_gaussian(scan, isotropic=not determines_tensor(scan.acquisition))


def fit_relax_shore(scan: FitData) -> Estimate:
    """Fit 3D-SHORE coefficients, with T1 and ζ held at what Relax-DTI gives on the low shells.

    Parameters
    ----------
    scan : FitData

    Returns
    -------
    Estimate
        With ``pd``, ``t1`` in seconds, ``zeta`` in 1/mm² and the ``total`` expansion.
    """
    acquisition, efficiency = scan.acquisition, scan.calibration.efficiency
    basis, t1 = shore_basis(scan.radial_order), scan.tensors.t1
    diffusivity = np.clip(scan.tensors.md, *DIFFUSIVITY_RANGE)
    zeta, terms = zeta_of(diffusivity, acquisition.tau), basis.terms(acquisition)
    penalty = _SMOOTHING * np.diag((basis.n**2 + basis.n) ** 2 + (basis.ell**2 + basis.ell) ** 2)

    def solve(rows: slice) -> Array:
        decay = np.exp(-np.outer(diffusivity[rows], acquisition.bvals))
        envelope = decay * recovery(acquisition, t1[rows], efficiency)
        identities = np.tile(np.eye(basis.size), (len(envelope), 1))
        polynomials = basis.to_polynomial(
            identities, zeta[rows].repeat(basis.size), acquisition.tau
        )
        design = (polynomials @ terms.T).reshape(len(envelope), basis.size, -1)
        design *= envelope[:, None]
        correlations = design @ scan.signed(rows)[..., None]
        solution = np.linalg.solve(design @ design.mT + penalty, correlations)
        return solution[..., 0].astype(np.float32)

    coefficients = scan.workers.at_most(_SHORE_CHUNK).gather(solve, len(scan), "Relax-SHORE")
    expansion = Expansion(basis.order, coefficients, zeta)
    return Estimate(
        predictor=RelaxedShore(expansion, t1, acquisition.tau, efficiency),
        parameters={"pd": expansion.amplitude(), "t1": t1, "zeta": zeta},
        total=(expansion,),
        metadata={"Lambda": _SMOOTHING},
    )


def _fit_gaussian(scan: FitData, *, isotropic: bool) -> Estimate:
    acquisition, efficiency = scan.acquisition, scan.calibration.efficiency
    solve = partial(fit_tensors, acquisition, isotropic=isotropic)

    def fit(rows: slice) -> Tensors:
        signed = scan.signed(rows)
        first = solve(signed, scan.tensors.t1[rows], efficiency, steps=3)
        if not scan.calibration.signed:
            # The voxel's own T1 places the null better than the set of curves that was matched.
            signed = np.copysign(signed, recovery_and_slope(acquisition, first.t1, efficiency)[0])
        return solve(signed, first.t1, efficiency, steps=6)

    tensors = scan.workers.gather(fit, len(scan), "Relax-ADC" if isotropic else "Relax-DTI")
    parameters = {"pd": tensors.pd, "t1": tensors.t1, "md": tensors.md}
    if not isotropic:
        parameters["fa"] = tensors.fa
    return Estimate(predictor=tensors, parameters=parameters)
