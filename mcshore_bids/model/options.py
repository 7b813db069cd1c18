"""The options of a fit. Imports no NumPy."""

from dataclasses import dataclass
from functools import partial
from typing import Literal

from mcshore_bids.errors import ModelError
from mcshore_bids.tables import NOT_NEGATIVE, POSITIVE, invalid_options, option

#: In s/mm². Most multi-shell protocols reach it.
DEFAULT_BAND_LIMIT = 2000

_shared = partial(option, group="model", stage="tensor")
_model = partial(option, group="model", stage="fit")
_paper = partial(option, group="regularisation of the paper's methods", stage="fit")
_ESTIMATED, _CHOSEN = "(default: estimated from the scan)", "(default: cross-validated)"


@dataclass(frozen=True, kw_only=True)
class FitOptions:
    """Settings that change a fit. ``None`` means "find it from the scan". Times are in seconds.

    Each field is a row of the table of options, and says there what it does. A method names the
    ones that it takes in its own row; one that no method names is taken by all.

    Raises
    ------
    ModelError
        Listing every value that is out of bounds.
    """

    radial_order: int = _model(
        6, "order of the 3D-SHORE basis: 2, 4, 6 or 8", "L", choices=(2, 4, 6, 8)
    )
    band_limit: float | None = _model(
        None,
        "b-value in s/mm² at which rtopband, rtapband and rtppband stop (default: "
        f"{DEFAULT_BAND_LIMIT}, or the highest shell if that is lower)",
        "B",
        limits=(50, 100_000),
    )
    fw_threshold: float = _model(
        1.8, "T1 above which the paper's methods count free water", "S", limits=(0.2, 5)
    )
    t1_points: int = _model(50, "size of the T1 grid", "N", limits=(10, 500))
    echo_time: float | None = _shared(
        None, "fit this echo alone (default: all for joint, else the shortest)", "S", limits=(0, 2)
    )
    kernel: Literal["full", "paper"] = _shared(
        "full", "paper takes inversion and recovery to be complete", choices=("full", "paper")
    )
    inversion_efficiency: float | None = _shared(
        None, f"1 for a perfect inversion {_ESTIMATED}", "ETA", limits=(0.1, 1)
    )
    fw_t1: float | None = _shared(
        None, f"T1 of free water, for joint {_ESTIMATED}", "S", limits=(0.5, 10)
    )
    fw_diffusivity: float = _shared(
        3e-3, "diffusivity of free water in mm²/s, for joint", "D", limits=(5e-4, 5e-3)
    )
    noise_sigma: float | None = _shared(
        None, f"noise level in the image's units {_ESTIMATED}", "SIGMA", limits=POSITIVE
    )
    random_seed: int = _shared(0, "seed of the samples and the folds", "N", limits=(0, 2**32 - 1))

    block_size: int = _paper(
        3, "edge of the blocks of l and wl: 1, 3 or 5 voxels", "N", choices=(1, 3, 5)
    )
    lambda1: float | None = _paper(
        None, f"sparsity penalty of s, l and wl {_CHOSEN}", "WEIGHT", limits=NOT_NEGATIVE
    )
    lambda2: float | None = _paper(
        None, f"fused penalty of wl {_CHOSEN}", "WEIGHT", limits=NOT_NEGATIVE
    )
    cv_scope: Literal["sample", "each"] = _paper(
        "sample", "cross-validate on a sample, or each voxel or block", choices=("sample", "each")
    )
    spectrum_lambda: float | None = _paper(
        None, "penalty of the b = 0 spectrum (default: the paper's)", "WEIGHT", limits=NOT_NEGATIVE
    )

    def __post_init__(self) -> None:
        problems = list(invalid_options(self))
        if self.kernel == "paper" and self.inversion_efficiency not in {None, 1}:
            problems.append("the paper's kernel has no inversion efficiency to set")
        if problems:
            raise ModelError("; ".join(problems))
