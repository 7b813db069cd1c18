"""A tiny scan of one fibre, and ways to store it that use none of the project's own writers."""

import json
from dataclasses import dataclass, field, replace
from functools import cache
from pathlib import Path

import nibabel as nib
import numpy as np
from scipy.spatial.transform import Rotation

FIBRE = np.array([1, 2, 3]) / np.sqrt(14)
INVERSION_TIMES = (0.02, 0.25, 0.9, 1.5, 2.5, 4.5)
TIMINGS = {"EchoTime": 0.08, "RepetitionTime": 7.5, "BigDelta": 0.04, "SmallDelta": 0.024}
LAS = np.diag([-2.0, 2.0, 2.5, 1.0])
TILT = Rotation.from_euler("xyz", [25, -15, 30], degrees=True).as_matrix()


@dataclass(frozen=True)
class TinyScan:
    """`directions` are in the scanner's frame."""

    data: np.ndarray
    bvals: np.ndarray
    directions: np.ndarray
    times: np.ndarray
    affine: np.ndarray = field(default_factory=LAS.copy)

    def __getitem__(self, volumes):
        arrays = (self.bvals[volumes], self.directions[volumes], self.times[volumes])
        return TinyScan(self.data[..., volumes], *arrays, self.affine)

    @property
    def sidecar(self):
        return {"InversionTimePerVolume": self.times.tolist(), **TIMINGS}

    @property
    def voxel_bvecs(self):
        return self.directions @ (self.affine[:3, :3] / nib.affines.voxel_sizes(self.affine))

    @property
    def bvecs(self):
        return self.voxel_bvecs * [-np.sign(np.linalg.det(self.affine)), 1, 1]

    def stored(self, axes):
        """The same head with its voxels in another order, such as "RAS"."""
        image = nib.Nifti1Image(self.data, self.affine)
        change = nib.orientations.ornt_transform(
            nib.io_orientation(self.affine), nib.orientations.axcodes2ornt(axes)
        )
        image = image.as_reoriented(change)
        return replace(self, data=np.asarray(image.dataobj), affine=image.affine)

    def tilted(self):
        return replace(self, affine=nib.affines.from_matvec(TILT) @ self.affine)

    def write(self, root, name="sub-01", **files):
        """Write ``<name>_dwi.*`` and return that stem.

        Each keyword is an extension with its content, or with None to leave the file out.
        """
        stem = folder_of(root, name) / f"{name}_dwi"
        image = nib.Nifti1Image(self.data, self.affine)
        clean = {"nii_gz": image, "bval": self.bvals[None], "bvec": self.bvecs.T}
        for extension, content in (clean | {"json": self.sidecar} | files).items():
            if content is not None:
                save(Path(f"{stem}.{extension.replace('_', '.')}"), content)
        return stem

    def write_mask(self, root, name="sub-01", mask=None, affine=None):
        mask = np.ones(self.data.shape[:3]) if mask is None else mask
        image = nib.Nifti1Image(mask.astype(np.float32), self.affine if affine is None else affine)
        return save(folder_of(root, name) / f"{name}_desc-brain_mask.nii.gz", image)

    def write_each_time(self, root, name="sub-01_acq-ti{}", scale=1):
        for place, time in enumerate(INVERSION_TIMES, 1):
            sidecar = {"InversionTime": time * scale, **TIMINGS}
            self[self.times == time].write(root, name.format(place), json=sidecar)


@cache
def tiny_scan(shape=(4, 5, 3)):
    """Magnitudes in steps of 0.25, which int16 holds exactly with that slope."""
    rng = np.random.default_rng(0)
    bvals = np.tile(np.repeat([0.0, 1000, 2000, 3000], [1, 4, 5, 6]), len(INVERSION_TIMES))
    times = np.repeat(INVERSION_TIMES, 16)
    directions = rng.normal(size=(len(bvals), 3))
    directions *= (bvals > 0)[:, None] / np.linalg.norm(directions, axis=1, keepdims=True)
    decay = np.exp(-bvals * (0.4e-3 + 1.2e-3 * (directions @ FIBRE) ** 2))
    density, t1 = rng.uniform(900, 1100, (*shape, 1)), rng.uniform(0.8, 1.0, (*shape, 1))
    signal = density * (1 - 2 * np.exp(-times / t1) + np.exp(-7.5 / t1)) * decay
    noisy = np.hypot(signal + rng.normal(0, 4, signal.shape), rng.normal(0, 4, signal.shape))
    return TinyScan((np.round(noisy * 4) / 4).astype(np.float32), bvals, directions, times)


def folder_of(root, name, datatype="dwi"):
    levels = [part for part in name.split("_") if part.startswith(("sub-", "ses-"))]
    return Path(root, *levels, datatype)


def save(path, content):
    path.parent.mkdir(parents=True, exist_ok=True)
    if isinstance(content, nib.Nifti1Image):
        content.to_filename(path)
        return path
    if isinstance(content, dict):
        content = json.dumps(content)
    if isinstance(content, np.ndarray):
        content = as_text(content)
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


def as_text(rows, separator=" ", number="{:.12g}", newline="\n", decimal="."):
    lines = (separator.join(number.format(x).replace(".", decimal) for x in row) for row in rows)
    return newline.join(lines) + newline


def describe_dataset(root, made_by=None):
    extra = {"DatasetType": "derivative", "GeneratedBy": [{"Name": made_by}]} if made_by else {}
    save(root / "dataset_description.json", {"Name": "Tiny", "BIDSVersion": "1.10.0", **extra})


def with_shape(image_bytes, shape):
    """An uncompressed NIfTI-1 file whose header claims another shape."""
    header = nib.Nifti1Header(image_bytes[:348])
    header["dim"][: len(shape) + 1] = (len(shape), *shape)
    return header.binaryblock + image_bytes[348:]
