"""The quantities that hold for a whole scan."""

from dataclasses import dataclass
from typing import Literal

from mcshore_bids.model.identifiability import DEFAULT_FW_T1
from mcshore_bids.model.kernel import FW_DIFFUSIVITY
from mcshore_bids.model.noise import Noise


@dataclass(frozen=True)
class Calibration:
    """Estimated once from a sample of voxels, unless the user set them.

    Attributes
    ----------
    noise
        In working units.
    efficiency
        Of the inversion: η in the kernel, as tissue with a T1 of 1 s shows it.
    fw_t1, fw_t1_source
        The T1 of free water, in seconds, and where it came from.
    fw_r2star
        The rate at which free water fades with echo time, in 1/s.
    fw_diffusivity
        In mm²/s.
    transfer
        The share of that tissue's magnetisation that a bound pool restores soon after the
        inversion. Free water has no such pool, and shows the true η, `efficiency` + `transfer`.
    series_gains
        Each series' receiver gain, by `Acquisition.series`, over that of the first series without
        inversion. Empty unless volumes with and without inversion come from different series.
    assume_free_water
        Whether to fit free water even where relaxation cannot separate it from tissue.
    """

    noise: Noise
    efficiency: float = 1.0
    fw_t1: float = DEFAULT_FW_T1
    fw_t1_source: Literal["set", "pure voxels", "pooled fit", "default"] = "default"
    fw_r2star: float = 2.0
    fw_diffusivity: float = FW_DIFFUSIVITY
    transfer: float = 0.0
    series_gains: tuple[float, ...] = ()
    assume_free_water: bool = False

    @property
    def signed(self) -> bool:
        """Whether the data keep their sign."""
        return self.noise.floor is None
