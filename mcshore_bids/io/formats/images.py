"""Checking and reading users' images."""

import logging
import math
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache
from itertools import product
from pathlib import Path

import nibabel as nib
import numpy as np
from isal.igzip_lib import IsalError
from nibabel.affines import apply_affine, voxel_sizes
from nibabel.nifti1 import unit_codes
from nibabel.spatialimages import HeaderDataError
from scipy import ndimage

from mcshore_bids.arrays import Array, copy_reversed
from mcshore_bids.errors import InputError, Problems
from mcshore_bids.imaging.series import Grid
from mcshore_bids.io.formats.limits import MAX_AXIS, MAX_VALUES, MAX_VOLUMES, MAX_VOXELS, refuse
from mcshore_bids.io.formats.nifti import is_gzipped, open_nifti, read_blocks
from mcshore_bids.io.formats.spool import Spool
from mcshore_bids.io.formats.text import check_file, stamp
from mcshore_bids.parallel import Workers

logger = logging.getLogger(__name__)

_AGAIN = "Copy or convert it again."
#: No gzip stream expands by more than this factor.
_MAX_COMPRESSION = 1032
#: Grids are the same if they agree to this many voxels, which is well above a header's rounding.
_GRID_TOLERANCE = 0.05


@dataclass(frozen=True)
class Header:
    """What is known of an image before its voxels are read."""

    path: Path
    grid: Grid
    volumes: int
    nifti: nib.Nifti1Header


def read_header(path: str | os.PathLike[str]) -> Header:
    """Check an image's header against the limits, and the file's length against the header."""
    path = Path(path)
    check_file(path)
    with _reading(path), np.errstate(all="ignore"):
        nifti = _parse_header(path)
        x, y, z, *rest = (*map(int, nifti.get_data_shape()), 1, 1, 1)
        volumes = math.prod(rest)
        check_size(path, (x, y, z, *rest))
        if sum(length > 1 for length in rest) > 1:
            cause = f"it has {len(nifti.get_data_shape())} dimensions"
            raise InputError(path, cause, "Put all the volumes along the fourth.")
        if nifti.get_data_dtype().kind not in "iuf":
            cause = f"its voxels are {nifti.get_value_label('datatype')}"
            remedy = "Store real numbers: complex data as part-mag and part-phase images."
            raise InputError(path, cause, remedy)
        size = x * y * z * volumes * nifti.get_data_dtype().itemsize
        _check_complete(path, nifti.get_data_offset() + size, *stamp(path))
        return Header(path, _grid(path, nifti, (x, y, z)), volumes, nifti)


def peek_volumes(path: Path) -> int:
    """Count an image's volumes; 0 if it is faulty, which inspecting the scan will report."""
    header = Problems().attempt(read_header, path)
    return header.volumes if header else 0


def check_size(path: Path, shape: Sequence[int]) -> None:
    """Refuse a shape (x, y, z, volumes...) that is empty or beyond the limits."""
    voxels, volumes = math.prod(shape[:3]), math.prod(shape[3:])
    claim = "its size is given as " + " × ".join(map(str, [*shape[:3], volumes]))
    if min(shape) < 1:
        raise InputError(path, claim, _AGAIN)
    for count, limit, what in [
        (max(shape[:3]), MAX_AXIS, "voxels along an axis"),
        (voxels, MAX_VOXELS, "voxels in a volume"),
        (volumes, MAX_VOLUMES, "volumes"),
        (voxels * volumes, MAX_VALUES, "values in a series"),
    ]:
        if count > limit:
            remedy = "If the header is right, crop or split the image."
            refuse(path, f"{claim}, beyond the limit of {limit:,} {what}", remedy)


def read_image(path: str | os.PathLike[str]) -> tuple[Array, Grid]:
    """Return an image as float32 in C order: (x, y, z) for one volume, else (x, y, z, volumes)."""
    header = read_header(path)
    data = read_volumes([header])
    return data[..., 0] if header.volumes == 1 else data, header.grid


def read_volumes(
    headers: Sequence[Header],
    keep: Array | None = None,
    *,
    n_jobs: int = 1,
    into: Path | None = None,
) -> Array:
    """Return the volumes of images on one grid, in turn, as float32 (x, y, z, volumes).

    Little memory is needed beyond the result.

    Parameters
    ----------
    headers
        From `read_header`.
    keep : (volumes,), optional
        True for the volumes to return, counting through the images in turn.
    n_jobs
        With more than one, a block is transposed while the next is decompressed.
    into
        A ``.npy`` file to hold the result, which is then a read-only map of it.
    """
    keep = np.ones(sum(header.volumes for header in headers), bool) if keep is None else keep
    shape = (*headers[0].grid.shape, int(keep.sum()))
    if into:
        spool = Spool(into, shape)
        _each_block(headers, keep, spool.add, n_jobs)
        return spool.finish(Workers(n_jobs))
    with _reading(headers[0].path):
        data = np.empty(shape, np.float32)
    _each_block(
        headers, keep, lambda block, volumes: copy_reversed(block, data[..., volumes]), n_jobs
    )
    return data


def blank_volumes(data: Array) -> Array:
    """Return True for each volume of (x, y, z, volumes) that is zero or not finite throughout."""
    blank = np.ones(data.shape[3], bool)
    # The middle of the head settles nearly every volume at once.
    for slab in sorted(range(len(data)), key=lambda x: abs(2 * x - len(data))):
        values = data[slab][..., blank]
        blank[blank] = ~(np.isfinite(values) & (values != 0)).any(axis=(0, 1))
    return blank


def verify_image(header: Header) -> None:
    """Read an image to its end without keeping it, which shows damage that a header cannot."""
    for _ in _blocks(header):
        pass


def same_grid(first: Grid, second: Grid) -> bool:
    """Tell whether two grids have one shape and agree everywhere to a twentieth of a voxel."""
    if tuple(first.shape) != tuple(second.shape):
        return False
    corners = np.array(list(product(*[(0, length) for length in first.shape])))
    moved = apply_affine(np.linalg.solve(second.affine, first.affine), corners)
    return bool(np.abs(moved - corners).max() < _GRID_TOLERANCE)


def like_voxels(first: Grid, second: Grid) -> bool:
    """Tell whether two grids differ only in position and tilt, and not in shape, size or order."""
    sizes = [voxel_sizes(grid.affine) for grid in (first, second)]
    same_order = nib.aff2axcodes(first.affine) == nib.aff2axcodes(second.affine)
    return (
        tuple(first.shape) == tuple(second.shape)
        and same_order
        and np.allclose(sizes[0], sizes[1], 1e-3)
    )


def check_same_grid(header: Header, reference: Header) -> None:
    """Raise unless an image lies on the grid of `reference`."""
    if not same_grid(header.grid, reference.grid):
        own, other = (" × ".join(map(str, each.grid.shape)) for each in (header, reference))
        detail = (
            "its position or orientation differs"
            if own == other
            else f"{own} voxels against {other}"
        )
        cause = f"it is not on the grid of {reference.path.name}: {detail}"
        remedy = "Resample it, or leave it out with --bids-filter-file."
        if own != other:
            raise InputError(header.path, cause, remedy)
        refuse(header.path, cause, remedy)


def read_mask(path: Path) -> tuple[Array, Grid]:
    """Return a Boolean mask, never empty, and its grid. Probabilities are thresholded at 0.5."""
    header = read_header(path)
    if header.volumes > 1:
        raise InputError(path, f"the mask has {header.volumes} volumes", "Give a 3D image.")
    values = np.nan_to_num(read_volumes([header])[..., 0], copy=False)
    mask = values > (0.5 if 0.5 < values.max() <= 1.001 else 0)
    if not mask.any():
        raise InputError(
            path, "the mask is empty", "Replace it, or remove it to have one computed."
        )
    return mask, header.grid


def load_mask(path: Path, grid: Grid) -> Array:
    """Return a mask as Booleans on `grid`, resampled by nearest neighbour if it is on another."""
    mask, own = read_mask(path)
    unplaced = not (own.qform_code or own.sform_code) and own.shape == tuple(grid.shape)
    if unplaced or same_grid(own, grid):
        return mask
    to_mask = np.linalg.solve(own.affine, grid.affine)
    resampled = ndimage.affine_transform(
        mask.view(np.uint8), to_mask, output_shape=grid.shape, order=0, mode="grid-constant"
    )
    if not resampled.any():
        cause = "the mask does not overlap the diffusion image"
        raise InputError(path, cause, "Give a mask in the space of that image.")
    logger.info("The mask %s is on another grid and was resampled.", path.name)
    return np.asarray(resampled, bool)


def _each_block(
    headers: Sequence[Header], keep: Array, store: Callable[[Array, slice], None], n_jobs: int
) -> None:
    """Pass the kept volumes to `store`, a few at a time as (n, z, y, x), with their indices."""
    seen = filled = 0
    stored: list[Future[None]] = []
    with ThreadPoolExecutor(1) as helper:
        for block in (block for header in headers for block in _blocks(header)):
            wanted = keep[seen : seen + len(block)]
            kept = block if wanted.all() else block[wanted]
            stored.append(helper.submit(store, kept, slice(filled, filled + len(kept))))
            seen, filled = seen + len(block), filled + len(kept)
            # The next block will overwrite the one before this.
            while len(stored) > (n_jobs > 1):
                stored.pop(0).result()
        for last in stored:
            last.result()


def _blocks(header: Header) -> Iterator[Array]:
    with _reading(header.path):
        yield from read_blocks(header.path, header.nifti)


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    """Turn the many ways in which a damaged file fails into an error that names it."""
    try:
        yield
    except EOFError as error:
        raise InputError(path, "it is cut off before the end of its data", _AGAIN) from error
    except MemoryError as error:
        raise InputError(path, "it does not fit in memory", "Ask for more, or crop it.") from error
    except (OSError, ValueError, OverflowError, HeaderDataError, IsalError) as error:  # type: ignore[misc]
        raise InputError(path, f"it is damaged ({error})", _AGAIN) from error


def _parse_header(path: Path) -> nib.Nifti1Header:
    """Read the fixed part alone: extensions are not needed, and may claim any length."""
    with open_nifti(path) as file:
        start = file.read(nib.Nifti2Header.sizeof_hdr)
    for kind, magic in ((nib.Nifti1Header, start[344:347]), (nib.Nifti2Header, start[4:7])):
        if magic == kind.single_magic and len(start) >= kind.sizeof_hdr:
            header = kind(start[: kind.sizeof_hdr], check=False)
            header.check_fix(logger=logging.Logger("nibabel", logging.CRITICAL))
            header.set_data_offset(header.get_data_offset() or kind.single_vox_offset)
            header.get_slope_inter()
            return header
    raise InputError(path, "it is not a NIfTI image", "Convert it to .nii or .nii.gz.")


@lru_cache(1024)
def _check_complete(path: Path, expected: int, size: int, _changed: int) -> None:
    """Remember a whole file while it is unchanged, since some must be unpacked to tell."""
    if expected > size * (_MAX_COMPRESSION if is_gzipped(path) else 1):
        raise EOFError
    if not is_gzipped(path):
        return
    # A gzip file ends with the length of its content, so a whole one need not be unpacked.
    with path.open("rb") as file:
        file.seek(-4, os.SEEK_END)
        if int.from_bytes(file.read(), "little") == expected % 2**32:
            return
    # It may still be whole, if it is padded or was compressed in several pieces.
    with open_nifti(path) as stream:
        while expected > 0 and (piece := stream.read(2**22)):
            expected -= len(piece)
        stream.read(1)
    if expected > 0:
        raise EOFError


def _grid(path: Path, nifti: nib.Nifti1Header, shape: tuple[int, int, int]) -> Grid:
    affine = nifti.get_best_affine()
    if not np.isfinite(affine).all() or np.linalg.cond(affine[:3, :3]) > 1e5:
        raise InputError(path, "its header gives no usable voxel size or orientation", _AGAIN)
    to_mm = _millimetres(nifti, float(voxel_sizes(affine).min()))
    affine = np.diag([to_mm, to_mm, to_mm, 1]) @ affine
    return Grid(shape, affine, int(nifti["qform_code"]), int(nifti["sform_code"]))


def _millimetres(nifti: nib.Nifti1Header, voxel_size: float) -> float:
    """Return the header's unit of length in mm. Some tools declare a unit that they do not use."""
    unit = unit_codes.label.get(int(nifti["xyzt_units"]) % 8)
    if unit == "meter" and voxel_size < 0.02:
        return 1e3
    return 1e-3 if unit == "micron" and voxel_size > 20 else 1.0
