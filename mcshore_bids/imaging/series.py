"""A series once it has been read and checked, and the grid that it lies on."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from mcshore_bids.arrays import Array
from mcshore_bids.model.acquisition import Acquisition
from mcshore_bids.model.slices import SliceTable

if TYPE_CHECKING:
    from mcshore_bids.imaging.correction.warps import PhaseEncoding


@dataclass(frozen=True)
class Grid:
    """A voxel grid, with the NIfTI codes that say which space its affine maps to."""

    shape: tuple[int, int, int]
    affine: Array
    qform_code: int = 1
    sform_code: int = 1


@dataclass(frozen=True)
class Series:
    """One diffusion series.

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
        Fields of the input's sidecar that a later step needs, such as the slice direction.
    encodings
        The phase encoding of each volume, by its number in the input. Empty if it is unknown.
    slices
        Where each slice had its own timing: how `data` was sorted, and what each slice holds.
    """

    data: Array
    grid: Grid
    acquisition: Acquisition
    phase: Array | None = None
    noise_sigma: float | None = None
    steps: tuple[str, ...] = ()
    metadata: Mapping[str, Any] = field(default_factory=dict)
    encodings: "Mapping[int, PhaseEncoding]" = field(default_factory=dict)
    slices: SliceTable | None = None

    @property
    def slice_groups(self) -> SliceTable | None:
        """`slices`, unless all of them have the contrasts of `acquisition`."""
        return None if self.slices is None or self.slices.is_uniform else self.slices

    @property
    def volume_encodings(self) -> "list[PhaseEncoding]":
        """The phase encoding of each volume of `data`. Empty if it is unknown."""
        return [self.encodings[number] for number in self.acquisition.numbers if self.encodings]
