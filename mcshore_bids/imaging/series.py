"""A series once it has been read and checked, and the grid that it lies on."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from mcshore_bids.arrays import Array
from mcshore_bids.model.acquisition import Acquisition


@dataclass(frozen=True)
class Grid:
    """A voxel grid, with the NIfTI codes that say which space its affine maps to."""

    shape: tuple[int, int, int]
    affine: Array
    qform_code: int = 1
    sform_code: int = 1


@dataclass(frozen=True)
class Series:
    """One diffusion series. No stage after loading reads a sidecar again.

    Attributes
    ----------
    data : (x, y, z, volumes)
        float32 in C order, so that a voxel's volumes are adjacent.
    acquisition
        Its b-vectors are in scanner (RAS+) coordinates.
    phase : (x, y, z, volumes), optional
        In radians.
    noise_sigma
        The noise level of the raw scan, where a step measured it before removing it.
    steps
        The preprocessing steps that changed `data`, in order.
    metadata
        Fields of the input's sidecar that a later step needs, such as the phase encoding.
    """

    data: Array
    grid: Grid
    acquisition: Acquisition
    phase: Array | None = None
    noise_sigma: float | None = None
    steps: tuple[str, ...] = ()
    metadata: Mapping[str, Any] = field(default_factory=dict)
