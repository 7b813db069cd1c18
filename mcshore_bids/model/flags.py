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
    SINGULAR = 64
    AT_LIMIT = 128
    FLUID_LIKE = 256


#: The flags of a fit that has failed. The others describe what a voxel holds.
FAILED = ~(Flag.NO_TISSUE | Flag.FLUID_LIKE)

DESCRIPTIONS = {
    Flag.BAD_DATA: "The voxel lacks b = 0 or most of its samples, or is absurd. It was not fitted.",
    Flag.NO_SIGNAL: "The voxel cannot be told from noise. Its values are NaN or meaningless.",
    Flag.NOT_CONVERGED: "The solver stopped at its iteration limit.",
    Flag.NO_TISSUE: "Almost all signal is free water. The tissue's maps are NaN.",
    Flag.TOTAL_UNPHYSICAL: "The total signal hardly decays, or an index of it is not positive.",
    Flag.IEW_UNPHYSICAL: "The tissue signal hardly decays, or an index of it is not positive.",
    Flag.SINGULAR: "The data and the priors leave a parameter undetermined. It was held still.",
    Flag.AT_LIMIT: "The tissue's T1, T2 or T2* stopped at a limit of its range.",
    Flag.FLUID_LIKE: "The tissue diffuses almost like a fluid, so free water is not known.",
}
