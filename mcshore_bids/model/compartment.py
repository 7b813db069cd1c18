"""The maps of one compartment of a fit, on the grid of the data."""

from collections.abc import Callable
from functools import cached_property, partial
from operator import itemgetter
from typing import Any

import numpy as np

from mcshore_bids.arrays import Array
from mcshore_bids.errors import ModelError
from mcshore_bids.model.acquisition import Acquisition
from mcshore_bids.model.cumulants import colour_fa, mean_kurtosis, tensor_indices
from mcshore_bids.model.harmonics import harmonics
from mcshore_bids.model.indices import INDICES, Expansion, Propagator
from mcshore_bids.model.peaks import find_peaks
from mcshore_bids.model.voxels import Coverage
from mcshore_bids.parallel import Workers

#: With a smaller b·D at the highest shell, as in fat or bone, RTOP is extrapolation without bound.
#: A scan that stops short of the usual b, in s/mm², is judged as if it had reached it.
_MIN_DECAY, _USUAL_B = 0.3, 2000.0


class CompartmentFit:
    """The diffusion signal of one pool of water, normalised so that its own E(0) is 1.

    Maps are float32, zero outside the mask and NaN where they are undefined.

    RTOP, RTAP and RTPP integrate the signal over all b, so they extrapolate it beyond the highest
    shell. With ``bmax``, in s/mm², the integral stops there. Use that to compare scans.

    FA, MD, AD and RD are those of the signal's second cumulant at b = 0, so MSD = 6τ·MD. Its
    anisotropy is estimated as in kurtosis imaging. A tensor that is fitted at b = 1000 s/mm² gives
    a lower MD wherever the kurtosis is positive.

    Attributes
    ----------
    band_limit
        The ``bmax`` of the maps ``rtopband``, ``rtapband`` and ``rtppband``, and of ``mk``.
    """

    def __init__(
        self,
        parts: tuple[Expansion, ...],
        coverage: Coverage,
        absent: Array,
        workers: Workers,
        acquisition: Acquisition,
        amplitude: Array,
        band_limit: float | None = None,
    ) -> None:
        self._parts, self._coverage, self._absent, self._workers = parts, coverage, absent, workers
        self._acquisition, self._tau = acquisition, acquisition.tau
        self._amplitude, self.band_limit = amplitude, band_limit
        self._computed: dict[float, dict[str, Array]] = {}

    def rtop(self, bmax: float | None = None) -> Array:
        """Return the return-to-origin probability, in 1/mm³."""
        return self._index("rtop", bmax)

    def rtap(self, bmax: float | None = None) -> Array:
        """Return the return-to-axis probability, in 1/mm², for the principal direction."""
        return self._index("rtap", bmax)

    def rtpp(self, bmax: float | None = None) -> Array:
        """Return the return-to-plane probability, in 1/mm, along the principal direction."""
        return self._index("rtpp", bmax)

    def msd(self) -> Array:
        """Return the mean squared displacement, in mm²."""
        return self._index("msd")

    def gfa(self) -> Array:
        """Return the generalised fractional anisotropy of the ODF."""
        return self._index("gfa")

    def fa(self) -> Array:
        """Return the fractional anisotropy."""
        return self._coverage.to_grid(self._tensor_indices["fa"])

    def md(self) -> Array:
        """Return the mean diffusivity, in mm²/s."""
        return self._coverage.to_grid(self._tensor_indices["md"])

    def ad(self) -> Array:
        """Return the axial diffusivity, in mm²/s."""
        return self._coverage.to_grid(self._tensor_indices["ad"])

    def rd(self) -> Array:
        """Return the radial diffusivity, in mm²/s."""
        return self._coverage.to_grid(self._tensor_indices["rd"])

    def rgb(self) -> Array:
        """Return colour FA (..., 3): FA times the absolute principal eigenvector."""
        return self._coverage.fill(lambda rows: colour_fa(self._tensors[rows]), self._workers)

    def mk(self) -> Array:
        """Return the mean kurtosis of the signal up to `band_limit`. It needs two shells."""
        if len(self._acquisition.shells) < 2:
            raise ModelError("the kurtosis cannot be measured with fewer than two shells")
        outer = self.band_limit or self._acquisition.bvals.max()

        def kurtosis(signal: Propagator) -> Array:
            return mean_kurtosis(signal.shell(self._q(outer / 2)), signal.shell(self._q(outer)))

        return self._coverage.to_grid(self._gather(kurtosis))

    def peaks(self) -> Array:
        """Return the ODF's three largest peaks (..., 9), laid out as MRtrix3's.

        Each is a vector in the frame of the b-vectors, as long as the ODF is high. Missing peaks
        are 0.
        """
        return self._fill(lambda signal: find_peaks(signal.odf_sh()))

    def predict(self, acquisition: Acquisition | None = None) -> Array:
        """Return this compartment's signal (..., volumes), by default at the fitted gradients.

        Only the b-values and directions of `acquisition` count, so a gradient table of DIPY's
        serves too. The signal is fully relaxed, and in the units of the data: at b = 0 it is PD
        times the compartment's fraction. It is never negative, and is 0 in a voxel that lacks the
        compartment.
        """
        at = self._acquisition if acquisition is None else acquisition
        at = Acquisition(at.bvals, at.bvecs, b0_threshold=at.b0_threshold)

        def signal(rows: slice) -> Array:
            attenuation = self._compute(lambda each: each.signal(self._tau, at), rows)
            return np.asarray(np.fmax(self._amplitude[rows, None] * attenuation, 0))

        return self._coverage.fill(signal, self._workers)

    def odf_sh(self) -> Array:
        """Return the solid-angle ODF in MRtrix3's harmonics, in the frame of the b-vectors."""
        return self._fill(Propagator.odf_sh)

    def odf(self, sphere: Any) -> Array:
        """Return the ODF on a DIPY sphere, or at unit vectors (n, 3)."""
        directions = np.asarray(getattr(sphere, "vertices", sphere), float)
        values = harmonics(self._parts[0].order, directions).astype(np.float32)
        return np.asarray(self.odf_sh() @ values.T)

    def coefficients(self) -> Array:
        """Return the 3D-SHORE coefficients, ordered by l, n and m, at the scale ``zeta``."""
        return self._fill(Propagator.coefficients)

    def unphysical_rows(self) -> Array:
        """Mark the fitted voxels that hardly decay, or whose RTOP, RTAP or RTPP is not positive."""
        indices = self._indices()
        diffusivity = indices["msd"] / (6 * self._tau)
        decays = diffusivity * max(self._acquisition.bvals.max(), _USUAL_B) > _MIN_DECAY
        positive = (indices["rtop"] > 0) & (indices["rtap"] > 0) & (indices["rtpp"] > 0)
        return np.asarray(~(decays & positive) & ~self._absent)

    def _index(self, name: str, bmax: float | None = None) -> Array:
        if bmax is not None and not bmax > 0:
            raise ModelError(f"bmax must be a positive b-value in s/mm², not {bmax}")
        return self._coverage.to_grid(self._indices(bmax or np.inf)[name])

    def _indices(self, bmax: float = np.inf) -> dict[str, Array]:
        def columns(signal: Propagator) -> Array:
            return np.column_stack(itemgetter(*INDICES)(signal.indices(self._q(bmax))))

        if bmax not in self._computed:
            self._computed[bmax] = dict(zip(INDICES, self._gather(columns).T, strict=True))
        return self._computed[bmax]

    @cached_property
    def _tensors(self) -> Array:
        return self._gather(lambda signal: signal.tensor(self._tau))

    @cached_property
    def _tensor_indices(self) -> dict[str, Array]:
        return tensor_indices(self._tensors)

    def _q(self, b: float) -> float:
        return float(np.sqrt(b / (4 * np.pi**2 * self._tau)))

    def _fill(self, quantity: Callable[[Propagator], Array]) -> Array:
        return self._coverage.fill(partial(self._compute, quantity), self._workers)

    def _gather(self, quantity: Callable[[Propagator], Array]) -> Array:
        return self._workers.gather(partial(self._compute, quantity), len(self._absent))

    def _compute(self, quantity: Callable[[Propagator], Array], rows: slice) -> Array:
        values = quantity(Propagator([part[rows] for part in self._parts])).astype(np.float32)
        values[self._absent[rows]] = np.nan
        return values
