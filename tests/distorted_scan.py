"""A tiny dataset with a reverse-phase-encoded image."""

from dataclasses import replace

import nibabel as nib
import numpy as np

from tests.tiny_scan import describe_dataset, folder_of, save


def distorted_dataset(root, scan, direction):
    """A field of 20 Hz shifts the series by one voxel, and its reversed image by two."""
    axis, sign = "ijk".index(direction[0]), -1 if direction.endswith("-") else 1
    describe_dataset(root)
    sidecar = scan.sidecar | {"PhaseEncodingDirection": direction, "TotalReadoutTime": 0.05}
    replace(scan, data=np.roll(scan.data, sign, axis)).write(root, json=sidecar)
    reverse = np.roll(scan.data[..., scan.bvals == 0][..., -1], -2 * sign, axis)
    stem = folder_of(root, "sub-01", "fmap") / "sub-01_dir-rev_epi"
    save(stem.with_suffix(".nii"), nib.Nifti1Image(reverse, scan.affine))
    sidecar = {
        "PhaseEncodingDirection": direction[0] + "-" * (sign > 0),
        "TotalReadoutTime": 0.1,
        "IntendedFor": "bids::sub-01/dwi/sub-01_dwi.nii.gz",
    }
    save(stem.with_suffix(".json"), sidecar)
    return root
