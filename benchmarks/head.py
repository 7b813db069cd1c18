"""A head that owes nothing to the estimator's prior, and what a scanner does to its signal.

Partial volumes are those of MNI152. White matter is Watson-dispersed sticks and zeppelins and
holds no free water. Grey matter is neurites, somas and the space between them. Every property
varies across the head. Diffusivities are in µm²/ms and times in seconds.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.polynomial import legendre

from mcshore_bids import Acquisition
from mcshore_bids.arrays import Array
from mcshore_bids.simulate.anatomy import fibre_systems, tissue_maps

#: The signal of pure white matter, pure grey matter and CSF at the shortest echo.
DENSITY = np.array([85.0, 100.0, 125.0])
#: The signal to which a signal-to-noise ratio refers.
LEVEL = 100.0
EFFICIENCY = 0.93
_CSF_T1, _CSF_T2, _CSF_DIFFUSIVITY = 4.2, 1.5, 3.0
#: Each property's range in white matter, then in grey matter.
_RANGES = {
    "sticks": ((0.45, 0.7), (0.2, 0.4)),
    "somas": ((0.0, 0.0), (0.1, 0.3)),
    "axial": ((1.9, 2.5), (1.7, 2.3)),
    "outer_axial": ((1.4, 2.0), (1.0, 1.3)),
    "outer_radial": ((0.45, 0.8), (0.9, 1.1)),
    "kappa": ((4.0, 16.0), (0.0, 1.5)),
    "t1": ((0.78, 0.95), (1.25, 1.5)),
    "t2": ((0.06, 0.08), (0.075, 0.095)),
}
_SOMA_DIFFUSIVITY = 0.4
#: In white and grey matter: the share of blood, and the bound pool over the free one.
_BLOOD, _BOUND_POOL = (0.015, 0.04), (0.15, 0.07)
_BLOOD_T1, _BLOOD_DIFFUSIVITY = 1.65, 10.0
#: The bound pool's rates of exchange and of recovery, in 1/s, and what an inversion leaves of it.
_EXCHANGE, _BOUND_RATE, _BOUND_LEFT = 12.0, 2.0, 0.3
_DEGREE = 20


@dataclass(frozen=True)
class Effects:
    """What is added to the ideal scan. Each is off by default.

    Attributes
    ----------
    uneven_noise
        Noise is 2.5 times higher in the centre than at the edge.
    coils
        The number of channels whose squares are summed.
    dropouts
        3% of the weighted slices fall to between 10 and 60%.
    spikes
        One sample in 500 is raised by 30 to 300% of `LEVEL`.
    blood, transfer
        Tissue holds blood, and exchanges magnetisation with a bound pool.
    uneven_inversion
        The efficiency varies by ±0.05 across the head.
    drift
        The signal falls by 6% over the scan.
    """

    uneven_noise: bool = False
    coils: int = 1
    dropouts: bool = False
    spikes: bool = False
    blood: bool = False
    transfer: bool = False
    uneven_inversion: bool = False
    drift: bool = False


IDEAL = Effects()


@dataclass(frozen=True)
class Head:
    """The voxels of `mask`, one row each.

    Attributes
    ----------
    mask : (x, y, z)
    affine : (4, 4)
    points : (voxels, 3)
        In MNI space, in mm.
    amounts : (voxels, 3)
        The signal of white matter, grey matter and free water.
    tissue
        Each property of `_RANGES`, (voxels, 2), for white and grey matter.
    """

    mask: Array
    affine: Array
    points: Array
    amounts: Array
    tissue: dict[str, Array]

    @property
    def fw_fraction(self) -> Array:
        """Free water's share of the signal."""
        return self.amounts[:, 2] / self.amounts.sum(axis=1)

    @property
    def white(self) -> Array:
        """True in nearly pure white matter."""
        return self.amounts[:, 0] > 0.9 * self.amounts.sum(axis=1)

    @property
    def grey(self) -> Array:
        """True in nearly pure grey matter."""
        return self.amounts[:, 1] > 0.8 * self.amounts.sum(axis=1)

    def msd(self, tau: float) -> Array:
        """Return the tissue's mean squared displacement, in mm²."""
        trace = sum(share * (along + 2 * across) for share, along, across in self._pools())
        return 2e-3 * tau * np.average(trace, axis=1, weights=self.amounts[:, :2] + 1e-9)

    def near(self, centre: tuple[float, float, float], diameter: float) -> Array:
        """Return True within a ball, in mm."""
        return np.linalg.norm(self.points - centre, axis=1) <= diameter / 2

    def changed(self, where: Array, *, water: float = 0.0, **factors: float) -> "Head":
        """Turn the share `water` of some voxels' tissue into free water, and scale properties."""
        amounts, tissue = self.amounts.copy(), {k: v.copy() for k, v in self.tissue.items()}
        amounts[where, 2] += water * amounts[where, :2].sum(axis=1)
        amounts[where, :2] *= 1 - water
        for name, factor in factors.items():
            tissue[name][where] *= factor
        return replace(self, amounts=amounts, tissue=tissue)

    def signal(self, acquisition: Acquisition, effects: Effects = IDEAL) -> Array:
        """Return the signed signal (voxels, volumes), before the scanner's faults and noise."""
        b, echoes = acquisition.bvals / 1000, acquisition.echo_times
        delay = 0 * b if echoes is None else echoes - echoes.min()
        tilt = 0.05 * effects.uneven_inversion * self.points[:, 1:2] / 85
        efficiency = EFFICIENCY + np.clip(tilt, -0.05, 0.05)
        fluid = _recovery(acquisition, _CSF_T1, efficiency)
        signal = self.amounts[:, 2:] * fluid * np.exp(-b * _CSF_DIFFUSIVITY - delay / _CSF_T2)
        for kind, attenuation in enumerate(self._attenuations(acquisition)):
            t1, t2 = (self.tissue[name][:, kind, None] for name in ("t1", "t2"))
            bound = _BOUND_POOL[kind] * effects.transfer
            tissue = attenuation * _recovery(acquisition, t1, efficiency, bound)
            if effects.blood:
                blood = _recovery(acquisition, _BLOOD_T1, efficiency)
                tissue += _BLOOD[kind] * (blood * np.exp(-b * _BLOOD_DIFFUSIVITY) - tissue)
            signal += self.amounts[:, kind, None] * tissue * np.exp(-delay / t2)
        return signal.astype(np.float32)

    def noise_level(self, snr: float, effects: Effects = IDEAL) -> Array:
        """Return σ in each channel, (voxels,). Its mean is `LEVEL` over `snr`."""
        radius = np.linalg.norm((self.points - (0, -18, 15)) / (68, 86, 70), axis=1)
        level = 1 + 1.5 * effects.uneven_noise * np.cos(np.pi / 2 * np.minimum(radius, 1)) ** 2
        return LEVEL / snr * level / level.mean()

    def dropouts(self, acquisition: Acquisition, seed: int = 0) -> Array:
        """Return the gain of each slice in each volume, (slices, volumes)."""
        rng, shape = np.random.default_rng([seed, 1]), (self.mask.shape[2], len(acquisition))
        hit = (rng.random(shape) < 0.03) & ~acquisition.b0_mask
        return np.where(hit, rng.uniform(0.1, 0.6, shape), 1)

    def scan(
        self, acquisition: Acquisition, snr: float = 30, effects: Effects = IDEAL, seed: int = 0
    ) -> Array:
        """Return magnitudes (x, y, z, volumes). One seed gives the same noise under any effects."""
        signal, rng = self.signal(acquisition, effects), np.random.default_rng(seed)
        if effects.drift:
            signal *= np.linspace(1.03, 0.97, len(acquisition))
        if effects.dropouts:
            signal *= self.dropouts(acquisition, seed)[np.nonzero(self.mask)[2]]
        sigma = self.noise_level(snr, effects).astype(np.float32)[:, None]
        power = np.square(signal + sigma * rng.standard_normal(signal.shape, np.float32))
        for _ in range(2 * effects.coils - 1):
            power += np.square(sigma * rng.standard_normal(signal.shape, np.float32))
        measured = np.sqrt(power)
        if effects.spikes:
            hit = rng.random(signal.shape) < 0.002
            measured[hit] += LEVEL * rng.uniform(0.3, 3, hit.sum())
        return self.on_grid(measured)

    def on_grid(self, values: Array) -> Array:
        """Place (voxels, ...) on the grid, with zeros around."""
        grid = np.zeros(self.mask.shape + values.shape[1:], values.dtype)
        grid[self.mask] = values
        return grid

    def _pools(self) -> list[tuple[Array, Array, Array]]:
        """Each pool's share and its axial and radial diffusivity, all (voxels, 2)."""
        own = self.tissue
        soma = np.full_like(own["somas"], _SOMA_DIFFUSIVITY)
        return [
            (own["sticks"], own["axial"], 0 * soma),
            (own["somas"], soma, soma),
            (1 - own["sticks"] - own["somas"], own["outer_axial"], own["outer_radial"]),
        ]

    def _attenuations(self, acquisition: Acquisition) -> Array:
        """Convolve the pools with each bundle's Watson density, (2, voxels, volumes)."""
        nodes, weights = legendre.leggauss(2 * _DEGREE)
        series = legendre.legvander(nodes, _DEGREE)[:, ::2] * weights[:, None]
        b, shell = np.unique(acquisition.bvals / 1000, return_inverse=True)
        response = 0
        for share, along, across in self._pools():
            diffusivity = across[..., None] + (along - across)[..., None] * nodes**2
            decay = np.exp(-b[:, None, None, None] * diffusivity) @ series
            response = response + share[..., None] * decay
        density = np.exp(self.tissue["kappa"][..., None] * (nodes**2 - 1)) @ series
        response = response * density / density[..., :1] * (np.arange(0, _DEGREE + 1, 2) + 0.5)
        axes, shares = fibre_systems(self.points.T)
        shares = shares**2 / np.sum(shares**2, axis=0)
        result = np.empty((2, len(self.points), len(acquisition)))
        for place, coefficients in enumerate(response):
            vectors, volumes = np.unique(
                acquisition.bvecs[shell == place], axis=0, return_inverse=True
            )
            waves = sum(
                share[:, None, None] * legendre.legvander(axis.T @ vectors.T, _DEGREE)[..., ::2]
                for axis, share in zip(axes, shares, strict=True)
            )
            result[..., shell == place] = (waves @ coefficients.mT).transpose(2, 0, 1)[..., volumes]
        return result


def make_head(
    voxel_size: float = 2.5, heights: tuple[float, float] = (18, 28), *, seed: int = 0
) -> Head:
    """Return the axial slices between two MNI heights, in mm. `seed` draws the tissue."""
    corner = np.array([-80, -112, heights[0]])
    shape = (np.array([80, 80, heights[1]]) - corner) // voxel_size
    points = corner + voxel_size * np.moveaxis(np.indices(shape.astype(int)), 0, -1)
    amounts = amounts_at(points.reshape(-1, 3), voxel_size).reshape(points.shape)
    mask = np.sum(amounts / DENSITY, axis=-1) > 0.9
    points, rng = points[mask], np.random.default_rng(seed)
    tissue = {}
    for name, ranges in _RANGES.items():
        waves = np.sin(points @ rng.normal(0, 1 / 12, (3, 8)) + rng.uniform(0, 7, 8)).sum(axis=1)
        place = np.clip(0.5 + waves / 9 + rng.normal(0, 0.1, len(points)), 0, 1)[:, None]
        low, high = np.transpose(ranges)
        tissue[name] = low + place * (high - low)
    affine = np.diag([*[voxel_size] * 3, 1.0])
    affine[:3, 3] = corner
    return Head(mask, affine, points, amounts[mask], tissue)


def amounts_at(points: Array, voxel_size: float) -> Array:
    """Return the signal (n, 3) of white matter, grey matter and free water at points (n, 3)."""
    shares = tissue_maps(voxel_size, False).at(points.T)[:3].T
    shares[shares[:, 0] > 0.9, 2] = 0
    return shares * DENSITY


def _recovery(
    acquisition: Acquisition, t1: Array | float, efficiency: Array, bound: float = 0.0
) -> Array:
    """Follow the free and the bound pool from one readout, through the inversion, to the next.

    `t1` is that of the slow mode, which is what a scan measures.
    """
    inversion, repetition = acquisition.recovery_times, acquisition.repetition_times
    if inversion is None:
        return np.ones(len(acquisition))
    slow, outward = 1 / t1, bound * _EXCHANGE
    # The bound pool's deficit over the free pool's, in the slow mode and in the fast one.
    in_slow = _EXCHANGE / (_EXCHANGE + _BOUND_RATE - slow)
    fast = _EXCHANGE + _BOUND_RATE + outward * in_slow

    def relax(free: Array, held: Array, time: Array) -> tuple[Array, Array]:
        quick = (in_slow * free - held) / (in_slow * outward + _EXCHANGE / in_slow)
        lasting = (free - quick * outward) * np.exp(-slow * time)
        quick = quick * np.exp(-fast * time)
        return lasting + quick * outward, lasting * in_slow - quick * _EXCHANGE / in_slow

    free, held = relax(1.0, 0.0, repetition - inversion)
    held = np.where(acquisition.inverted, 1 - _BOUND_LEFT * (1 - held), held)
    free, _ = relax(1 + efficiency * (1 - free), held, inversion)
    return 1 - free
