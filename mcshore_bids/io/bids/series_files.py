"""A series as stages hand it on: one NIfTI, with its ``.bval``, ``.bvec`` and ``.json``.

Beside an image that we write lies a hidden copy of its voxels in C order, which later stages map
into memory. Without it they read the image.
"""

import glob
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

from mcshore_bids.arrays import Array
from mcshore_bids.imaging.series import Series
from mcshore_bids.io.bids.reading import Overrides, load_series
from mcshore_bids.io.bids.series_metadata import OWN_FIELD, series_metadata
from mcshore_bids.io.bids.sidecars import metadata_of
from mcshore_bids.io.bids.source import ImageFiles, Source
from mcshore_bids.io.derivatives.naming import sibling
from mcshore_bids.io.formats.atomic import link_or_copy, write_image, write_json
from mcshore_bids.io.formats.frames import scanner_to_fsl
from mcshore_bids.io.formats.nifti import is_gzipped
from mcshore_bids.io.formats.spool import hidden_companion
from mcshore_bids.parallel import Workers


def series_files(image: Path, **elsewhere: Path | None) -> ImageFiles:
    """Find the files beside an image. ``bval``, ``bvec`` and ``json`` name any that are not."""
    beside = {key: sibling(image, f".{key}") for key in ("bval", "bvec", "json")}
    found = {k: elsewhere.get(k) or (path if path.exists() else None) for k, path in beside.items()}
    return ImageFiles(image, tuple(filter(None, [found["json"]])), found["bval"], found["bvec"])


def companions(image: Path) -> list[Path]:
    """List the files that are read with an image: its tables, its sidecar and its hidden phase."""
    phases = image.parent.glob(f".{glob.escape(image.name)}.*.phase.nii")
    return [*series_files(image).files[1:], *phases]


def read_series(files: ImageFiles, *, n_jobs: int = 1) -> Series:
    """Call `load_series` for a stage's input. If a stage wrote it, its units are certain."""
    source, threshold = Source({}, (files,)), metadata_of(files).number(OWN_FIELD)
    if threshold is None or files.bval != sibling(files.sidecars[-1], ".bval"):
        return load_series(source, phase=True, n_jobs=n_jobs)
    overrides = Overrides(b0_threshold=threshold, trust_units=True)
    return load_series(source, overrides, phase=True, n_jobs=n_jobs, handed_on=True)


def save_series(
    stem: Path,
    series: Series,
    *,
    same_as: Path | None = None,
    copy: Path | None = None,
    n_jobs: int = 1,
) -> ImageFiles:
    """Write a series, and its phase if it has one.

    Parameters
    ----------
    stem
        The path without its extension.
    series
        Its directions are written in FSL's frame.
    same_as
        An image that holds the same voxels. It is linked to, which is faster than writing.
    copy
        A ``.npy`` file that holds them. It is moved, to become the hidden copy.
    n_jobs
        Threads. With two, the image and its copy are written at once.
    """
    # Hidden files are lost when a linked image is touched. The phase has no other copy.
    same_as = same_as if series.phase is None else None
    image = Path(f"{stem}.nii" + ".gz" * bool(same_as and is_gzipped(same_as)))
    for stale in stem.parent.glob(f".{glob.escape(stem.name)}.nii*"):
        stale.unlink()
    jobs: list[Callable[[], object]] = [
        partial(link_or_copy, same_as, image)
        if same_as
        else partial(write_image, image, series.data, series.grid, n_jobs=n_jobs)
    ]
    if copy is None:
        copy = image.with_name(f".{image.name}.partial.npy")
        jobs.append(partial(np.save, copy, series.data))
    Workers(n_jobs).map(lambda job: job(), jobs)
    copy.replace(hidden_companion(image, "npy"))
    save_gradients(image, series.acquisition.bvals, series.acquisition.bvecs, series.grid.affine)
    write_json(Path(f"{stem}.json"), series_metadata(series))
    if series.phase is not None:
        write_image(hidden_companion(image, "phase.nii"), series.phase, series.grid)
    return series_files(image)


def save_gradients(image: Path, bvals: Array, bvecs: Array, affine: Array) -> None:
    """Write the tables beside an image, with every digit: a rounded direction shows in the maps."""
    np.savetxt(sibling(image, ".bval"), [bvals], "%.17g")
    np.savetxt(sibling(image, ".bvec"), scanner_to_fsl(bvecs, affine).T, "%.17g")
