"""Leave-one-out prediction of each volume of a series from all the others.

A voxel's magnitudes y are modelled as a zero-mean Gaussian process over the volumes, with
covariance K + σ²·I. K is the second moment of many simulated voxels under the series' own
acquisition, so it reflects the inversion null, the noise floor and the echo times. It takes
nothing from the images, and so cannot absorb their motion. With the hat matrix
H = K·(K + σ²·I)⁻¹, the prediction of volume v from the others is

    ŷ_v = ((H·y)_v − H_vv·y_v) / (1 − H_vv)

The simulated voxels are only as anisotropic as grey matter. If they were as anisotropic as white
matter, a shift that depends on the gradient could be explained as anisotropy. White matter is
therefore predicted poorly, and the registration gives it little weight.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mcshore_bids.arrays import Array
from mcshore_bids.model.acquisition import Acquisition
from mcshore_bids.model.identifiability import has_t1_contrast
from mcshore_bids.model.kernel import FW_DIFFUSIVITY, recovery

_SIMULATED_VOXELS = 2000
#: σ: the noise and model error in a smoothed image, as a fraction of the fully relaxed signal.
NOISE_SD = 0.02
#: The radial diffusivity of a simulated voxel is at most this fraction below its mean diffusivity.
_MAX_ANISOTROPY = 0.15
#: Eigenvectors of H with a smaller eigenvalue than this are dropped, for speed.
_MIN_EIGENVALUE = 0.05
#: Above this b-value, in s/mm², free water has lost 90% of its signal: exp(−750 × 0.003) = 0.1.
_CSF_SUPPRESSED_B = 750.0
#: An inversion at least halves the signal of CSF, which is then as weak at this b-value.
_INVERTED_B = 500.0
#: A volume has no prediction if the absolute weights of the others sum to less than this.
_MIN_TOTAL_WEIGHT = 0.01
_GAIN_ITERATIONS = 200


@dataclass(frozen=True)
class VolumePredictor:
    """The leave-one-out predictor, in the low-rank form H = ``basis @ basis.T``.

    Attributes
    ----------
    basis : (volumes, components)
        The leading eigenvectors of H, each times the square root of its eigenvalue.
    """

    basis: Array

    @classmethod
    def for_acquisition(cls, acquisition: Acquisition) -> "VolumePredictor":
        """Build the predictor. Volumes of different `contrast_groups` do not predict each other."""
        examples = simulate_voxels(acquisition)
        groups = contrast_groups(acquisition)
        covariance = examples.T @ examples / len(examples) * (groups[:, None] == groups)
        variances, vectors = np.linalg.eigh(covariance)
        shrinkage = variances / (variances + NOISE_SD**2)
        kept = shrinkage > _MIN_EIGENVALUE
        return cls((vectors[:, kept] * np.sqrt(shrinkage[kept])).astype(np.float32))

    @cached_property
    def precision(self) -> Array:
        """I − H (volumes, volumes), which is σ² times the inverse covariance."""
        return np.asarray(np.eye(len(self.basis)) - self.basis @ self.basis.T)

    @cached_property
    def alone(self) -> Array:
        """True (volumes,) for a volume that no other predicts, such as the only one at b = 0."""
        weights = np.abs(self.precision) / np.diag(self.precision)[:, None]
        return np.asarray(weights.sum(axis=1) - 1 < _MIN_TOTAL_WEIGHT)

    def predict(self, values: Array) -> Array:
        """Return ŷ for values (volumes, ...), and 0 for a volume that is `alone`.

        The values are finite magnitudes of aligned volumes, or any linear filter of them.
        """
        loadings, own_weights = self._leave_one_out
        flat = values.reshape(len(values), -1)
        predicted = loadings @ (self.basis.T @ flat)
        predicted -= own_weights * flat
        return np.asarray(predicted.reshape(values.shape))

    def series_gains(self, values: Array, series: Array) -> Array:
        """Return the gain (volumes,) of each volume's scanner series, over that of the first.

        With u = 1 / gain for each series, this maximises the likelihood of the values (volumes, n)
        times u, whatever the scale of the covariance: it minimises uᵀQu / Π u^(2·f). Q sums
        y·precision·y over each pair of series, and f is each one's fraction of the volumes.
        """
        members = np.equal.outer(series, np.unique(series)).astype(float)
        values = values / np.maximum(np.abs(values).max(), 1e-30)
        products = members.T @ (self.precision * (values @ values.T)) @ members
        inverse = np.ones(len(products))
        for _ in range(_GAIN_ITERATIONS):
            # Coordinate descent on uᵀQu / 2 − Σ f·log u, each step the root of a quadratic.
            for index, fraction in enumerate(members.mean(axis=0)):
                own = max(products[index, index], 1e-30)
                cross = products[index] @ inverse - own * inverse[index]
                inverse[index] = (np.sqrt(cross**2 + 4 * own * fraction) - cross) / (2 * own)
        return np.asarray(members @ (inverse[0] / inverse))

    @cached_property
    def _leave_one_out(self) -> tuple[Array, Array]:
        """The basis, and the leverages H_vv (volumes, 1), both divided by 1 − H_vv."""
        leverage = (self.basis**2).sum(axis=1, keepdims=True)
        # For a volume that is alone, rounding errors would leave a faint copy of the volume itself.
        scales = ~self.alone[:, None] / (1 - leverage)
        return scales * self.basis, scales * leverage


def contrast_groups(acquisition: Acquisition) -> Array:
    """Label the groups of volumes that can predict each other, in order of increasing b-value.

    With several inversion times, all volumes form one group. Without them, the other shells
    cannot tell how much CSF a low shell shows. Each shell in which CSF is visible is then a group
    of its own, and all higher shells form the last group. A few added inversion series do not
    change that, and each one's volumes that show CSF form a further group.
    """
    if has_t1_contrast(acquisition) and not acquisition.is_mixed:
        return np.zeros(len(acquisition), int)
    first_without_csf = np.searchsorted(acquisition.shells, _CSF_SUPPRESSED_B) + 1
    groups = np.minimum(acquisition.shell_index, first_without_csf)
    if acquisition.is_mixed:
        inverted = np.where(acquisition.bvals < _INVERTED_B, -1 - acquisition.series, groups.max())
        groups = np.where(acquisition.inverted, inverted, groups)
    return np.asarray(groups)


def contrast_weights(known: Acquisition, wanted: Acquisition) -> Array:
    """Return the weights (known,) with which some volumes best predict the mean of others.

    They come from ridge regression on the simulated voxels. The two acquisitions may differ in
    inversion and echo times, or have none.
    """
    have_echo_times = known.echoes.size and wanted.echoes.size
    echo = min(known.echoes[0], wanted.echoes[0]) if have_echo_times else None
    examples, target = simulate_voxels(known, echo), simulate_voxels(wanted, echo).mean(axis=1)
    covariance = examples.T @ examples + len(examples) * NOISE_SD**2 * np.eye(len(known))
    return np.linalg.solve(covariance, target @ examples).astype(np.float32)


def simulate_voxels(
    acquisition: Acquisition,
    first_echo: float | None = None,
    *,
    anisotropy: float = _MAX_ANISOTROPY,
    signed: bool = False,
) -> Array:
    """Return the magnitudes (voxels, volumes) of random mixtures of tissue and free water.

    The voxels are the same on every call. Tissue has gamma-distributed diffusivities, so that its
    signal is (1 + k·b·D)^(−1/k), where k is a third of the kurtosis. Free water is twice as bright
    as tissue. T2 decay is counted from `first_echo`. Times are in s, and diffusivities in mm²/s.
    `anisotropy` is as `_MAX_ANISOTROPY`. With `signed` the signal keeps its sign and has no floor.
    """
    rng = np.random.default_rng(0)

    def draw(low: float, high: float) -> Array:
        return rng.uniform(low, high, (_SIMULATED_VOXELS, 1))

    axes = rng.standard_normal((_SIMULATED_VOXELS, 3))
    cos_squared = (axes @ acquisition.bvecs.T) ** 2 / (axes**2).sum(axis=1, keepdims=True)
    by_direction = 1 + anisotropy * draw(0, 1) ** 2 * (3 * cos_squared - 1)
    exponent = acquisition.bvals * draw(0.5e-3, 1.1e-3) * by_direction
    k, inversion_efficiency = draw(0.01, 0.5), draw(0.75, 1)[:, 0]
    tissue_t1, water_t1 = np.exp(draw(np.log(0.5), np.log(2)))[:, 0], draw(2, 4.5)[:, 0]
    tissue = (1 + k * exponent) ** (-1 / k) * recovery(acquisition, tissue_t1, inversion_efficiency)
    water = np.exp(-acquisition.bvals * FW_DIFFUSIVITY)
    water = water * recovery(acquisition, water_t1, inversion_efficiency)
    fraction, density, noise_floor = draw(0, 1) ** 4, draw(0, 1.5), draw(0, 0.1)
    if acquisition.echo_times is not None:
        delay = acquisition.echo_times - (first_echo or acquisition.echoes[0])
        tissue_t2, water_t2 = draw(0.03, 0.1), draw(0.1, 1)
        tissue *= np.exp(-delay / tissue_t2)
        water *= np.exp(-delay / water_t2)
    signal = density * ((1 - fraction) * tissue + 2 * fraction * water)
    return np.asarray(signal if signed else np.hypot(signal, noise_floor))
