"""Voxels of known composition for judging the estimators. Each differs from the others."""

from dataclasses import dataclass, replace

import numpy as np

from mcshore_bids import Acquisition
from mcshore_bids.arrays import Array
from mcshore_bids.model.kernel import FW_DIFFUSIVITY, recovery
from mcshore_bids.simulate.signals import add_rician_noise, watson_attenuation, zeppelin_attenuation

KINDS = ("single fibre", "crossing", "grey matter", "white/grey", "CSF")
#: White matter, grey matter and free water, in seconds.
T1_AT_3T = (0.85, 1.4, 4.0)
T1_OF_THE_PAPER = (1.0, 1.0, 2.0)
T2STAR = (0.05, 0.06, 0.5)
PD = 100.0
#: Dispersed fibres are half sticks and half zeppelins, with this κ and these diffusivities.
_KAPPA, _AXIAL, _RADIAL = 10, 1.7e-3, (0, 0.6e-3)


@dataclass(frozen=True)
class Phantom:
    """A grid (3·kinds, 3, n) of voxels. Tissue is two fibres and grey matter, in that order.

    Each 3³ block holds one kind of tissue with similar fibres and free water, as the block methods
    assume. Arrays end in an axis of the three pools where they differ by pool.
    """

    kind: Array
    fw_fraction: Array
    share: Array
    axes: Array
    axial: Array
    radial: Array
    t1: Array
    fw_t1: float
    sticks: bool = False

    def with_sticks(self) -> "Phantom":
        """Return the same voxels with Watson-dispersed sticks and zeppelins for fibres."""
        axial, radial = self.axial.copy(), self.radial.copy()
        axial[..., :2], radial[..., :2] = _AXIAL, np.mean(_RADIAL)
        return replace(self, axial=axial, radial=radial, sticks=True)

    @property
    def tissue_t1(self) -> Array:
        """The geometric mean over the pools."""
        return np.exp(np.vecdot(self.share, np.log(self.t1)))

    def rtop(self, tau: float) -> Array:
        """Return the tissue's return-to-origin probability. That of sticks is infinite."""
        if self.sticks:
            return np.full(self.kind.shape, np.nan)
        return np.vecdot(self.share, (4 * np.pi * tau) ** -1.5 / (self.radial * self.axial**0.5))

    def msd(self, tau: float) -> Array:
        """Return the tissue's mean squared displacement."""
        return np.vecdot(self.share, 2 * tau * (self.axial + 2 * self.radial))

    def signal(
        self,
        acquisition: Acquisition,
        efficiency: float,
        *,
        fw_diffusivity: float = FW_DIFFUSIVITY,
        t1_spread: float = 0.0,
    ) -> Array:
        """Return the signed signal. The keywords break the estimators' assumptions.

        `t1_spread` is the standard deviation of log T1 within each pool.
        """
        pools = zeppelin_attenuation(acquisition, self.axes, self.axial, self.radial)
        if self.sticks:
            fibres = self.axes[..., :2, :]
            halves = [watson_attenuation(acquisition, fibres, _KAPPA, _AXIAL, r) for r in _RADIAL]
            pools[..., :2, :] = np.mean(halves, axis=0)
        nodes, weights = np.polynomial.hermite_e.hermegauss(5 if t1_spread else 1)
        pools *= sum(
            weight * recovery(acquisition, self.t1 * np.exp(t1_spread * node), efficiency)
            for node, weight in zip(nodes, weights / weights.sum(), strict=True)
        )
        times = acquisition.echo_times
        delay = np.zeros(len(acquisition)) if times is None else times - times.min()
        white, grey, water = np.exp(-delay / np.array(T2STAR)[:, None])
        tissue = np.sum(self.share[..., None] * pools * [white, white, grey], axis=-2)
        fluid = recovery(acquisition, self.fw_t1, efficiency) * water
        fluid *= np.exp(-acquisition.bvals * fw_diffusivity)
        return PD * (tissue + self.fw_fraction[..., None] * (fluid - tissue))


def make_phantom(
    blocks: int, t1: tuple[float, float, float] = T1_AT_3T, *, csf: bool = True, seed: int = 0
) -> Phantom:
    """Return `blocks` blocks of 27 voxels of each kind, with 0 to 60% free water in tissue."""
    rng = np.random.default_rng(seed)
    coarse = (len(KINDS) - (not csf), 1, blocks)

    def spread(values: Array) -> Array:
        return values.repeat(3, 0).repeat(3, 1).repeat(3, 2)

    def around(low: float, high: float, *pools: int) -> Array:
        centre = spread(rng.uniform(low, high, coarse + pools))
        return np.clip(centre + 0.1 * (high - low) * rng.normal(size=centre.shape), low, high)

    kind = spread(np.indices(coarse)[0])
    levels = spread(np.broadcast_to(np.linspace(0, 0.6, blocks), coarse))
    fw_fraction = np.where(kind == 4, 1, np.clip(levels + rng.normal(0, 0.03, kind.shape), 0, 0.6))
    mix, zero = around(0.3, 0.7), np.zeros(kind.shape)
    first = np.choose(kind, [1, mix, 0, mix, 0])
    second = np.where(kind == 1, 1 - mix, zero)

    def unit(vectors: Array) -> Array:
        return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)

    axis, other = (unit(spread(rng.normal(size=(*coarse, 3)))) for _ in range(2))
    axis = unit(axis + 0.05 * rng.normal(size=axis.shape))
    angle = np.radians(around(50, 90))[..., None]
    crossing = np.cos(angle) * axis + np.sin(angle) * unit(np.cross(axis, other))
    grey = around(0.7e-3, 0.9e-3, 1)
    return Phantom(
        kind,
        fw_fraction,
        np.stack([first, second, 1 - first - second], axis=-1),
        np.stack([axis, crossing, axis], axis=-2),
        np.concatenate([around(1.4e-3, 1.9e-3, 2), grey], axis=-1),
        np.concatenate([around(0.25e-3, 0.5e-3, 2), grey], axis=-1),
        np.array(t1)[[0, 0, 1]] * around(0.92, 1.08, 1),
        t1[2],
    )


def measure(signal: Array, snr: float = 30, seed: int = 1) -> Array:
    """Return magnitudes with noise of PD / `snr` in each channel."""
    return add_rician_noise(signal, PD / snr, seed)
