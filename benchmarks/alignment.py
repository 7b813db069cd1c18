"""Accuracy of aligning a T1-weighted image to a scan, and whether its score notices a failure.

Run as ``python -m benchmarks.alignment``. MCSHORE_TEST_DATA names the folder of public test data.

The T1-weighted head is real. Its diffusion scan is simulated from FreeSurfer's labels of it, and
never sees its intensities.
"""

import time
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import nibabel as nib
import numpy as np
from nibabel.affines import apply_affine, from_matvec
from scipy import ndimage
from scipy.spatial.transform import Rotation

from benchmarks.common import data_folder, print_table, verdict
from mcshore_bids import MCShoreModel
from mcshore_bids.arrays import Array
from mcshore_bids.imaging.alignment import Alignment, align
from mcshore_bids.imaging.mask import brain_mask
from mcshore_bids.imaging.volume import Volume
from mcshore_bids.io.atlases.labels import read_volume
from mcshore_bids.io.bids.series_files import read_series, series_files

#: The labels were halved in resolution, and lie half of an original voxel from the T1-weighted
#: image along each axis, in mm. antsRegistration finds 0.54, 0.43 and 0.46.
_LABEL_OFFSET = np.full(3, 0.5)
_WHITE = (2, 7, 16, 28, 41, 46, 60, 77, 85, 251, 252, 253, 254, 255)
_FLUID = (0, 4, 5, 14, 15, 24, 31, 43, 44, 63)
REAL_SCANS = {
    "straight": "bids-real/sub-wholebrain/dwi/sub-wholebrain_acq-straight_dwi.nii.gz",
    "tilted": "bids-real/sub-wholebrain/dwi/sub-wholebrain_acq-tilted_dwi.nii.gz",
    "prisma": "bids-real-pair/sub-prisma/dwi/sub-prisma_dir-AP_dwi.nii.gz",
}


@dataclass(frozen=True)
class Scan:
    """The tensor maps of a head, and its brain mask."""

    fa: Array
    md: Array
    mask: Volume

    def align(self, anatomy: Volume, pose: Array) -> tuple[Alignment, Array]:
        """Move an image by `pose` and align it. Also return each brain voxel's error, in mm."""
        found = align(Volume(anatomy.data, pose @ anatomy.affine), self.fa, self.md, self.mask)
        points = self.mask.points()[self.mask.data]
        errors = apply_affine(found.matrix, points) - apply_affine(pose, points)
        return found, np.linalg.norm(errors, axis=1)

    def poses(self, count: int, distance: float = 30, degrees: float = 15) -> Iterator[Array]:
        """Yield rigid transforms of one size about the brain's centre, in random directions."""
        rng, centre = np.random.default_rng(0), self.mask.centre()
        for _ in range(count):
            axis, direction = (v / np.linalg.norm(v) for v in rng.normal(size=(2, 3)))
            rotation = Rotation.from_rotvec(degrees * axis, degrees=True).as_matrix()
            yield from_matvec(rotation, centre + distance * direction - rotation @ centre)


def scan_from_labels(path: Path, voxel_size: float = 2.5, noise: float = 0.04) -> Scan:
    """Simulate FA and MD on an oblique grid, with partial volumes, from ``aparc+aseg.mgz``."""
    image, rng = nib.MGHImage.from_filename(path), np.random.default_rng(0)
    labels, affine = np.asarray(image.dataobj), from_matvec(np.eye(3), _LABEL_OFFSET) @ image.affine
    brain = ndimage.binary_fill_holes(ndimage.binary_closing(labels > 0, iterations=3))
    layers = [brain, np.isin(labels, _WHITE), brain & np.isin(labels, _FLUID)]
    smooth = [Volume(layer, affine).smoothed(voxel_size) for layer in np.float32(layers)]
    shape = np.rint(np.array([180, 210, 165]) / voxel_size).astype(int)
    axes = Rotation.from_euler("xz", [-8, 3], degrees=True).as_matrix() * [-1, 1, 1] * voxel_size
    grid = from_matvec(axes, Volume(brain, affine).centre() - axes @ shape / 2)
    points = Volume(np.empty(shape), grid).points()
    inside, white, fluid = (Volume(each, affine).sample(points, fill=0) for each in smooth)
    tracts = ndimage.gaussian_filter(rng.normal(size=shape), 6 / voxel_size)
    fa = 0.12 + white * (0.33 + 0.12 * tracts / tracts.std()) + rng.normal(0, noise, shape)
    fluid = np.clip(fluid + 1 - inside, 0, 1)
    signal = fluid * 2 * np.exp(-3) + (1 - fluid) * np.exp(0.1 * white - 0.85)
    md = -1e-3 * np.log(signal / (1 + fluid)) * rng.normal(1, noise, shape)
    return Scan(np.clip(fa * (1 - fluid) ** 2, 0, 1), md, Volume(inside > 0.5, grid))


def read_scan(path: Path) -> tuple[Scan, Volume]:
    """Return a real scan's tensor maps, and its mean diffusion-weighted image."""
    series = read_series(series_files(path))
    acquisition, affine = series.acquisition, series.grid.affine
    mask = brain_mask(series.data, acquisition, affine)
    tensor = MCShoreModel(acquisition).fit_tensor(series.data, mask)
    weighted = Volume(series.data[..., acquisition.bvals > 50].mean(axis=-1), affine)
    return Scan(tensor.fa, tensor.md, Volume(mask, affine)), weighted


def _cases(scan: Scan, t1: Volume, labels: Path) -> Iterator[tuple[str, Scan, Volume, int]]:
    """Yield each case's name, scan, anatomical image and number of poses."""
    yield "2.5 mm", scan, t1, 8
    yield "4 mm, three times the noise", scan_from_labels(labels, 4, 0.12), t1, 3
    x, y, z = np.moveaxis(t1.points() - scan.mask.centre(), -1, 0)
    yield "T1w shaded by ±50%", scan, Volume(t1.data * np.exp((x + y - z) / 300), t1.affine), 3
    ball = np.linalg.norm(scan.mask.points() - scan.mask.centre() - [35, 10, 20], axis=-1) < 28
    oedema = replace(scan, fa=np.where(ball, 0.1, scan.fa), md=np.where(ball, 1.8e-3, scan.md))
    yield "90 ml lesion in the scan alone", oedema, t1, 3
    slab = [values[:, :, 28:44] for values in (scan.fa, scan.md, scan.mask.data)]
    affine = scan.mask.affine @ from_matvec(np.eye(3), [0, 0, 28])
    yield "Slab of 40 mm", Scan(slab[0], slab[1], Volume(slab[2], affine)), t1, 3


def _known_poses(scan: Scan, t1: Volume, labels: Path) -> Iterator[list[object]]:
    for name, case, image, count in _cases(scan, t1, labels):
        start = time.process_time()
        found, errors = zip(*(case.align(image, pose) for pose in case.poses(count)), strict=True)
        seconds, mean = (time.process_time() - start) / count, max(e.mean() for e in errors)
        score = min(each.score for each in found)
        yield [name, count, mean, np.max(errors), score, seconds, verdict(mean <= 0.7)]


def _real_pairs(test_data: Path, scan: Scan, t1: Volume) -> Iterator[list[object]]:
    real = {name: read_scan(test_data / path) for name, path in REAL_SCANS.items()}
    pairs = [(f"{name} scan, another person's T1w", real[name][0], t1) for name in REAL_SCANS]
    pairs.append(("T1w mirrored", scan, Volume(t1.data, np.diag([-1, 1, 1, 1]) @ t1.affine)))
    pairs.append(("straight scan, tilted mean DWI", real["straight"][0], real["tilted"][1]))
    for name, case, image in pairs:
        found = case.align(image, np.eye(4))[0]
        yield [name, found.score, "yes" if found.is_poor else "no"]


def main() -> None:
    """Print both tables."""
    test_data = data_folder()
    labels, t1 = test_data / "anatomy/aparc+aseg.mgz", read_volume(test_data / "anatomy/T1w.nii.gz")
    scan = scan_from_labels(labels)
    header = ["From 30 mm and 15°", "Poses", "Worst mean error, mm", "Worst voxel, mm"]
    print_table([*header, "Lowest score", "CPU s", "≤ 0.7 mm"], _known_poses(scan, t1, labels))
    print_table(["Pair", "Score", "Warned"], _real_pairs(test_data, scan, t1))


if __name__ == "__main__":
    main()
