"""Why a voxel's values need care."""

from enum import IntFlag


class Flag(IntFlag):
    """The bits of the ``flags`` map. Zero means that nothing is wrong."""

    BAD_DATA = 1
    NO_SIGNAL = 2
    NOT_CONVERGED = 4
    NO_TISSUE = 8
    TOTAL_UNPHYSICAL = 16
    IEW_UNPHYSICAL = 32


DESCRIPTIONS = {
    Flag.BAD_DATA: "The voxel is all zero, or holds NaN or infinite values. It was not fitted.",
    Flag.NO_SIGNAL: "The voxel cannot be told from noise. Its values are NaN or meaningless.",
    Flag.NOT_CONVERGED: "The solver stopped at its iteration limit.",
    Flag.NO_TISSUE: "Almost all signal is free water. The tissue's maps are NaN.",
    Flag.TOTAL_UNPHYSICAL: "The total signal hardly decays, or an index of it is not positive.",
    Flag.IEW_UNPHYSICAL: "The tissue signal hardly decays, or an index of it is not positive.",
}
