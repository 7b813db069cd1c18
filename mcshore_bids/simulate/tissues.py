"""The tissues of the simulated brain, with their signal and their true diffusion indices."""

from dataclasses import dataclass

import numpy as np
from dipy.reconst.dti import fractional_anisotropy

from mcshore_bids.arrays import Array
from mcshore_bids.model.kernel import FW_DIFFUSIVITY

#: The signal that SNR refers to: grey matter, fully relaxed, at b = 0 and the shortest echo.
REFERENCE_SIGNAL = 100.0
#: The classes of a head, in the order of its arrays. A healthy head has the first four.
WM, GM, CSF, SCALP, LESION = range(5)


@dataclass(frozen=True)
class Tissue:
    """One class of tissue. Times are in seconds, as at 3 T.

    Attributes
    ----------
    amplitude
        Its relaxed signal at b = 0 and the shortest echo.
    t1, t2star
        Its relaxation times.
    pools
        Its isotropic Gaussian pools, as (fraction of the signal, diffusivity in mm²/s).
    """

    amplitude: float
    t1: float
    t2star: float
    pools: tuple[tuple[float, float], ...]


HEALTHY = (
    Tissue(80, 0.85, 0.055, ((0.5, 0.35e-3), (0.5, 1.2e-3))),
    Tissue(REFERENCE_SIGNAL, 1.4, 0.065, ((0.6, 0.55e-3), (0.4, 1.25e-3))),
    Tissue(150, 4.0, 0.5, ((1.0, FW_DIFFUSIVITY),)),
    Tissue(50, 0.4, 0.05, ((0.3, 0.1e-3), (0.7, 1.5e-3))),
)
#: The water within and between axons, as (fraction, axial diffusivity, radial diffusivity).
_FIBRE_POOLS = ((0.55, 1.8e-3, 0.08e-3), (0.45, 1.4e-3, 0.65e-3))


@dataclass(frozen=True)
class Contents:
    """What some voxels hold.

    Attributes
    ----------
    tissues
        The head's classes.
    fractions : (classes, voxels)
        Of each voxel's volume.
    white : (n,)
        The indices of the voxels with white matter.
    directions : (systems, 3, n)
        Of their fibres.
    fibre_fractions : (systems, n)
        The fraction of their white matter that each fibre system takes. The rest is isotropic.
    """

    tissues: tuple[Tissue, ...]
    fractions: Array
    white: Array
    directions: Array
    fibre_fractions: Array

    def signal(self, weights: Array, b: float, bvec: Array) -> Array:
        """Return one volume's signal (voxels,), given each class's signal at b = 0."""
        pools = (tissue.pools for tissue in self.tissues)
        isotropic = np.array([sum(part * np.exp(-b * d) for part, d in own) for own in pools])
        signal = (weights * isotropic).astype(np.float32) @ self.fractions
        alignment = (bvec.astype(np.float32) @ self.directions) ** 2
        fibres = sum(
            part * np.exp(-b * (radial + (axial - radial) * alignment))
            for part, axial, radial in _FIBRE_POOLS
        )
        excess = (self.fibre_fractions * (fibres - float(isotropic[WM]))).sum(axis=0)
        signal[self.white] += float(weights[WM]) * self.fractions[WM, self.white] * excess
        return np.asarray(signal)

    def diffusion_truth(self, weights: Array, tau: float) -> dict[str, Array]:
        """Sum the Gaussian pools, given each class's fraction of the signal (classes, voxels)."""
        white, in_fibres = self.white, self.fibre_fractions * weights[WM, self.white]
        isotropic = weights.astype(float)
        isotropic[WM, white] -= in_fibres.sum(axis=0)
        tensors, rtop = np.zeros((weights.shape[1], 3, 3)), np.zeros(weights.shape[1])
        for amount, tissue in zip(isotropic, self.tissues, strict=True):
            for part, diffusivity in tissue.pools:
                tensors += np.multiply.outer(part * amount, diffusivity * np.eye(3))
                rtop += part * amount / diffusivity**1.5
        dyads = np.einsum("fn,fin,fjn->nij", in_fibres, self.directions, self.directions)
        spheres = np.multiply.outer(in_fibres.sum(axis=0), np.eye(3))
        for part, axial, radial in _FIBRE_POOLS:
            tensors[white] += part * (radial * spheres + (axial - radial) * dyads)
            rtop[white] += part * in_fibres.sum(axis=0) / (radial * np.sqrt(axial))
        eigenvalues, eigenvectors = np.linalg.eigh(tensors)
        return {
            "fa": fractional_anisotropy(eigenvalues),
            "md": eigenvalues.mean(axis=1),
            "msd": 2 * tau * eigenvalues.sum(axis=1),
            "rtop": rtop / (4 * np.pi * tau) ** 1.5,
            "direction": eigenvectors[..., -1],
        }
