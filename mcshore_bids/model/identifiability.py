"""What an acquisition can determine, judged from its table alone."""

import numpy as np

from mcshore_bids.arrays import Array
from mcshore_bids.model.acquisition import Acquisition
from mcshore_bids.model.basis import shore_basis
from mcshore_bids.model.kernel import FW_DIFFUSIVITY, recovery, recovery_and_slope

#: This many points of the recovery curve always fix the sign of a magnitude, and so T1.
FEWEST_INVERSION_TIMES = 3
#: The T1 of brain tissue at 3 T, and its range from white to grey matter, in seconds.
TYPICAL_T1, _TISSUE_T1 = 1.1, np.array([0.7, 1.7])
#: The T1 of cerebrospinal fluid at 3 T, in seconds, for scans that do not show it.
DEFAULT_FW_T1 = 4.0
#: The same for its T2, and the T2 of tissue.
DEFAULT_FW_T2, _TISSUE_T2 = 1.0, 0.07
#: Free water is separated if its fraction has at most this standard error at SNR 30.
_LARGEST_FW_ERROR = 0.12
_LARGEST_CONDITION = 1e3
_SAME_DIRECTION = np.cos(np.radians(8))


def has_t1_contrast(acquisition: Acquisition) -> bool:
    """Tell whether the inversion times are enough for a model with T1.

    Three points of the recovery curve always are. Volumes without inversion and one inversion time
    are enough if all tissue has the same sign there, and the Cramér–Rao bound finds free water.
    """
    if recovery_points(acquisition) >= FEWEST_INVERSION_TIMES:
        return True
    if not (acquisition.is_mixed and len(acquisition.shells)):
        return False
    white, grey = recovery(acquisition, _TISSUE_T1)
    return bool((white * grey > 0).all()) and _fw_error(acquisition) < _LARGEST_FW_ERROR


def recovery_points(acquisition: Acquisition) -> int:
    """Count the distinct inversion times. The volumes without inversion count as one more."""
    times = acquisition.inversion_times
    return 0 if times is None else len(np.unique(times.round(3)))


def determines_gains(acquisition: Acquisition) -> bool:
    """Tell whether the inversion efficiency and the series' gains can be told from T1."""
    return recovery_points(acquisition) >= FEWEST_INVERSION_TIMES


def supported_order(acquisition: Acquisition, wanted: int) -> int:
    """Return the highest radial order up to `wanted` whose functions the gradients tell apart.

    Order L needs L/2 shells besides b = 0, and enough directions. Jitter does not add a shell,
    and the small rotations of motion correction do not add a direction.

    Parameters
    ----------
    acquisition
    wanted
        An even radial order.

    Returns
    -------
    int
        0 if the gradients cannot show anisotropy.
    """
    shells = acquisition.shells
    if not len(shells):
        return 0
    levels = np.concatenate([[0], shells / shells[-1]])[acquisition.shell_index]
    tidy = acquisition.replace(bvals=3000 * levels, bvecs=_merged(acquisition), b0_threshold=0)
    decay = np.exp(-2 * levels)[:, None]
    for order in range(wanted, 0, -2):
        design = decay * shore_basis(order).terms(tidy)
        design /= np.maximum(np.linalg.norm(design, axis=0), 1e-6)
        if len(design) >= design.shape[1] and np.linalg.cond(design) < _condition_limit(order):
            return order
    return 0


def order_with_prior(acquisition: Acquisition, wanted: int) -> int:
    """Return the radial order for a fit whose prior supplies what the gradients do not determine.

    That is `wanted`, or 0 if the gradients cannot show anisotropy at all.
    """
    return wanted if supported_order(acquisition, 2) else 0


def separates_free_water(acquisition: Acquisition, diffusivity: float = FW_DIFFUSIVITY) -> bool:
    """Tell whether relaxation alone fixes the free-water fraction of a typical voxel.

    This is the Cramér–Rao bound at SNR 30 with the tissue's T1, its T2 and the amplitude of each
    of its shells unknown. Where it fails, a fraction would reflect only the assumed shape of the
    decay.

    Parameters
    ----------
    acquisition
    diffusivity
        Of free water, in mm²/s.
    """
    if not len(acquisition.shells):
        return False
    if not has_t1_contrast(acquisition):
        acquisition = acquisition.replace(inversion_times=None)
    return _fw_error(acquisition, diffusivity) < _LARGEST_FW_ERROR


def _fw_error(acquisition: Acquisition, diffusivity: float = FW_DIFFUSIVITY) -> float:
    """Return the bound of `separates_free_water`, as a standard error of the fraction."""
    (tissue, fluid), (slope, _) = recovery_and_slope(acquisition, np.array([1, DEFAULT_FW_T1]), 1)
    delay = echo_delays(acquisition)
    shells = np.equal.outer(acquisition.shell_index, np.unique(acquisition.shell_index))
    # A series' later echo is nearly one factor for all tissue, which its gain takes up.
    own_delay = echo_delays(acquisition.without_echo_offsets())
    rates = (
        np.column_stack([slope, tissue * own_delay]) * np.exp(-7e-4 * acquisition.bvals)[:, None]
    )
    nuisance = np.hstack([tissue[:, None] * shells, rates]) * np.exp(-delay / _TISSUE_T2)[:, None]
    atom = fluid * np.exp(-diffusivity * acquisition.bvals - delay / DEFAULT_FW_T2)
    return float(1 / max(30 * np.linalg.norm(_unexplained(atom, nuisance)), 1e-9))


def echo_delays(acquisition: Acquisition) -> Array:
    """Return each volume's time since the shortest echo, in seconds; zeros for a single echo."""
    if acquisition.echo_times is None or len(acquisition.echoes) < 2:
        return np.zeros(len(acquisition))
    return np.asarray(acquisition.echo_times - acquisition.echoes[0])


def separates_t2star(acquisition: Acquisition) -> bool:
    """Tell whether some shell, or b = 0, was measured at two echo times under one gain."""
    acquisition = acquisition.without_echo_offsets()
    shells = [set(acquisition.shell_index[acquisition.echo_mask(t)]) for t in acquisition.echoes]
    return sum(map(len, shells)) > len(set().union(*shells))


def _merged(acquisition: Acquisition) -> Array:
    """Return the b-vectors with those of one shell that nearly agree made equal."""
    vectors, shell, left = acquisition.bvecs.copy(), acquisition.shell_index, ~acquisition.b0_mask
    while left.any():
        first = left.argmax()
        close = (
            left & (shell == shell[first]) & (np.abs(vectors @ vectors[first]) > _SAME_DIRECTION)
        )
        vectors[close], left[close] = vectors[first], False
    return vectors


def _condition_limit(order: int) -> float:
    # Powers of b grow alike with their degree even under ideal sampling.
    return float(_LARGEST_CONDITION * 4 ** (order / 2 - 3))


def _unexplained(vector: Array, columns: Array) -> Array:
    return np.asarray(vector - columns @ np.linalg.lstsq(columns, vector)[0])
