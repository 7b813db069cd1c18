"""Moving voxels between NIfTI files and C-ordered arrays, a few volumes at a time.

A file holds one volume after another, and a fit wants one voxel's volumes side by side. NiBabel
would hold the whole series in both orders and spend most of its time in zlib, so it handles the
headers only and ISA-L does the compression.
"""

import shutil
import struct
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from io import BufferedIOBase
from pathlib import Path
from typing import Any, BinaryIO

import nibabel as nib
import numpy as np
from isal import igzip, igzip_threaded, isal_zlib

from mcshore_bids.arrays import Array
from mcshore_bids.imaging.series import Grid

#: Values moved at a time: 32 MB as float32, or 21 volumes of MUDI.
_BLOCK = 2**23
#: Bytes that are copied at a time, and that show how well an image compresses.
_PIECE = 2**22
#: Compressing takes most of the time of writing and reading, so it must save this fraction.
_MIN_SAVING = 0.2
#: It names the deflate method, and neither a file, a time nor an operating system.
_GZIP_HEADER = b"\x1f\x8b\x08" + bytes(6) + b"\xff"
_MAX_STORED_BYTES = 2**16 - 1


def is_gzipped(path: Path) -> bool:
    """Tell by its first bytes, since a browser may unpack a file and keep its name."""
    with path.open("rb") as file:
        return file.read(2) == b"\x1f\x8b"


def open_nifti(path: Path) -> BufferedIOBase:
    """Open the uncompressed bytes of a file."""
    file: Any = igzip.open(path, "rb") if is_gzipped(path) else path.open("rb")
    return file


def read_blocks(path: Path, header: nib.Nifti1Header) -> Iterator[Array]:
    """Yield successive volumes as (n, z, y, x), scaled. Two buffers hold them alternately."""
    x, y, z, *rest = (*map(int, header.get_data_shape()), 1, 1)
    volumes = int(np.prod(rest))
    slope, intercept = header.get_slope_inter()
    step = min(volumes, _volumes_per_block(x * y * z))
    buffers = np.empty((2, step, z, y, x), header.get_data_dtype())
    with open_nifti(path) as file:
        file.seek(header.get_data_offset())
        for start in range(0, volumes, step):
            block = buffers[start // step % 2, : volumes - start]
            for volume in block:
                if file.readinto(volume.reshape(-1).view(np.uint8)) < volume.nbytes:
                    raise EOFError
            if slope is not None and (slope, intercept) != (1, 0):
                with np.errstate(all="ignore"):
                    block = block * slope + intercept
            yield block
        # gzip compares its checksum only when it reaches the end.
        file.read(1)


def write_nifti(path: Path, array: Array, grid: Grid, *, n_jobs: int = 1) -> None:
    """Write a 3D or 4D array in place as NIfTI-1. `write_image` is the atomic way."""
    if array.shape[:3] != tuple(grid.shape) or array.ndim > 4:
        raise ValueError(f"an array of shape {array.shape} is not on a grid of {grid.shape}")
    header = _header(array, grid)
    series = array if array.ndim == 4 else array[..., None]
    step = min(series.shape[3], _volumes_per_block(int(np.prod(grid.shape))))
    buffer = np.empty((step, *grid.shape[::-1]), header.get_data_dtype())
    file = _compressor(path, n_jobs) if path.suffix == ".gz" else path.open("wb")
    with file, ThreadPoolExecutor(n_jobs) as threads:
        # Four zero bytes say that no extension follows the header.
        file.write(header.binaryblock + bytes(4))
        for start in range(0, series.shape[3], step):
            block = buffer[: series.shape[3] - start]
            planes = np.moveaxis(series[..., start : start + step], 1, 0), np.moveaxis(block, 2, 0)
            list((threads.map if n_jobs > 1 else map)(_copy_transposed, *planes))
            file.write(block.data.cast("B"))


def copy_nifti(source: Path, target: Path, *, n_jobs: int = 1) -> None:
    """Copy an image byte for byte into a gzip file, uncompressed if its values are mostly noise."""
    with open_nifti(source) as original, target.open("wb", buffering=_PIECE) as file:
        sample = original.read(_PIECE)
        original.seek(0)
        if len(isal_zlib.compress(sample, 1)) < (1 - _MIN_SAVING) * len(sample):
            with _compressor(file, n_jobs) as copy:
                shutil.copyfileobj(original, copy, _PIECE)
        else:
            _store(original, file)


def _store(original: BufferedIOBase, file: BinaryIO) -> None:
    """Write gzip (RFC 1952) of stored blocks (RFC 1951, section 3.2.4).

    ISA-L cannot leave data uncompressed, and zlib spends most of its time on the checksum.
    """
    file.write(_GZIP_HEADER)
    checksum = length = 0
    while block := original.read(_MAX_STORED_BYTES):
        file.write(struct.pack("<?HH", False, len(block), len(block) ^ 0xFFFF))
        file.write(block)
        checksum, length = isal_zlib.crc32(block, checksum), length + len(block)
    # An empty block is marked as the last.
    file.write(struct.pack("<?HHII", True, 0, 0xFFFF, checksum, length % 2**32))


def _copy_transposed(source: Array, target: Array) -> None:
    # Gathered first, the scattered values are transposed within the cache.
    target[:] = np.ascontiguousarray(source).T


def _volumes_per_block(voxels: int) -> int:
    return max(1, _BLOCK // voxels)


def _header(array: Array, grid: Grid) -> nib.Nifti1Header:
    header = nib.Nifti1Header()
    if array.dtype.kind in "iu":
        header.set_data_dtype(np.int32 if array.itemsize > 4 else array.dtype.newbyteorder("="))
    else:
        header.set_data_dtype(np.uint8 if array.dtype == bool else np.float32)
    header.set_data_shape(array.shape)
    header.set_qform(grid.affine, grid.qform_code)
    header.set_sform(grid.affine, grid.sform_code)
    header.set_xyzt_units("mm", "sec")
    header.set_slope_inter(1, 0)
    header.set_data_offset(header.single_vox_offset)
    return header


def _compressor(target: Path | BinaryIO, n_jobs: int) -> Any:
    return igzip_threaded.open(target, "wb", compresslevel=1, threads=n_jobs)
