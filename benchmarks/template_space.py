"""Agreement of MNI152NLin6Asym with FSL's template and with ANTs, and the effect of a lesion.

Run as ``python -m benchmarks.template_space``, with ``antsApplyTransforms`` on the path.
MCSHORE_TEST_DATA names the folder of public test data. All heads are real.
"""

import subprocess
from collections.abc import Iterator
from contextlib import chdir
from pathlib import Path
from tempfile import TemporaryDirectory

import nibabel as nib
import numpy as np
from scipy import ndimage

from benchmarks.alignment import REAL_SCANS, Scan, read_scan
from benchmarks.common import data_folder, print_table
from mcshore_bids.imaging.registration import register, t1_like
from mcshore_bids.imaging.volume import Volume
from mcshore_bids.interfaces import Register, ResampleMaps
from mcshore_bids.io.atlases.labels import read_volume
from mcshore_bids.io.atlases.spaces import to_scan
from mcshore_bids.io.atlases.templates import load_mni

_SPACE = "MNI152NLin6Asym"


def _agreement(scan: Scan, template: Path) -> list[float]:
    """Return the first three columns of the table. Files go to the current folder."""
    for name, image in {"fa": scan.fa, "md": scan.md, "mask": scan.mask.data}.items():
        nib.Nifti1Image(image.astype(np.float32), scan.mask.affine).to_filename(f"{name}.nii")
    shared = {"mask_file": "mask.nii", "output_spaces": [_SPACE]}
    fields = Register(fa_file="fa.nii", md_file="md.nii", **shared).run().outputs.to_template_files
    written = ResampleMaps(maps_files="fa.nii", transform_files=fields, **shared).run().outputs
    files = ["-i", "mask.nii", "-r", str(template), "-t", fields[1], "-o", "ants.nii"]
    subprocess.run(["antsApplyTransforms", *files, "-n", "NearestNeighbor"], check=True)
    ours, ants = (read_volume(Path(p)).data > 0 for p in (written.resampled_files[0], "ants.nii"))

    fsl = read_volume(template)
    brain, ml = fsl.data > 0, fsl.voxel_volume / 1000
    direct = register(Volume(t1_like(scan.fa, scan.md), scan.mask.affine), scan.mask.data, fsl)
    points = fsl.points()[brain]
    apart = to_scan(points, _SPACE, Path(fields[1]), _SPACE) - direct.to_scan(points)
    missed = 100 * (brain & ~ours).sum() / brain.sum()
    return [(ours ^ ants).sum() * ml, missed, np.linalg.norm(apart, axis=1).mean()]


def _lesion_shifts(scan: Scan) -> Iterator[float]:
    """Yield how far a cavity of 65 ml moves the 15 mm around it: counted, and then left out."""
    mask, template = scan.mask, load_mni("t1")
    image = t1_like(scan.fa, scan.md)
    healthy = register(Volume(image, mask.affine), mask.data, template)
    centre = healthy.to_scan(np.array([[-38.0, -12, 25]]))
    distance = np.linalg.norm(mask.points() - centre, axis=-1)
    lesion = mask.data & (distance < 25)
    damaged = Volume(np.where(lesion, np.nanmin(image), image), mask.affine)
    points = mask.points()[ndimage.binary_erosion(mask.data) & ~lesion & (distance < 40)]
    for ignored in (None, lesion):
        found = register(damaged, mask.data, template, ignored)
        yield np.linalg.norm(found.to_template(points) - healthy.to_template(points), axis=1).mean()


def main() -> None:
    """Print the table."""
    test_data, rows = data_folder().resolve(), []
    for name, path in REAL_SCANS.items():
        scan = read_scan(test_data / path)[0]
        with TemporaryDirectory() as folder, chdir(folder):
            agreement = _agreement(scan, test_data / "atlases/MNI152_T1_2mm_brain.nii.gz")
        rows.append([name, *agreement, *_lesion_shifts(scan)])
    header = ["Scan", "Mask unlike ANTs', ml", "FSL's brain missed, %", "From a direct fit, mm"]
    print_table([*header, "Shift by a cavity, mm", "With its mask, mm"], rows)


if __name__ == "__main__":
    main()
