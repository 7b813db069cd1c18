"""Predicting a slice at the contrasts of another group of slices.

Simulated voxels are measured under every group's acquisition. A real voxel's samples y under its
own are summed up by the coefficients a of their leading principal components, and regression on
the simulated voxels gives each group's signal as a·Φ. A slice at another group's contrasts is then

    y + a·(Φ_other − Φ_own)

so it keeps its own samples, and the model supplies only the difference in contrast.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from mcshore_bids.arrays import Array, release
from mcshore_bids.imaging.correction.predictor import NOISE_SD, simulate_voxels
from mcshore_bids.imaging.series import Series
from mcshore_bids.model.polarity import is_signed
from mcshore_bids.model.slices import SliceTable

_COMPONENTS = 32
#: The simulated voxels range up to white matter, whose radial diffusivity is this fraction below
#: its mean diffusivity. Paired volumes may differ in their gradient.
_MAX_ANISOTROPY = 0.7
#: Missing samples are replaced by their prediction this many times.
_FILL_ITERATIONS = 6


@dataclass(frozen=True)
class SliceContrasts:
    """The linear model of a sorted series.

    Attributes
    ----------
    signals : (groups, components, volumes)
        Φ of each group. The coefficients of a simulated voxel have unit variance.
    """

    table: SliceTable
    signals: Array

    @classmethod
    def of(cls, series: Series, table: SliceTable) -> Self:
        """Build the model for a series, signed if its data are."""
        sample = series.data[::4, ::4, ::4].reshape(-1, series.data.shape[3])
        signed = is_signed(series.acquisition, np.nan_to_num(sample))
        return cls(table, principal_signals(table, _COMPONENTS, _MAX_ANISOTROPY, signed=signed))

    def coefficients(self, data: Array) -> Array:
        """Return the posterior mean a (x, y, z, components) of a series (x, y, z, volumes)."""
        prior = NOISE_SD**2 * np.eye(self.signals.shape[1])
        inverses = np.linalg.solve(self.signals @ self.signals.mT + prior, self.signals)
        result = np.empty((*data.shape[:3], self.signals.shape[1]), np.float32)
        planes = (np.moveaxis(each, self.table.axis, 0) for each in (data, result))
        for plane, target, group in zip(*planes, self.table.groups, strict=True):
            inverse, present = inverses[group].T.astype(np.float32), np.isfinite(plane)
            target[...] = np.where(present, plane, 0) @ inverse
            gaps = ~present.all(axis=2)
            for _ in range(_FILL_ITERATIONS if gaps.any() else 0):
                filled = np.where(present[gaps], plane[gaps], target[gaps] @ self.signals[group])
                target[gaps] = filled @ inverse
        release(data)
        return result


def principal_signals(
    table: SliceTable, components: int, anisotropy: float, *, signed: bool = False
) -> Array:
    """Return the leading principal components (groups, components, volumes) of simulated voxels."""
    examples = np.hstack(
        [simulate_voxels(each, anisotropy=anisotropy, signed=signed) for each in table.acquisitions]
    ).astype(np.float32)
    # A random projection with two power iterations finds them (Halko et al., 2011).
    span = np.random.default_rng(0).standard_normal((len(examples), 2 * components), np.float32)
    for _ in range(2):
        span = np.linalg.qr(examples @ (examples.T @ span))[0]
    _, sizes, vectors = np.linalg.svd(span.T @ examples / len(examples) ** 0.5, full_matrices=False)
    signals = (sizes[:, None] * vectors)[:components]
    return np.ascontiguousarray(np.split(signals, len(table.acquisitions), axis=1))


def without_gaps(step: Callable[[Series], Series | None], series: Series) -> Series | None:
    """Run a step that needs every sample on a sorted series in which whole slices are missing.

    They are filled with their prediction, and are missing again in the result.
    """
    if (table := series.slices) is None:
        return step(series)
    if not (gaps := np.isnan(series.data).all(axis=table.other_axes)).any():
        return step(series)
    model, data = SliceContrasts.of(series, table), np.array(series.data)
    coefficients = np.moveaxis(model.coefficients(data), table.axis, 0)
    for index, volume in np.argwhere(gaps):
        signal = model.signals[table.groups[index], :, volume]
        np.moveaxis(data, table.axis, 0)[index, ..., volume] = coefficients[index] @ signal
    if (result := step(replace(series, data=data))) is not None:
        np.moveaxis(result.data, table.axis, 2)[:, :, gaps] = np.nan
    return result


def as_uniform(series: Series) -> Series:
    """Return a series with all slices at the contrasts of its acquisition, to look at or check.

    That is the series itself, unless it has several groups of slices. The result is partly a
    prediction, and is never fitted.
    """
    if (table := series.slice_groups) is None:
        return series
    model = SliceContrasts.of(series, table)
    coefficients, data = model.coefficients(series.data), np.empty(series.data.shape, np.float32)
    planes = (np.moveaxis(each, table.axis, 0) for each in (series.data, coefficients, data))
    for plane, own, target, group in zip(*planes, table.groups, strict=True):
        target[...] = plane + own @ (model.signals[0] - model.signals[group])
    release(series.data)
    uniform = SliceTable(table.axis, 0 * table.groups, table.acquisitions[:1], table.acquired)
    return replace(series, data=data, slices=uniform)
