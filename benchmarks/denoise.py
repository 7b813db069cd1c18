"""Our MP-PCA beside MRtrix3's ``dwidenoise`` on real scans, by measures that penalise blurring.

Held-out volumes: a quarter of the weighted volumes is withheld, the rest is denoised, and each
voxel's fit predicts the withheld raw samples. Their noise is independent, so only a more accurate
signal lowers the error. Added noise: noise is added and the result is compared with the scan as it
was, also after zero filling to a finer grid. Run as ``python -m benchmarks.denoise``.
"""

import subprocess
import tempfile
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path

import nibabel as nib
import numpy as np
from dipy.core.geometry import cart2sphere
from dipy.reconst.shm import real_sh_tournier
from scipy import ndimage
from scipy.signal import resample

from benchmarks.common import data_folder, print_table
from benchmarks.mask import SCANS
from mcshore_bids import Acquisition
from mcshore_bids.arrays import Array
from mcshore_bids.imaging.denoise import denoise
from mcshore_bids.imaging.mask import brain_mask
from mcshore_bids.imaging.series import Grid, Series
from mcshore_bids.parallel import Workers

Denoiser = Callable[[Series, Array], Array]
_SLICES, _FOLDS = 12, 4


def scans() -> Iterator[tuple[str, Series, Array]]:
    """Yield the middle slices of each real scan, and their brain mask."""
    for name, stem in (
        SCANS | {"two-shell": "bids-real/sub-multishell/dwi/sub-multishell_dwi"}
    ).items():
        stem = str(data_folder() / stem)
        image = nib.load(f"{stem}.nii.gz")
        acquisition = Acquisition(np.loadtxt(f"{stem}.bval"), np.loadtxt(f"{stem}.bvec").T)
        data = image.get_fdata(dtype=np.float32)
        mask = brain_mask(data, acquisition, image.affine)
        first = max((mask.shape[2] - _SLICES) // 2, 0)
        box = (*ndimage.find_objects(mask.astype(int))[0][:2], slice(first, first + _SLICES))
        yield name, Series(data[box], Grid(mask[box].shape, image.affine), acquisition), mask[box]


def ours(series: Series, mask: Array) -> Array:
    """Return the images as the step leaves them."""
    return (denoise(series, mask, Workers()) or series).data


def mrtrix(series: Series, mask: Array) -> Array:
    """Return the result of ``dwidenoise``, with a flat patch if there are too few slices."""
    with tempfile.TemporaryDirectory() as folder:
        nib.save(nib.Nifti1Image(series.data, np.eye(4)), Path(folder, "in.nii"))
        extent = ["-extent", "11,11,1"] if mask.shape[2] < 5 else []
        command = ["dwidenoise", "-quiet", "-nthreads", "0", *extent, "in.nii", "out.nii"]
        subprocess.run(command, cwd=folder, check=True)
        return nib.load(Path(folder, "out.nii"), mmap=False).get_fdata()


def blurred(series: Series, _: Array) -> Array:
    """Return the images under a Gaussian of one voxel: the control that no measure may reward."""
    return np.asarray(ndimage.gaussian_filter(series.data, 1, axes=(0, 1)))


def held_out_error(denoiser: Denoiser, series: Series, mask: Array) -> Array:
    """Return each voxel's squared error in predicting raw volumes from the other, denoised ones.

    Each shell is fitted by spherical harmonics of order 2, or 4 with over 25 directions.
    """
    acquisition, errors = series.acquisition, []
    weighted = acquisition.bvals > 50
    for fold in range(_FOLDS):
        held = weighted & (np.arange(len(weighted)) % _FOLDS == fold)
        rest = replace(series, data=series.data[..., ~held], acquisition=acquisition[~held])
        cleaned = denoiser(rest, mask)[mask]
        for shell in np.unique(acquisition.shell_index[held]):
            own = acquisition.shell_index == shell
            angles = cart2sphere(*acquisition.bvecs.T)[1:]
            basis = real_sh_tournier(4 if own.sum() > 25 else 2, *angles, legacy=False)[0]
            predictor = basis[own & held] @ np.linalg.pinv(basis[own & ~held])
            errors.append(cleaned[:, own[~held]] @ predictor.T - series.data[mask][:, own & held])
    return np.asarray(np.mean(np.hstack(errors) ** 2, axis=1))


def added_noise_error(denoiser: Denoiser, series: Series, mask: Array, zoom: float) -> Array:
    """Return each voxel's squared error, after adding noise and zero filling by `zoom` in plane."""
    sigma = 0.15 * np.median(series.data[mask][:, series.acquisition.bvals > 50])
    noise = np.random.default_rng(0).normal(0, sigma, series.data.shape)
    x, y = (round(zoom * size) for size in mask.shape[:2])
    clean, noisy, inside = (
        resample(resample(each, x, axis=0), y, axis=1).astype(np.float32)
        for each in (series.data, series.data + noise, mask.astype(float))
    )
    mask = inside > 0.5
    cleaned = denoiser(replace(series, data=noisy, grid=Grid(mask.shape, np.eye(4))), mask)
    return np.asarray(np.mean((cleaned - clean)[mask] ** 2, axis=1))


def main() -> None:
    """Print by how much each denoiser lowers the median voxel's squared error."""
    measures = {"held-out volumes": held_out_error} | {
        f"added noise, matrix × {zoom}": lambda *given, zoom=zoom: added_noise_error(*given, zoom)
        for zoom in (1, 1.5, 2)
    }
    rows = []
    for name, series, mask in scans():
        for measure, error in measures.items():
            raw = np.median(error(lambda series, _: series.data, series, mask))
            errors = [np.median(error(each, series, mask)) for each in (ours, mrtrix, blurred)]
            rows.append([name, measure, *(100 * (1 - each / raw) for each in errors)])
    print_table(["scan", "error removed, %", "ours", "dwidenoise", "Gaussian blur"], rows)


if __name__ == "__main__":
    main()
