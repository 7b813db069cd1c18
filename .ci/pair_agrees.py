"""Fail unless a head that was phase-encoded both ways came out of the correction as one head.

Its argument is the output folder.
"""

import sys
from pathlib import Path

import nibabel as nib
import numpy as np

#: The pair of dcm_qa_xa30 reaches 0.66 when only its motion is corrected.
LEAST_FA_CORRELATION = 0.93
#: The air in the sinuses gives several times as much at 3 T.
LEAST_FIELD_RANGE_HZ = 30


def both_directions(ending: str) -> np.ndarray:
    """Return the two images (2, x, y, z) whose names end so."""
    paths = sorted(Path(sys.argv[1]).glob(f"sub-*/dwi/*_{ending}.nii.gz"))
    if len(paths) != 2:
        sys.exit(f"FAILED: {len(paths)} files end in {ending}, and not one for each direction")
    return np.array([nib.load(path).get_fdata() for path in paths])


fa, fields = both_directions("param-fa_dwimap"), both_directions("fieldmap")
brain = both_directions("desc-brain_mask").all(axis=0) & np.isfinite(fa).all(axis=0)
correlation, field_range = np.corrcoef(fa[:, brain])[0, 1], np.ptp(fields[:, brain], axis=1).min()
print(f"In {brain.sum()} voxels, FA correlates by {correlation:.3f}.")
print(f"The field spans {field_range:.0f} Hz.")
if not (correlation >= LEAST_FA_CORRELATION and field_range >= LEAST_FIELD_RANGE_HZ):
    sys.exit("FAILED: the distortion was not corrected")
