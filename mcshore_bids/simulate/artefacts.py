"""What an echo-planar readout and a receive coil do to an image."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mcshore_bids.arrays import Array
from mcshore_bids.imaging.correction.warps import PhaseEncoding
from mcshore_bids.imaging.series import Grid

#: The shift by a field of 1 Hz, in mm: a readout of 50 ms with voxels of 2.5 mm.
_MM_PER_HZ = 0.125
#: Peaks of the field as x, y, z and width in mm, and Hz: over the sinuses, over both ear canals,
#: and what the shim leaves.
_PEAKS = np.array(
    [
        [0, 45, -28, 17, 90],
        [52, -5, -38, 14, -55],
        [-52, -5, -38, 14, -55],
        [10, -70, 10, 45, -14],
        [-20, 10, 60, 50, 10],
    ],
    np.float32,
)
#: Eddy currents are polynomials of position in units of this length, in mm.
_REACH = 80.0
#: Standard deviations of their constant, linear and quadratic terms at b = 1000 s/mm², in mm.
_EDDY = (0.6, 0.5, 0.15)


@dataclass(frozen=True)
class Artefacts:
    """The faults of one simulated scan. Positions are in mm from the scanner's centre.

    Attributes
    ----------
    direction
        BIDS's ``PhaseEncodingDirection``.
    distortion
        Whether a field that moves with the head shifts the image, by up to about 11 mm.
    eddy
        Whether each gradient shifts, shears and bends it, by about 2 mm at b = 3000 s/mm².
    shading
        Whether the signal falls to a third from the top and back of the head to its base.
    seed
        Of the eddy currents and of the field's peaks.
    """

    direction: str = "j-"
    distortion: bool = False
    eddy: bool = False
    shading: bool = False
    seed: int = 0

    def encoding(self, grid: Grid) -> PhaseEncoding:
        """Return the phase encoding on a grid of cubic voxels."""
        return PhaseEncoding(self.direction, float(_MM_PER_HZ / grid.affine[0, 0]))

    def reversed(self) -> "Artefacts":
        """Return those of the same head and scanner with the opposite phase encoding."""
        return replace(self, direction=self.direction[0] + "-" * (len(self.direction) == 1))

    def field_map(self, grid: Grid) -> Array:
        """Return the field (x, y, z) in Hz on the head at rest."""
        points = grid.affine[:3, :3] @ np.indices(grid.shape).reshape(3, -1) + grid.affine[:3, 3:]
        return self.field(points).reshape(grid.shape)

    def field(self, points: Array) -> Array:
        """Return the field (n,) in Hz at points (3, n) of the head at rest."""
        total = np.zeros(points.shape[1], np.float32)
        for peak in self._peaks if self.distortion else ():
            distance = ((points - peak[:3, None]) ** 2).sum(axis=0) / peak[3] ** 2
            total += peak[4] * np.exp(-np.minimum(distance / 2, 20))
        return total

    def shift(self, points: Array, pose: Array, gradient: Array) -> Array:
        """Return how far the signal of some points is misplaced along the phase-encoding axis.

        Parameters
        ----------
        points : (3, n)
            In the scanner.
        pose : (4, 4)
            Of the head.
        gradient : (3,)
            The b-vector times the root of b in s/mm².

        Returns
        -------
        (n,)
            In mm.
        """
        back = np.linalg.inv(pose).astype(np.float32)
        shift = _MM_PER_HZ * self.field(back[:3, :3] @ points + back[:3, 3:])
        if self.eddy:
            form = np.tensordot(gradient / np.sqrt(1000), self._currents, 1).astype(np.float32)
            scaled = points / np.float32(_REACH)
            shift += ((form[:3, :3] @ scaled + form[:3, 3:]) * scaled).sum(axis=0) + form[3, 3]
        return np.asarray(-shift if self.direction.endswith("-") else shift)

    def sources(
        self, grid: Grid, points: Array, pose: Array, gradient: Array
    ) -> tuple[Array, Array]:
        """Find where the signal of each voxel comes from.

        Parameters
        ----------
        grid
            An RAS grid of cubic voxels.
        points : (3, n)
            All of its voxels, in C order.
        pose, gradient
            As for `shift`.

        Returns
        -------
        sources : (3, n)
            In the scanner.
        gains : (n,)
            How much tissue each voxel gathers, times the coil's sensitivity.
        """
        axis, size = self.encoding(grid).axis, grid.affine[0, 0]
        shifts = np.moveaxis(self.shift(points, pose, gradient).reshape(grid.shape), axis, -1)
        # All lines are inverted at once, laid end to end with room between them.
        count = shifts.shape[-1]
        starts = 4 * count * np.arange(shifts.size // count).reshape(*shifts.shape[:2], 1)
        landings = np.maximum.accumulate(np.arange(count) + shifts / size, axis=-1) + starts
        edges = starts + np.arange(count + 1) - 0.5
        before = np.interp(edges, landings.ravel(), shifts.ravel()).astype(np.float32)
        sources = points.copy()
        sources[axis] -= np.moveaxis(before[..., 1:] + before[..., :-1], -1, axis).ravel() / 2
        gains = 1 - np.moveaxis(np.diff(before), -1, axis).ravel() / np.float32(size)
        return sources, gains * _sensitivity(sources) if self.shading else gains

    @cached_property
    def _peaks(self) -> Array:
        rng = np.random.default_rng([self.seed, 0])
        return np.asarray(_PEAKS * rng.uniform(0.9, 1.1, _PEAKS.shape), np.float32)

    @cached_property
    def _currents(self) -> Array:
        """Each gradient axis's polynomial (3, 4, 4), as products of homogeneous coordinates."""
        sizes = np.triu(np.full((4, 4), _EDDY[2]))
        sizes[:, 3] = [*3 * [_EDDY[1]], _EDDY[0]]
        return sizes * np.random.default_rng([self.seed, 1]).standard_normal((3, 4, 4))


def _sensitivity(points: Array) -> Array:
    """Return that of a helmet of coils, which is least below the front of the head's centre."""
    x, y, z = points / np.float32(_REACH)
    return np.asarray(1.6 - 1.15 * np.exp(-(x**2 + (y - 0.2) ** 2 + (z + 0.6) ** 2) / 1.5))
