"""A series outside any dataset: one NIfTI, with its ``.bval``, ``.bvec`` and ``.json``.

This is how stages hand a series on. Beside an image that we write lies a hidden copy of its
voxels in C order, which later stages map into memory. Without it they read the image.
"""

import glob
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from mcshore_bids.imaging.series import Series
from mcshore_bids.io.bids.raw import timing_metadata
from mcshore_bids.io.bids.reading import Overrides, load_series
from mcshore_bids.io.bids.sidecars import metadata_of
from mcshore_bids.io.bids.source import ImageFiles, Source
from mcshore_bids.io.derivatives.naming import sibling
from mcshore_bids.io.formats.atomic import atomic_path, write_image, write_json
from mcshore_bids.io.formats.frames import fsl_to_scanner, scanner_to_fsl, voxel_to_scanner
from mcshore_bids.io.formats.images import read_header, read_image, read_volumes
from mcshore_bids.io.formats.nifti import is_gzipped
from mcshore_bids.io.formats.text import read_json, stamp
from mcshore_bids.model.acquisition import Acquisition
from mcshore_bids.parallel import Workers

#: The fields of an input's sidecar that later stages need, beyond the timings.
_PASSED_ON = (
    "SliceEncodingDirection",
    "PhaseEncodingDirection",
    "PhaseEncodingAxis",
    "TotalReadoutTime",
    "EstimatedTotalReadoutTime",
)
#: Our own fields: the volumes of each joined image, and the axes of a table not in FSL's frame.
_ORIGIN = ("JoinedImages", "GradientAxes")
#: The argument of `Acquisition` that each field of our own sidecars holds.
_ARGUMENTS = {
    "InversionTimePerVolume": "inversion_times",
    "EchoTime": "echo_times",
    "RepetitionTime": "repetition_time",
    "RepetitionTimePreparation": "repetition_time",
    "BigDelta": "big_delta",
    "SmallDelta": "small_delta",
    "B0Threshold": "b0_threshold",
    "VolumeNumbers": "numbers",
    "NoiseFactors": "noise_factors",
}


def series_files(image: Path, **elsewhere: Path | None) -> ImageFiles:
    """Find the files of an image.

    Parameters
    ----------
    image
    **elsewhere
        ``bval``, ``bvec`` and ``json``, where they do not lie beside it under its name.
    """
    beside = {key: sibling(image, f".{key}") for key in ("bval", "bvec", "json")}
    found = {k: elsewhere.get(k) or (path if path.exists() else None) for k, path in beside.items()}
    return ImageFiles(image, tuple(filter(None, [found["json"]])), found["bval"], found["bvec"])


def series_metadata(series: Series) -> dict[str, Any]:
    """Return a sidecar from which the series can be read back whole.

    Parameters
    ----------
    series

    Returns
    -------
    dict
        By the names of BIDS, where it has them. Times are in seconds.
    """
    acquisition = series.acquisition
    fields = {
        "B0Threshold": acquisition.b0_threshold,
        "VolumeNumbers": acquisition.numbers,
        "NoiseFactors": acquisition.noise_factors,
        "NoiseSigma": series.noise_sigma,
        "PreprocessingSteps": series.steps,
    }
    known = {name: value for name, value in fields.items() if value is not None}
    return {**timing_metadata(acquisition), **series.metadata, **known}


def save_series(
    stem: Path,
    series: Series,
    *,
    same_as: Path | None = None,
    copy: Path | None = None,
    n_jobs: int = 1,
) -> ImageFiles:
    """Write a series under a name without its extension, and its phase if it has one.

    Parameters
    ----------
    stem, series
    same_as
        An image that holds these very voxels. It is linked to, which is faster than writing.
    copy
        A ``.npy`` file that holds them. It is moved, to become the hidden copy.
    n_jobs
        With two, the image and its copy are written at once.
    """
    # A copy of the voxels can be lost when the linked image is touched. The phase must not be.
    same_as = same_as if series.phase is None else None
    image = Path(f"{stem}.nii" + ".gz" * bool(same_as and is_gzipped(same_as)))
    for stale in stem.parent.glob(f".{glob.escape(stem.name)}.nii*"):
        stale.unlink()
    jobs: list[Callable[[], None]] = [partial(_write_or_link, image, series, same_as, n_jobs)]
    if copy is None:
        copy = image.with_name(f".{image.name}.partial.npy")
        jobs.append(partial(np.save, copy, series.data))
    Workers(n_jobs).map(lambda job: job(), jobs)
    copy.replace(_private(image, "npy"))
    # With every digit: motion correction would carry a rounded direction into each map.
    np.savetxt(f"{stem}.bval", [series.acquisition.bvals], "%.17g")
    np.savetxt(
        f"{stem}.bvec", scanner_to_fsl(series.acquisition.bvecs, series.grid.affine).T, "%.17g"
    )
    write_json(Path(f"{stem}.json"), series_metadata(series))
    if series.phase is not None:
        write_image(_private(image, "phase.nii"), series.phase, series.grid)
    return series_files(image)


def read_series(files: ImageFiles, *, n_jobs: int = 1) -> Series:
    """Read a series: exactly if its tables are our own, and otherwise with every check.

    Parameters
    ----------
    files
        From `series_files`.
    n_jobs
        Threads.

    Returns
    -------
    Series
        float32 (x, y, z, volumes), with directions in the scanner's frame.
    """
    # Whatever is wrong with a file, the checks say it better.
    with suppress(ValueError, TypeError):
        if series := _read_own(files, n_jobs):
            return series
    return check_series(files, Overrides(), n_jobs=n_jobs)


def check_series(files: ImageFiles, overrides: Overrides, **reading: Any) -> Series:
    """Read a series with every check. One that a stage wrote keeps its noise and its steps.

    Parameters
    ----------
    files
        From `series_files`.
    overrides, **reading
        As for `load_series`.

    Returns
    -------
    Series
        Its volumes are numbered as they lie in this image.
    """
    series = read_source(Source({}, (files,)), overrides, phase=True, **reading)
    sidecar = read_json(files.sidecars[-1]) if files.sidecars else {}
    if "B0Threshold" not in sidecar:
        return series
    acquisition, factors = series.acquisition, sidecar.get("NoiseFactors", ())
    if len(factors) == read_header(files.image).volumes:
        acquisition = acquisition.replace(noise_factors=np.take(factors, acquisition.numbers))
    return replace(series, acquisition=acquisition, **_history(sidecar))


def companions(image: Path) -> list[Path]:
    """List the files that are read with an image, and whose change changes the series.

    Parameters
    ----------
    image

    Returns
    -------
    list of Path
        Those that exist of its tables, its sidecar and the phase that a stage left with it.
    """
    phases = image.parent.glob(f".{glob.escape(image.name)}.*.phase.nii")
    return [*series_files(image).files[1:], *phases]


def read_source(source: Source, overrides: Overrides, **reading: Any) -> Series:
    """Do as `load_series` does, and keep what later stages need of what all sidecars agree on.

    Parameters
    ----------
    source, overrides, **reading
        As for `load_series`.

    Returns
    -------
    Series
    """
    series = load_series(source, overrides, **reading)
    first, *others = (
        {name: found.value for name in _PASSED_ON if (found := sidecars.find(name))}
        for sidecars in map(metadata_of, source.scans)
    )
    shared = {name: v for name, v in first.items() if all(o.get(name) == v for o in others)}
    return replace(series, metadata=shared | _origin(source, series))


def _origin(source: Source, series: Series) -> dict[str, Any]:
    """Return what the checks need in order to speak of the input's own files."""
    scan, origin = source.scans[0], dict[str, Any]()
    if len(source.scans) > 1:
        origin["JoinedImages"] = {path.name: read_header(path).volumes for path in source.images}
    if scan.scanner_table or scan.voxel_frame:
        axes = voxel_to_scanner(np.eye(3), series.grid.affine) if scan.voxel_frame else np.eye(3)
        origin["GradientAxes"] = axes.tolist()
    return origin


def _write_or_link(image: Path, series: Series, same_as: Path | None, n_jobs: int) -> None:
    if same_as:
        # Not every file system has links.
        with suppress(OSError), atomic_path(image) as link:
            link.symlink_to(same_as.absolute())
            return
    write_image(image, series.data, series.grid, n_jobs=n_jobs)


def _read_own(files: ImageFiles, n_jobs: int) -> Series | None:
    if files.phase or not (files.sidecars and files.bval and files.bvec):
        return None
    sidecar = read_json(files.sidecars[-1])
    tables = [sibling(files.sidecars[-1], extension) for extension in (".bval", ".bvec")]
    if "B0Threshold" not in sidecar or [files.bval, files.bvec] != tables:
        return None
    header = read_header(files.image)
    bvecs = fsl_to_scanner(np.loadtxt(files.bvec, ndmin=2).T, header.grid.affine)
    acquisition = Acquisition(
        np.loadtxt(files.bval, ndmin=1),
        bvecs,
        **{argument: sidecar[name] for name, argument in _ARGUMENTS.items() if name in sidecar},
    )
    if len(acquisition) != header.volumes:
        return None
    if np.allclose(acquisition.bvecs, bvecs, rtol=0, atol=1e-14):
        # Scaling unit vectors again changes their last bit, which would show in the maps.
        acquisition.bvecs = bvecs
    copy, phase = _private(files.image, "npy"), _private(files.image, "phase.nii")
    return Series(
        np.load(copy, mmap_mode="r") if copy.exists() else read_volumes([header], n_jobs=n_jobs),
        header.grid,
        acquisition,
        phase=read_image(phase)[0] if phase.exists() else None,
        metadata={name: sidecar[name] for name in (*_PASSED_ON, *_ORIGIN) if name in sidecar},
        **_history(sidecar),
    )


def _history(sidecar: dict[str, Any]) -> dict[str, Any]:
    """Return what earlier stages did to a series, as fields of `Series`."""
    steps = tuple(sidecar.get("PreprocessingSteps", ()))
    return {"steps": steps, "noise_sigma": sidecar.get("NoiseSigma")}


def _private(image: Path, ending: str) -> Path:
    """Name a hidden companion after the image's state, so that it cannot outlive a change."""
    size, changed = stamp(image)
    return image.with_name(f".{image.name}.{size}-{changed}.{ending}")
