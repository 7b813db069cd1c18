"""``topup``: correcting susceptibility distortion with FSL, through Nipype's interfaces."""

import logging
import os
import shutil
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from nibabel.affines import voxel_sizes

from mcshore_bids.arrays import Array
from mcshore_bids.errors import InputError, MCShoreError
from mcshore_bids.imaging.correction.fieldmaps import on_grid
from mcshore_bids.imaging.correction.warps import PhaseEncoding
from mcshore_bids.imaging.series import Grid, Series
from mcshore_bids.interfaces.preproc import FieldMapStep
from mcshore_bids.io.bids.fieldmaps import read_epi
from mcshore_bids.io.formats import atomic
from mcshore_bids.io.formats.images import read_header, read_volumes
from mcshore_bids.model.acquisition import Acquisition

logger = logging.getLogger(__name__)

# Nipype hands its command lines to a shell unquoted, so every name is fixed and relative.
_PAIR, _TABLE, _BASE = "b0_pair.nii", "acqparams.txt", "topup"
_DISTORTED, _CORRECTED = "distorted.nii", "corrected.nii"
#: The relaxation times, in seconds, that change a b = 0 image most: those of CSF and of tissue.
_T1, _T2 = 4.0, 0.06
#: Warn if the two images' CSF or tissue signals differ by more than this fraction. Not tuned.
_MAX_MISMATCH = 0.5
#: topup is reported to reject readout times outside 0.01 to 0.2 s.
_READOUTS = (0.0101, 0.199)


def check_fsl() -> None:
    """Raise unless topup and applytopup can be run."""
    missing = [name for name in ("topup", "applytopup") if shutil.which(name) is None]
    if missing or not os.environ.get("FSLDIR"):
        cause = f"{missing[0]} is not on the PATH" if missing else "FSLDIR is not set"
        raise MCShoreError(
            f"--preproc topup needs FSL, and {cause}. Set up FSL, or leave topup out of --preproc."
        )


class CorrectDistortion(FieldMapStep):
    """Estimate the field from one pair of b = 0 images with FSL, and unwarp every volume.

    It takes the first field map, which must be a reversed scan. Both sidecars need
    ``PhaseEncodingDirection`` and a readout time.

    Examples
    --------
    >>> topup = CorrectDistortion(series_file="dwi.nii.gz", mask_file="mask.nii.gz")
    >>> topup.run(reverse_file="reverse.nii.gz").outputs.series_file
    '.../dwi_topup.nii'
    """

    def _run(self) -> dict[str, Any]:
        check_fsl()
        series, fieldmaps = self.series(), self._fieldmaps()
        encodings = set(series.volume_encodings)
        if not fieldmaps or len(encodings) != 1 or not (forward := encodings.pop()).readout_time:
            cause = (
                "topup needs its one PhaseEncodingDirection, its readout time and a reversed scan"
            )
            raise InputError(self.inputs.series_file, cause, "Check its sidecar and reverse_file.")
        stored = read_epi(fieldmaps[0], series.acquisition.b0_threshold)
        reverse, backward = on_grid(*stored, series.grid)
        if not forward.opposes(backward):
            cause = "its phase encoding is not opposite to that of the series"
            raise InputError(fieldmaps[0][0].image, cause, "Give a reversed scan.")
        unweighted = np.flatnonzero(reverse.acquisition.b0_mask)
        own, other = matching_volumes(series.acquisition, reverse.acquisition[unweighted])
        images = np.stack([series.data[..., own], reverse.data[..., unweighted[other]]], axis=-1)
        # topup takes no phase encoding along the third axis, so that one swaps with the second.
        axes = (0, 2, 1) if forward.axis == 2 else (0, 1, 2)
        _write(_PAIR, np.abs(images), series.grid, axes)
        _write_table((forward, backward), axes)
        _estimate_field(series.grid.shape)
        return self._pass_on(self._note_fieldmap(_unwarp(series, axes), fieldmaps[0]), "topup")


def matching_volumes(acquisition: Acquisition, pair: Acquisition) -> tuple[int, int]:
    """Choose a b = 0 volume of the series, and one of the reversed b = 0 volumes in `pair`.

    They are the two that are nearest in contrast, and among such the brightest.
    """
    volumes = np.flatnonzero(acquisition.b0_mask)
    own = _recovery(acquisition.inversion_times, len(acquisition))[volumes, None]
    other = _recovery(pair.inversion_times, 1)
    mismatch, dimness = np.abs(own - other), -np.minimum(own, other)
    if acquisition.echo_times is not None:
        echoes = acquisition.echo_times[volumes, None]
        dimness = dimness + echoes / _T2
        if pair.echo_times is not None:
            mismatch = mismatch + np.abs(echoes - pair.echo_times) / _T2
    row, column = np.unravel_index(np.argmin(mismatch + 0.1 * dimness), mismatch.shape)
    if mismatch[row, column] > _MAX_MISMATCH:
        logger.warning(
            "No reversed b = 0 image has the inversion and echo times of one in the series. "
            "topup may take the difference in contrast for distortion."
        )
    return int(volumes[row]), int(column)


def _recovery(inversion_times: Array | None, count: int) -> Array:
    times = np.full(count, np.nan) if inversion_times is None else inversion_times
    return np.asarray(np.nan_to_num(1 - 2 * np.exp(-times / _T1), nan=1))


def _write(name: str, data: Array, grid: Grid, axes: tuple[int, ...]) -> None:
    """Write for FSL, with a left-handed affine so that it reads the voxels as they are stored."""
    data = data.transpose(*axes, 3)
    if not all(np.isfinite(slab).all() for slab in data):
        data = np.nan_to_num(data, posinf=0, neginf=0)
    x, y, z = voxel_sizes(grid.affine)[list(axes)]
    atomic.write_image(Path(name), data, Grid(data.shape[:3], np.diag([-x, y, z, 1])))


def _write_table(encodings: tuple[PhaseEncoding, ...], axes: tuple[int, ...]) -> None:
    shortest, longest = sorted(e.readout_time for e in encodings)
    # Only the ratio of the two times bears on the images.
    factor = min(max(1, _READOUTS[0] / shortest), _READOUTS[1] / longest)
    rows = [[*(e.vector[a] for a in axes), factor * e.readout_time] for e in encodings]
    np.savetxt(_TABLE, rows, fmt="%d %d %d %.8g")


def _estimate_field(shape: tuple[int, ...]) -> None:
    # The usual configuration halves the resolution at first, which needs even sizes.
    config = "b02b0_1.cnf" if any(size % 2 for size in shape) else "b02b0.cnf"
    _call("TOPUP", in_file=_PAIR, out_base=_BASE, config=config)


def _unwarp(series: Series, axes: tuple[int, ...]) -> Series:
    _write(_DISTORTED, series.data, series.grid, axes)
    try:
        _call(
            "ApplyTOPUP",
            in_files=[_DISTORTED],
            in_index=[1],
            in_topup_fieldcoef=f"{_BASE}_fieldcoef.nii",
            in_topup_movpar=f"{_BASE}_movpar.txt",
            method="jac",
            out_corrected=_CORRECTED,
        )
        data = np.ascontiguousarray(read_volumes([read_header(_CORRECTED)]).transpose(*axes, 3))
    finally:
        for name in (_DISTORTED, _CORRECTED):
            Path(name).unlink(missing_ok=True)
    if data.shape != series.data.shape:
        raise MCShoreError(f"FSL's applytopup turned {series.data.shape} into {data.shape}.")
    for corrected, slab in zip(data, series.data, strict=True):
        corrected[~np.isfinite(slab)] = np.nan
    return replace(series, data=data, phase=None)


def _call(interface: str, **inputs: Any) -> None:
    # Slow to import, and most runs do not need it.
    from nipype.interfaces import fsl

    command = getattr(fsl, interface)(encoding_file=_TABLE, output_type="NIFTI", **inputs)
    command.terminal_output = "allatonce"
    result = command.run(ignore_exception=True)
    runtime = result.runtime
    if getattr(runtime, "returncode", 1) or getattr(runtime, "traceback", None):
        said = "\n".join(getattr(runtime, name, None) or "" for name in ("stdout", "stderr"))
        cause = said.strip()[-1500:] or "it did not write its results"
        raise MCShoreError(f"FSL's {command.cmd} failed: {cause}")
