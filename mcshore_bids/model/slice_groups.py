"""Fitting each group of slices with its own acquisition, under one calibration.

This is the only part of the fit that knows of slices. It runs `MCShoreModel` on each group's
voxels, and joins the results into those of the whole grid.
"""

import logging
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, fields, is_dataclass, replace
from typing import Any

import numpy as np

from mcshore_bids.arrays import Array
from mcshore_bids.errors import ModelError
from mcshore_bids.model.acquisition import Acquisition
from mcshore_bids.model.calibration import Calibration
from mcshore_bids.model.estimate import Predictor, Residuals
from mcshore_bids.model.fit import MCShoreFit
from mcshore_bids.model.flags import Flag
from mcshore_bids.model.identifiability import separates_free_water
from mcshore_bids.model.initial_fit import TensorFit
from mcshore_bids.model.mcshore import MCShoreModel
from mcshore_bids.model.messages import messages_from
from mcshore_bids.model.options import FitOptions
from mcshore_bids.model.selection import radial_order, resolve_method, select_volumes
from mcshore_bids.model.slices import SliceTable
from mcshore_bids.model.voxels import Coverage, Dropouts, Layout, Rows

#: The methods that fit each voxel on its own.
_VOXELWISE = ("joint", "relax-adc", "relax-dti", "relax-shore")
#: The largest groups are calibrated until they hold this fraction of the mask, or are this many.
_CALIBRATED_FRACTION, _MAX_CALIBRATED = 0.2, 4
#: Where the T1 of free water came from, the most reliable first.
_SOURCES = ("set", "pure voxels", "pooled fit", "default")


def check_groups(table: SliceTable, name: str, options: FitOptions) -> None:
    """Raise `ModelError`, with the reason, unless a method can fit every group of slices alike."""
    cause = f"the slices have {len(table.acquisitions)} different sets of inversion times"
    kinds = set()
    for acquisition in table.acquisitions:
        method = resolve_method(acquisition, name, options)
        chosen = select_volumes(acquisition, options).for_method(method)
        order = radial_order(chosen.acquisition, method, options)
        separates = separates_free_water(chosen.acquisition, options.fw_diffusivity)
        kinds.add((method, order, separates, np.sort(chosen.volumes).tobytes()))
        if method.has_recovery and name not in _VOXELWISE:
            raise ModelError(
                f"{cause}, and method {name!r} fits many voxels together with one dictionary. "
                f"Choose from {', '.join(_VOXELWISE)}"
            )
    if len(kinds) > 1:
        raise ModelError(
            f"{cause}, and method {name!r} would not give the same maps in all: T1, free water or "
            "the radial order is determined in some slices and not in others"
        )


@dataclass(frozen=True)
class GroupedTensorFit(TensorFit):
    """The `TensorFit` of the whole grid, with that of each group that has voxels to fit."""

    parts: dict[int, TensorFit]


class SliceGroupModel:
    """`MCShoreModel` for a sorted series with several groups of slices.

    The results' ``acquisition`` is that of the first group that has voxels to fit.
    """

    def __init__(self, table: SliceTable, method: str = "joint", **options: Any) -> None:
        self._table = table
        self._models = [MCShoreModel(each, method, **options) for each in table.acquisitions]
        check_groups(table, method, self._models[0].options)

    def fit_tensor(self, data: Array, mask: Array) -> GroupedTensorFit:
        """Calibrate the scan on its largest groups, and fit the tensor in each."""
        masks = [self._table.within(mask, group) for group in range(len(self._models))]
        sizes = np.array([own.sum() for own in masks])
        ranked = [int(group) for group in np.argsort(-sizes, kind="stable") if sizes[group]]
        needed = np.searchsorted(np.cumsum(sizes[ranked]), _CALIBRATED_FRACTION * sizes.sum()) + 1
        largest, *others = ranked[: min(needed, _MAX_CALIBRATED)]
        first = self._models[largest].fit_tensor(data, masks[largest])
        # The later groups would only repeat the notices of the first.
        with messages_from(logging.WARNING):
            pilots = [self._models[g].fit_tensor(data, masks[g], scale=first.gain) for g in others]
            known = _pooled([each.calibration for each in (first, *pilots)])
            parts = {} if others else {largest: first}
            for group in (group for group in ranked if group not in parts):
                # A group at the edge of the brain may hold nothing but noise.
                with suppress(ModelError):
                    parts[group] = self._models[group].fit_tensor(
                        data, masks[group], calibration=known, scale=first.gain
                    )
        return _joined_tensors(dict(sorted(parts.items())), largest, mask)

    def fit_spectrum(self, data: Array, mask: Array, *, tensor: Any) -> dict[int, Any]:
        """Find the T1 compartments of each group."""
        parts = tensor.parts.items()
        return {group: self._models[group].fit_spectrum(data, tensor=own) for group, own in parts}

    def fit(self, data: Array, mask: Array, *, tensor: Any, spectrum: Any = None) -> MCShoreFit:
        """Fit each group, given the result of `fit_tensor` and optionally of `fit_spectrum`."""

        def run(group: int) -> MCShoreFit:
            found = spectrum[group] if spectrum else None
            return self._models[group].fit(data, tensor=tensor.parts[group], spectrum=found)

        first, *others = tensor.parts
        fits = [run(first)]
        with messages_from(logging.WARNING):
            fits += map(run, others)
        return _joined_fits(fits, tensor)


@dataclass(frozen=True)
class _GroupPredictor:
    """Passes each row to the predictor of its group. `rows` (n,) is its row there."""

    predictors: tuple[Predictor, ...]
    groups: Array
    rows: Array

    def predict(self, acquisition: Acquisition, rows: Rows) -> Array:
        groups, own = self.groups[rows], self.rows[rows]
        signal = np.empty((len(groups), len(acquisition)), np.float32)
        for group in np.unique(groups):
            chosen = groups == group
            signal[chosen] = self.predictors[group].predict(acquisition, own[chosen])
        return signal


def _pooled(calibrations: Sequence[Calibration]) -> Calibration:
    """Return the medians of the constants. Those of free water come from the best source."""
    best = min((each.fw_t1_source for each in calibrations), key=_SOURCES.index)
    reliable = [each for each in calibrations if each.fw_t1_source == best]

    def median(name: str, among: Sequence[Calibration]) -> Any:
        return np.median([getattr(each, name) for each in among], axis=0).tolist()

    return replace(
        reliable[0],
        **{name: median(name, calibrations) for name in ("efficiency", "transfer")},
        **{name: median(name, reliable) for name in ("fw_t1", "fw_r2star")},
        series_gains=tuple(median("series_gains", calibrations)),
    )


def _row_order(parts: Sequence[Coverage]) -> Array:
    """Return the order that puts the parts' rows, one part after another, in that of the grid."""
    return np.argsort(np.concatenate([part.fitted.index for part in parts]))


def _joined(parts: Sequence[Any], order: Array) -> Any:
    """Concatenate and reorder the arrays by voxel, however deep they lie in the parts."""
    first = parts[0]
    if isinstance(first, np.ndarray):
        return np.concatenate(parts)[order]
    if isinstance(first, dict):
        return {name: _joined([part[name] for part in parts], order) for name in first}
    if isinstance(first, tuple):
        return tuple(_joined(items, order) for items in zip(*parts, strict=True))
    if is_dataclass(first) and not isinstance(first, type):
        names = [field.name for field in fields(first)]
        return replace(first, **{n: _joined([getattr(p, n) for p in parts], order) for n in names})
    return first


def _joined_tensors(parts: dict[int, TensorFit], largest: int, mask: Array) -> GroupedTensorFit:
    each, first = list(parts.values()), parts.get(largest) or next(iter(parts.values()))
    order, flags = _row_order([part.coverage for part in each]), mask * np.uint8(Flag.NO_SIGNAL)
    for part in each:
        flags.put(part.coverage.fitted.index, 0)
        flags.put(part.coverage.skipped, part.coverage.skipped_flags)
    dropouts = [part.dropouts for part in each if part.dropouts]
    dropped = np.any([found.dropped for found in dropouts], axis=0)
    noise = _joined([(part.noise.sigma, part.noise.floor) for part in each], order)
    return GroupedTensorFit(
        each[0].acquisition,
        Coverage.from_flags(Layout(mask.shape, np.flatnonzero(mask)), flags[mask]),
        first.gain,
        first.calibration,
        _joined([part.tensors for part in each], order),
        first.metadata | {"SlicesSetAside": int(dropped.sum()), "SliceGroups": len(parts)},
        replace(first.noise, sigma=noise[0], floor=noise[1]),
        Dropouts(dropouts[0].axis, dropped) if dropouts else None,
        parts,
    )


def _joined_fits(fits: Sequence[MCShoreFit], tensor: GroupedTensorFit) -> MCShoreFit:
    estimates, residuals = [fit._estimate for fit in fits], [fit._residuals for fit in fits]
    order, sizes = _row_order([fit._coverage for fit in fits]), [len(r.rmse) for r in residuals]
    groups = np.repeat(np.arange(len(fits)), sizes)[order]
    rows = np.concatenate([np.arange(size) for size in sizes])[order]
    by_voxel = {
        name: _joined([getattr(estimate, name) for estimate in estimates], order)
        for name in ("parameters", "total", "iew", "flags")
    }
    predictor = _GroupPredictor(tuple(estimate.predictor for estimate in estimates), groups, rows)
    by_volume = np.average([(r.mse, r.bias, r.signal) for r in residuals], axis=0, weights=sizes)
    return replace(
        fits[0],
        metadata=fits[0].metadata | tensor.metadata,
        _estimate=replace(estimates[0], predictor=predictor, **by_voxel),
        _residuals=Residuals(_joined([r.rmse for r in residuals], order), *by_volume),
        _coverage=tensor.coverage,
    )
