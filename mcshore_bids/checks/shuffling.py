"""Whether a scan's slices were shuffled, and whether its table by slice is the right one.

Both are judged from the mean magnitude of each slice in each volume.
"""

import logging

import numpy as np
from scipy.optimize import nnls

from mcshore_bids.arrays import Array, release
from mcshore_bids.checks.design import indicators, label_rows
from mcshore_bids.checks.dropouts import slice_axis
from mcshore_bids.errors import ModelError
from mcshore_bids.imaging.series import Series
from mcshore_bids.model.acquisition import Acquisition
from mcshore_bids.model.kernel import FW_DIFFUSIVITY
from mcshore_bids.model.slices import SliceTable, times_since_excitation

logger = logging.getLogger(__name__)

# The thresholds were tuned on the scans of ``benchmarks.shuffled``, and on four real scans
# without stripes, whose distance is 0.02 and whose sorting gains at most 2.8.
#: A scan has stripes if half of its slices' log means are further than this from what the slice
#: and the volume explain,
_MIN_STRIPES = 0.06
#: and if sorting each slice's volumes by brightness divides that distance by this.
_MIN_SORTING_GAIN = 2.5
#: The stripes are dropout if more than this fraction of the volumes have none. A judgement.
_MIN_INTACT = 0.15
#: Another table is better if it divides the RMS residual of the slices' means by this.
_MIN_TABLE_GAIN = 1.5
#: A table does not describe a scan if that residual is above this fraction of the means.
_MAX_RESIDUAL = 0.15

#: A slice is tested if it holds this fraction of the largest slice's voxels, and this many.
_MIN_AREA, _MIN_VOXELS = 0.3, 30
#: The tests need this many slices, and this many volumes of one shell.
_MIN_SLICES, _MIN_VOLUMES = 4, 6
#: The T1 in s, the diffusivities in mm²/s and the inversion efficiencies that a slice may hold.
_TISSUE_T1, _TISSUE_DIFFUSIVITY = np.geomspace(0.3, 2.2, 12), (3e-4, 1e-3)
_FLUID_T1, _EFFICIENCY = (3.0, 4.5), (0.8, 1.0)

_TABLE = (
    "Give each slice's inversion time as InversionTimePerSlice, or in a _dwi.tsv with the columns "
    "volume and slice. `mcshore import` builds it from the sequence's settings."
)


def check_slices(series: Series, mask: Array, images: Array, *, keep: bool = False) -> None:
    """Refuse a shuffled scan that lacks its table, or whose table is not its own.

    Parameters
    ----------
    series
        Before motion correction.
    mask : (x, y, z)
        The brain.
    images : (volumes,)
        The joined image, from 0, that each volume came from. Each may have its own gain.
    keep
        Warn, and do not raise `ModelError`.
    """
    table = series.slices
    levels = _slice_means(series.data, mask, slice_axis(series))
    if np.isfinite(levels).any(axis=0).sum() < _MIN_SLICES:
        return
    if table:
        levels[images != np.bincount(images, series.acquisition.inverted).argmax()] = np.nan
    fault = _table_fault(levels, table) if table else _stripes(levels, series.acquisition)
    if fault and not keep:
        raise ModelError(f"{fault} To fit the images as they are, give --keep-gains.")
    if fault:
        logger.warning(fault)


def _slice_means(data: Array, mask: Array, axis: int) -> Array:
    """Return the mean magnitudes (volumes, slices), and NaN for small or incomplete slices."""
    areas = mask.sum(axis=tuple({0, 1, 2} - {axis}))
    levels = np.full((data.shape[3], len(areas)), np.nan)
    for index in np.flatnonzero(areas >= max(_MIN_AREA * areas.max(), _MIN_VOXELS)):
        voxels = np.argwhere(mask.take(index, axis))[:: -(-areas[index] // 400)]
        values = np.abs(np.moveaxis(data, axis, 0)[index][*voxels.T], dtype=float)
        levels[:, index] = values.mean(axis=0)
    release(data)
    return np.where(np.isfinite(levels) & (levels > 0), levels, np.nan)


def _stripes(levels: Array, acquisition: Acquisition) -> str | None:
    """Describe the stripes of a shuffled scan: every slice has the same levels in another order."""
    shells = indicators(label_rows(acquisition.shell_index, acquisition.echo_times)).T > 0
    logs = np.log(levels[:, np.isfinite(levels).mean(axis=0) > 0.5])
    parts = [logs[shell & np.isfinite(logs).all(axis=1)] for shell in shells]
    if logs.shape[1] < _MIN_SLICES or not (parts := [p for p in parts if len(p) >= _MIN_VOLUMES]):
        return None
    before, after = (
        np.median(np.abs(np.vstack([_interaction(order(part)) for part in parts])))
        for order in (np.asarray, lambda part: np.sort(part, axis=0))
    )
    if before < max(_MIN_STRIPES, _MIN_SORTING_GAIN * after) or _spares_volumes(parts):
        return None
    return (
        "The images have stripes that move through the slices from one volume to the next, as a "
        "slice-shuffled scan such as ZEBRA has: each slice of a volume has its own inversion "
        f"time. {_TABLE}"
    )


def _spares_volumes(parts: list[Array]) -> bool:
    """Test the rival cause: slice dropout leaves some volumes intact, and shuffling leaves none.

    Dropout only darkens, so a slice's upper quartile is its level without any.
    """
    logs = np.vstack([part - np.quantile(part, 0.75, axis=0) for part in parts])
    stripes = np.abs(logs - np.median(logs, axis=1, keepdims=True)).mean(axis=1)
    return bool(np.mean(stripes < _MIN_STRIPES) > _MIN_INTACT)


def _interaction(logs: Array) -> Array:
    """Remove each slice's mean, and then each volume's median."""
    logs = logs - logs.mean(axis=0)
    return np.asarray(logs - np.median(logs, axis=1, keepdims=True))


def _table_fault(levels: Array, table: SliceTable) -> str | None:
    """Describe a table that runs the wrong way, or that does not fit for another reason."""
    levels = table.as_acquired(levels)
    inversion, bvals = (table.as_acquired(table.by_slice(n)) for n in ("recovery_times", "bvals"))
    first = table.acquisitions[0]
    repetition = np.full(inversion.shape, np.inf)
    if first.repetition_times is not None:
        repetition = table.as_acquired(table.by_slice("repetition_times"))
    if first.echo_times is not None:
        levels[table.as_acquired(table.by_slice("echo_times")) > first.echoes[0] + 1e-3] = np.nan
    if first.is_mixed:
        levels[table.as_acquired(table.by_slice("inverted")) == 0] = np.nan
    columns = np.array([inversion, repetition, bvals])
    residual = _residual(levels, columns)
    reverse = _residual(levels, columns[..., ::-1])
    if residual > _MIN_TABLE_GAIN * reverse and reverse < _MAX_RESIDUAL:
        return (
            "The slices of the table run the other way from those of the image: reversed, it "
            f"leaves a residual of {reverse:.0%} in the slices' mean signal, against "
            f"{residual:.0%}. Check the slice order, and the sign of SliceEncodingDirection."
        )
    if residual > _MAX_RESIDUAL:
        fault = (
            "The table by slice does not describe the images: it leaves a residual of "
            f"{residual:.0%} in the slices' mean signal. Check its slice order, shift and "
            "multiband factor against the sequence, and that the images are not sorted already."
        )
        # With too few b = 0 volumes, a bundle that fills the slices leaves such a residual too.
        if (
            np.sum(np.isfinite(levels) & (bvals == 0), axis=0)[
                np.isfinite(levels).any(axis=0)
            ].min()
            >= _MIN_VOLUMES
        ):
            return fault
        logger.warning(fault)
    elif np.isfinite(repetition).any() and np.nanmax(repetition) == np.nanmin(repetition):
        _check_history(levels, columns)
    return None


def _check_history(levels: Array, columns: Array) -> None:
    """Warn if the images show that a slice's time since its last excitation varies."""
    history = np.array(
        [columns[0], times_since_excitation(columns[0], columns[1, :, 0]), columns[2]]
    )
    if _residual(levels, columns) > _MIN_TABLE_GAIN * _residual(levels, history):
        logger.warning(
            "When the order of the slices changes, so does the time since each was last excited, "
            "and the images show it. With one RepetitionTime, the T1 and the fraction of free "
            "water are biased. Give that time, TR + TI − the slice's TI in the volume before, as "
            "RepetitionTimePerSlice. `mcshore import` computes it."
        )


def _residual(levels: Array, columns: Array) -> float:
    """Return the relative RMS residual of each slice's means under its own mixture of tissues.

    `columns` (3, volumes, slices) holds the inversion times, the repetition times and b.
    """
    atoms = [(t1, d, eta) for t1 in _TISSUE_T1 for d in _TISSUE_DIFFUSIVITY for eta in _EFFICIENCY]
    atoms += [(t1, FW_DIFFUSIVITY, eta) for t1 in _FLUID_T1 for eta in _EFFICIENCY]
    (t1, diffusivity, eta), squares = np.transpose(atoms), []
    for own, table in zip(levels.T, columns.T, strict=True):
        used = np.isfinite(own) & ~np.isnan(table).any(axis=1)
        # The b = 0 volumes, which have no anisotropy, are used alone if there are enough.
        if (unweighted := used & (table[:, 2] == 0)).sum() >= _MIN_VOLUMES:
            used = unweighted
        if used.sum() >= _MIN_VOLUMES:
            inversion, repetition, b = table[used].T[..., None]
            recovered = 1 - (1 + eta) * np.exp(-inversion / t1) + eta * np.exp(-repetition / t1)
            # The constant stands for the noise floor.
            design = np.column_stack([np.abs(recovered) * np.exp(-b * diffusivity), 1 + 0 * b])
            squares.append(nnls(design, own[used] / np.linalg.norm(own[used]), maxiter=999)[1] ** 2)
    # No real scan is described to better than a few parts in a thousand.
    return float(np.sqrt(np.median(squares or [0]) + 0.002**2))
