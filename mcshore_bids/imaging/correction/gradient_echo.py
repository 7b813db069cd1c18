"""From a gradient-echo field map to a smooth field in Hz.

Between two echoes, the phase of a voxel with the off-resonance frequency f advances by 2π·f·ΔTE:

    f = unwrap(φ(TE₂) − φ(TE₁)) / (2π·(TE₂ − TE₁))

This is the sign that SDCFlows uses, with the shift that `warps` defines.
"""

import logging

import numpy as np
from nibabel.affines import voxel_sizes
from scipy import ndimage

from mcshore_bids.arrays import Array
from mcshore_bids.imaging.correction.fieldmaps import GradientEchoFieldMap
from mcshore_bids.imaging.correction.pairing import UnusableReverseError
from mcshore_bids.imaging.filters import blur, box_mean
from mcshore_bids.imaging.volume import Volume

logger = logging.getLogger(__name__)

#: An image is wrapped if two neighbouring voxels differ by more than this fraction of its range.
_WRAP_FRACTION = 0.9
#: A phase image that does not wrap is in radians if its largest value is below this. Otherwise it
#: is taken to be in Siemens' units, which run from −4096 to 4096, or from 0 to 4096 as stored.
_MAX_RADIANS, _SIEMENS_MAX = 100.0, 4096.0

# These constants were tuned on field maps that were simulated from one real pair of scans.
#: A voxel has signal if its magnitude exceeds this fraction of the head's median.
_MIN_MAGNITUDE = 0.15
#: Its phase is used if the mean of exp(iφ) over its 3 × 3 × 3 neighbourhood is at least this long.
#: That length is about 0.2 in pure noise.
_MIN_COHERENCE = 0.5
#: The field is smoothed by a Gaussian with this standard deviation, in mm. Where its noise, scaled
#: to voxels of 3 mm, is above this many Hz, the width grows with the noise's root, up to double.
_SIGMA, _USUAL_NOISE = 2.5, 3.0
#: Beyond the head it is extended by this many more Gaussians. Each is twice as wide as the last,
#: and has this fraction of its weight.
_EXTENSION_LEVELS, _LEVEL_WEIGHT = 4, 0.05


def measured_field(fieldmap: GradientEchoFieldMap) -> tuple[Volume, Volume]:
    """Return the field in Hz, and the magnitude, on the field map's grid in RAS+ order.

    The field is finite everywhere. Raises `UnusableReverseError` if there is no signal.
    """
    magnitude, *images = (
        Volume(np.asarray(image, np.float32), fieldmap.magnitude.affine).canonical()
        for image in (fieldmap.magnitude.data, *fieldmap.images)
    )
    affine = magnitude.affine
    finite = np.isfinite([volume.data for volume in (magnitude, *images)]).all(axis=0)
    signal, *values = (np.where(finite, volume.data, 0) for volume in (magnitude, *images))
    signal = np.abs(signal)
    if not (np.ptp(signal) and all(np.ptp(image) for image in values)):
        raise UnusableReverseError("its magnitude or its phase is the same in every voxel")
    typical = np.median(signal[signal > signal.mean()])
    masked = _masked(values[0])
    head = (signal > _MIN_MAGNITUDE * typical) & ~masked
    # A majority vote among neighbours removes the specks of noise that pass the threshold.
    head &= box_mean(head.astype(np.float32), 3) > 0.5

    if fieldmap.echo_difference is not None:
        phases = [_to_radians(image, ~masked, fieldmap.name) for image in values]
        phase = phases[0] if len(phases) == 1 else phases[1] - phases[0]
        field, head = _unwrapped_field(phase, 1 / fieldmap.echo_difference, head)
    elif _is_wrapped(field := values[0], ndimage.binary_erosion(head)):
        # Philips scanners give Hz that wrap at ±1/(2·ΔTE).
        period = float(np.ptp(field))
        field, head = _unwrapped_field(2 * np.pi * field / period, period, head)
    if not head.any():
        raise UnusableReverseError("it holds only noise wherever its magnitude shows signal")
    # The variance of a phase is inversely proportional to the squared magnitude.
    weights = head * np.minimum(signal / typical, 1) ** 2
    return Volume(_smooth(field, weights, voxel_sizes(affine)), affine), Volume(signal, affine)


def _masked(image: Array) -> Array:
    """Find the regions of one constant value. Scanners often mask a map, but not its magnitude."""
    values, counts = np.unique(image, return_counts=True)
    constant = image == values[np.argmax(counts)]
    seeds = ndimage.binary_opening(constant, np.ones((3, 3, 1)))
    return np.asarray(ndimage.binary_propagation(seeds, np.ones((3, 3, 3)), constant))


def _is_wrapped(image: Array, region: Array) -> bool:
    """Tell whether two neighbouring voxels of `region` lie at opposite ends of the range."""
    inside = np.where(region, image, np.nan)
    limit = _WRAP_FRACTION * np.ptp(image)
    return any((np.abs(np.diff(inside, axis=axis)) > limit).any() for axis in range(3))


def _to_radians(phase: Array, measured: Array, name: str) -> Array:
    """Convert a phase image from the scanner's units.

    BIDS allows radians or arbitrary units. The range of an image that wraps is 2π, whatever its
    unit, as SDCFlows assumes. Phase noise in the air makes nearly every unmasked image wrap.
    """
    if np.abs(phase).max() <= 2.01 * np.pi:
        return phase
    if _is_wrapped(phase, measured):
        return _rescaled(phase, phase.min(), phase.max())
    if np.abs(phase).max() < _MAX_RADIANS:
        return phase
    lowest = -_SIEMENS_MAX if phase.min() < 0 else 0.0
    logger.warning(
        "The phase of the field map %s is not in radians, and does not wrap, so its scale is "
        "unknown. It is taken to be Siemens', from %g to %g. If it is not, convert it to radians.",
        name,
        lowest,
        _SIEMENS_MAX,
    )
    return _rescaled(phase, lowest, _SIEMENS_MAX)


def _rescaled(phase: Array, lowest: float, highest: float) -> Array:
    return (phase - lowest) * (2 * np.pi / (highest - lowest)) - np.pi


def _unwrapped_field(phase: Array, period: float, head: Array) -> tuple[Array, Array]:
    """Unwrap a phase of which 2π is `period` Hz. Return the field, and where it is known.

    scikit-image unwraps along paths sorted by reliability (Abdul-Rahman et al., 2005). Separate
    regions would get unrelated multiples of 2π, so only the largest is kept.
    """
    from skimage.restoration import unwrap_phase

    # Masked voxels count as neither coherent nor incoherent.
    cosine, sine, fraction = box_mean(np.array([np.cos(phase), np.sin(phase), head]) * head, 3)
    labels, count = ndimage.label(head & (np.hypot(cosine, sine) >= _MIN_COHERENCE * fraction))
    if not count:
        return phase, labels > 0
    known = labels == 1 + np.argmax(np.bincount(labels.ravel())[1:])
    wrapped = np.ma.masked_array((phase + np.pi) % (2 * np.pi) - np.pi, ~known)
    unwrapped = unwrap_phase(wrapped.squeeze(), rng=0).filled(0).reshape(phase.shape)
    # Unwrapping leaves a multiple of 2π open, and an unsigned scale may have its zero at 0 or π.
    unwrapped -= np.pi * np.round(np.median(unwrapped[known]) / np.pi)
    return unwrapped * period / (2 * np.pi), known


def _smooth(field: Array, weights: Array, sizes: Array) -> Array:
    """Smooth the field where it has weight, and extend it smoothly to the rest of the grid.

    This is normalised convolution, K∗(w·f) / K∗w, with a sum of ever wider Gaussians as K. The
    narrowest dominates within the head, and the wider ones take over with the distance from it.
    Applying it again to the residual restores most of the peaks that smoothing flattens.
    """

    def convolve(image: Array) -> Array:
        levels = range(1 + _EXTENSION_LEVELS)
        blurred = (_LEVEL_WEIGHT**n * blur(image, sigma * 2**n / sizes) for n in levels)
        # The mean stands in for an infinitely wide Gaussian, so that no denominator is zero.
        return np.asarray(sum(blurred) + _LEVEL_WEIGHT ** len(levels) * image.mean())

    field, weights = field.astype(np.float32), weights.astype(np.float32)
    inner = ndimage.binary_erosion(weights > 0, border_value=1)
    residuals = (field - box_mean(field, 3))[inner]
    # The median absolute deviation, scaled to a Gaussian's standard deviation.
    noise = 1.48 * np.median(np.abs(residuals)) if inner.any() else 0.0
    sigma = _SIGMA * np.clip(np.sqrt(noise * np.sqrt(sizes.prod() / 27) / _USUAL_NOISE), 1, 2)
    total = convolve(weights)
    smooth = convolve(weights * field) / total
    return np.asarray(smooth + convolve(weights * (field - smooth)) / total)
