"""A brain-shaped phantom with the relaxation times of 3 T, and its ground truth."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import ndimage
from scipy.spatial.transform import Rotation

from mcshore_bids.arrays import Array
from mcshore_bids.imaging.series import Grid, Series
from mcshore_bids.model.acquisition import Acquisition
from mcshore_bids.model.kernel import recovery
from mcshore_bids.parallel import Workers
from mcshore_bids.simulate.anatomy import TissueMaps, fibre_systems, tissue_maps
from mcshore_bids.simulate.artefacts import Artefacts
from mcshore_bids.simulate.lesions import Lesion, ball
from mcshore_bids.simulate.signals import add_complex_noise
from mcshore_bids.simulate.tissues import (
    CSF,
    GM,
    HEALTHY,
    LESION,
    REFERENCE_SIGNAL,
    SCALP,
    WM,
    Contents,
    Tissue,
)

EFFICIENCY = 0.95

_FIELD_OF_VIEW = np.array([192.5, 230, 140])
_MNI_CENTRE = np.array([0, -18, 12], np.float32)
#: The MNI152 brain is larger than most. This gives MUDI's 108,000 voxels at 2.5 mm.
_MNI_SCALE = 1.035
#: Volumes written at a time: one cache line of each voxel.
_BATCH = 16
_SERIAL = Workers()


@dataclass(frozen=True)
class Effect:
    """A ball, in MNI mm, in which free water takes the place of a share of the tissue.

    By default it covers the genu of the corpus callosum.

    Attributes
    ----------
    centre, radius
        In MNI mm.
    free_water
        The share of the tissue that is replaced.
    """

    centre: tuple[float, float, float] = (0.0, 25.0, 7.0)
    radius: float = 12.0
    free_water: float = 0.15

    def __str__(self) -> str:
        centre = ", ".join(f"{value:g}" for value in self.centre)
        return (
            f"Free water replaces {self.free_water:.0%} of the tissue within {self.radius:g} mm "
            f"of MNI ({centre})"
        )

    def coverage(self, points: Array) -> Array:
        """Return 1 for MNI points (3, n) inside and 0 outside, with an edge of 2 mm."""
        return ball(points, self.centre, self.radius)


@dataclass(frozen=True)
class Brain:
    """One head in a scanner. Made by `make_brain`.

    Attributes
    ----------
    t1 : (4,)
        Of white matter, grey matter, CSF and scalp, in seconds.
    """

    grid: Grid
    t1: Array
    effect: Effect | None
    _maps: TissueMaps
    _linear: Array
    _shift: Array
    _waves: Array
    lesion: Lesion | None = None

    @cached_property
    def mask(self) -> Array:
        """True where at least half of the voxel is brain or CSF."""
        brain = np.delete(self._at_rest.fractions, SCALP, axis=0).sum(axis=0)
        return np.asarray(brain > 0.5).reshape(self.grid.shape)

    def to_mni(self, points: Array) -> Array:
        """Return the MNI coordinates of points (n, 3) of the head at rest in the scanner."""
        return self._to_mni(np.asarray(points).T).T

    def signal(
        self,
        acquisition: Acquisition,
        *,
        motion: Array | None = None,
        artefacts: Artefacts | None = None,
        efficiency: float = EFFICIENCY,
        workers: Workers = _SERIAL,
    ) -> Array:
        """Return the signed signal without noise, (x, y, z, volumes) in float32.

        `motion` (volumes, 4, 4) takes the head at rest to its pose in each volume. The anatomy
        is sampled anew at each pose, so no image is ever interpolated.

        Parameters
        ----------
        acquisition
            The weighting of each volume.
        motion : (volumes, 4, 4), optional
            The head's poses, in scanner coordinates.
        artefacts
            Distortion, eddy currents and shading.
        efficiency
            Of the inversion, from 0 to 1.
        workers
            The threads to use.

        Returns
        -------
        (x, y, z, volumes)
        """
        weights, at_rest = self._weights(acquisition, efficiency), self._at_rest
        if artefacts and motion is None:
            motion = np.tile(np.eye(4), (len(acquisition), 1, 1))
        reach = slice(None) if motion is None or artefacts else self._within_reach(motion)
        points = np.ascontiguousarray(self._points[:, reach])
        signal = np.zeros((self.mask.size, len(acquisition)), np.float32)

        def image(volume: int) -> Array:
            contents, b, bvec = at_rest, float(acquisition.bvals[volume]), acquisition.bvecs[volume]
            if motion is None:
                return contents.signal(weights[:, volume], b, bvec)
            pose, sources, gains = motion[volume], points, np.ones(1, np.float32)
            if artefacts:
                sources, gains = artefacts.sources(self.grid, points, pose, np.sqrt(b) * bvec)
            back = np.linalg.inv(pose).astype(np.float32)
            contents = self._contents(back[:3, :3] @ sources + back[:3, 3:])
            return np.asarray(gains * contents.signal(weights[:, volume], b, back[:3, :3] @ bvec))

        def fill(volumes: slice) -> None:
            images = [image(volume) for volume in range(volumes.start, volumes.stop)]
            signal[reach, volumes] = np.transpose(images)

        workers.map(fill, workers.at_most(_BATCH).chunks(len(acquisition)), "Simulating")
        return signal.reshape(*self.grid.shape, -1)

    def scan(
        self,
        acquisition: Acquisition,
        *,
        snr: float = 30.0,
        motion: Array | None = None,
        artefacts: Artefacts | None = None,
        efficiency: float = EFFICIENCY,
        phase: bool = False,
        seed: int = 0,
        workers: Workers = _SERIAL,
    ) -> Series:
        """Return magnitudes of `signal` with noise of ``REFERENCE_SIGNAL / snr`` in each channel.

        With `phase` the series has phase images too, smooth and different in every volume.

        Parameters
        ----------
        acquisition
            The weighting of each volume.
        snr
            Of relaxed grey matter at b = 0 and the shortest echo.
        motion, artefacts, efficiency, workers
            As for `signal`.
        phase
            Whether to keep the phase.
        seed
            Of the noise.

        Returns
        -------
        Series
        """
        rng = np.random.default_rng(seed)
        data = self.signal(
            acquisition, motion=motion, artefacts=artefacts, efficiency=efficiency, workers=workers
        )
        angles = np.empty_like(data) if phase else None
        ramps = rng.normal(0, 0.02, (3, len(acquisition))).astype(np.float32)
        offsets = rng.uniform(-np.pi, np.pi, len(acquisition)).astype(np.float32)
        for x, points in enumerate(self._points.T.reshape(*self.grid.shape, 3)):
            noisy = add_complex_noise(data[x], REFERENCE_SIGNAL / snr, rng)
            data[x] = np.abs(noisy)
            if angles is not None:
                angles[x] = np.angle(noisy * np.exp(1j * (points @ ramps + offsets)))
        return Series(data, self.grid, acquisition, phase=angles)

    def truth(self, acquisition: Acquisition) -> dict[str, Array]:
        """Return maps of the head at rest, 0 outside the mask and NaN where there is no tissue.

        ``wm``, ``gm`` and ``csf`` are shares of the volume, ``fwf`` is the share of free water in
        the signal ``pd`` of the shortest echo. ``t1``, ``t2star``, ``fa``, ``md``, ``msd``,
        ``rtop`` and ``direction`` (x, y, z, 3) describe the tissue alone. ``effect`` marks the
        planted region, and ``lesion`` is the lesion's share of the volume, where the head has them.

        Parameters
        ----------
        acquisition
            For its diffusion time.

        Returns
        -------
        dict of (x, y, z)
            Times in s, diffusivities in mm²/s, ``msd`` in mm² and ``rtop`` in mm⁻³.
        """
        inside = self._points[:, self.mask.ravel()]
        contents = self._contents(inside)
        signals = contents.fractions * self._of_tissues("amplitude")[:, None].astype(np.float32)
        free_water = signals[CSF].copy()
        signals[[CSF, SCALP]] = 0
        tissue = signals.sum(axis=0)
        weights = signals / np.maximum(tissue, 1e-9)
        of_tissue = {name: self._of_tissues(name) @ weights for name in ("t1", "t2star")}
        of_tissue |= contents.diffusion_truth(weights, acquisition.tau)
        for values in of_tissue.values():
            values[tissue < 1e-3 * REFERENCE_SIGNAL] = np.nan
        maps = dict(zip(("wm", "gm", "csf"), contents.fractions, strict=False)) | of_tissue
        maps |= {"pd": tissue + free_water, "fwf": free_water / (tissue + free_water)}
        if self.lesion is not None:
            maps["lesion"] = contents.fractions[LESION] / (1 - self.lesion.free_water)
        if self.effect is not None:
            maps["effect"] = self.effect.coverage(self._to_mni(inside))
        return {name: self._on_grid(values) for name, values in maps.items()}

    @cached_property
    def _points(self) -> Array:
        indices = np.indices(self.grid.shape).reshape(3, -1)
        affine = self.grid.affine
        return np.asarray(affine[:3, :3] @ indices + affine[:3, 3:], np.float32)

    @cached_property
    def _tissues(self) -> tuple[Tissue, ...]:
        own = (replace(tissue, t1=t1) for tissue, t1 in zip(HEALTHY, self.t1, strict=True))
        return (*own, self.lesion.tissue) if self.lesion else tuple(own)

    def _of_tissues(self, name: str) -> Array:
        return np.array([getattr(tissue, name) for tissue in self._tissues], float)

    @cached_property
    def _at_rest(self) -> Contents:
        return self._contents(self._points)

    def _to_mni(self, points: Array) -> Array:
        amplitude, offset, wave_vectors = (
            self._waves[:, :1],
            self._waves[:, 1:2],
            self._waves[:, 2:],
        )
        warp = amplitude * np.sin(wave_vectors @ points + offset)
        return np.asarray(self._linear @ points + self._shift[:, None] + warp)

    def _contents(self, points: Array) -> Contents:
        mni = self._to_mni(points)
        shares = self._maps.at(mni)
        if self.effect is not None:
            lost = shares[:2] * (self.effect.free_water * self.effect.coverage(mni))
            shares[:2] -= lost
            shares[2] += lost.sum(axis=0)
        if (lesion := self.lesion) is not None:
            lost = shares[:2] * ball(mni, lesion.centre, lesion.radius)
            shares[:2] -= lost
            shares[CSF] += lesion.free_water * lost.sum(axis=0)
            shares = np.vstack([shares, (1 - lesion.free_water) * lost.sum(axis=0)])
        white = np.flatnonzero(shares[WM] > 1e-3)
        directions, fibre_shares = fibre_systems(mni.take(white, axis=1))
        # Into the head's frame. Fibres also fan out as they near the cortex.
        turn = Rotation.from_matrix(self._linear).as_matrix().astype(np.float32)
        depth = shares[WM, white] / (shares[WM, white] + shares[GM, white])
        fibres = turn.T @ directions, fibre_shares * (0.5 + 0.5 * depth)
        return Contents(self._tissues, shares, white, *fibres)

    def _weights(self, acquisition: Acquisition, efficiency: float) -> Array:
        """Return each tissue's signal (tissues, volumes) before diffusion weighting."""
        amplitude, t1, t2star = map(self._of_tissues, ("amplitude", "t1", "t2star"))
        weights = amplitude[:, None] * recovery(acquisition, t1, efficiency)
        if acquisition.echo_times is not None:
            weights *= np.exp(-(acquisition.echo_times - acquisition.echoes[0]) / t2star[:, None])
        return np.asarray(weights)

    def _within_reach(self, motion: Array) -> Array:
        """Return the flat indices of the voxels that the moving head can enter."""
        head = self._at_rest.fractions.any(axis=0)
        radius = np.linalg.norm(self._points[:, head], axis=0).max()
        change = motion[:, :3] - np.eye(4)[:3]
        travel = np.linalg.norm(change[..., 3], axis=1)
        travel += radius * np.linalg.norm(change[..., :3], ord=2, axis=(1, 2))
        distance = ndimage.distance_transform_edt(~head.reshape(self.grid.shape))
        return np.flatnonzero(distance <= travel.max() / self.grid.affine[0, 0] + 1)

    def _on_grid(self, values: Array) -> Array:
        image = np.zeros(self.grid.shape + values.shape[1:], np.float32)
        image[self.mask] = values
        return image


def make_brain(
    voxel_size: float = 2.5,
    *,
    shape: tuple[int, int, int] | None = None,
    scalp: bool = False,
    subject_seed: int | None = None,
    effect: Effect | None = None,
    lesion: Lesion | None = None,
) -> Brain:
    """Place a brain in an RAS grid whose centre is the scanner's origin.

    Parameters
    ----------
    voxel_size
        In mm. At 2.5 the grid is (77, 92, 56) with about 108,000 brain voxels, as in MUDI.
    shape
        Another size of grid about the same centre.
    subject_seed
        Gives the head its own size, pose, shape and tissue T1s. Without it, it is the template.
    scalp, effect, lesion
        What the head has besides a healthy brain.

    Returns
    -------
    Brain
    """
    x, y, z = shape or (int(size) for size in np.rint(_FIELD_OF_VIEW / voxel_size))
    affine = np.diag([voxel_size, voxel_size, voxel_size, 1.0])
    affine[:3, 3] = -voxel_size * (np.array([x, y, z]) - 1) / 2

    rng = np.random.default_rng(subject_seed or 0)
    spread = float(subject_seed is not None)
    turn = Rotation.from_rotvec(spread * rng.normal(0, 2.5, 3), degrees=True).as_matrix()
    linear: Array = turn * _MNI_SCALE * (1 + spread * rng.normal(0, 0.02, 3))
    shift: Array = _MNI_CENTRE + spread * rng.normal(0, 1.5, 3)
    # One plane wave of displacement along each axis: amplitude, offset and wave vector.
    waves: Array = np.column_stack(
        [np.full(3, 1.5 * spread), rng.uniform(0, 2 * np.pi, 3), rng.normal(0, 0.03, (3, 3))]
    )
    t1 = np.array([tissue.t1 for tissue in HEALTHY]) * (
        1 + spread * rng.normal(0, 0.02, 4) * [1, 1, 0, 0]
    )
    linear, shift, waves = (values.astype(np.float32) for values in (linear, shift, waves))
    maps, grid = tissue_maps(voxel_size, scalp), Grid((x, y, z), affine)
    return Brain(grid, t1, effect, maps, linear, shift, waves, lesion)
