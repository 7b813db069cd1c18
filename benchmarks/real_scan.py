"""3D-SHORE against DIPY's ``MapmriModel`` on a real two-shell scan without inversion.

Run as ``python -m benchmarks.real_scan``.
"""

import warnings
from pathlib import Path

import nibabel as nib
import numpy as np
from dipy.core.gradients import gradient_table
from dipy.reconst.mapmri import MapmriModel

from benchmarks.common import data_folder, print_table, verdict
from mcshore_bids import Acquisition, MCShoreModel
from mcshore_bids.arrays import Array

#: At the rim of the mask DIPY's RTOP reaches 10¹⁵ mm⁻³. One such voxel decides a correlation.
_DIVERGED = 100


def load(folder: Path) -> tuple[Array, Array, Array]:
    """Return the b-values, the b-vectors and the signals of the brain's voxels."""
    stem = folder / "bids-real/sub-multishell/dwi/sub-multishell_dwi"
    mask = next(folder.glob("bids-real/derivatives/masks/sub-multishell/**/*mask.nii*"))
    signals = nib.load(f"{stem}.nii.gz").get_fdata()[nib.load(mask).get_fdata() > 0]
    return np.loadtxt(f"{stem}.bval"), np.loadtxt(f"{stem}.bvec").T, signals


def compare(bvals: Array, bvecs: Array, signals: Array) -> dict[str, float]:
    """Fit both to four fifths of the volumes, and predict the rest."""
    held = np.random.default_rng(0).permutation(len(bvals)) < len(bvals) // 5
    acquisition, training = Acquisition(bvals, bvecs), signals[:, ~held]
    ours = MCShoreModel(acquisition[~held]).fit(training)
    kept, left_out = (gradient_table(bvals[part], bvecs=bvecs[part]) for part in (~held, held))
    with warnings.catch_warnings(action="ignore"):
        dipy = MapmriModel(kept).fit(training)
        attenuation, theirs = dipy.predict(left_out, S0=1.0), dipy.rtop()
    b0 = training[:, kept.b0s_mask].mean(axis=1, keepdims=True)
    errors = np.square(
        np.array([ours.predict(acquisition[held]), b0 * attenuation]) - signals[:, held]
    )
    errors = errors[:, np.isfinite(errors).all(axis=(0, 2))]
    unflagged, rtop = ours.flags == 0, ours.total.rtop()
    sound = unflagged & (np.abs(theirs) < _DIVERGED * np.nanmedian(theirs))
    return {
        "left-out MSE, over DIPY's": errors[0].mean() / errors[1].mean(),
        "RTOP correlation": np.corrcoef(rtop[sound], theirs[sound])[0, 1],
        "the same, with DIPY's diverged voxels": np.corrcoef(rtop[unflagged], theirs[unflagged])[
            0, 1
        ],
        "median RTOP, over DIPY's": np.median(rtop[sound] / theirs[sound]),
        "flagged %": 100 * np.mean(~unflagged),
        "flagged or diverged in DIPY %": 100 * np.mean(~sound),
    }


def main() -> None:
    """Print the comparison."""
    found = compare(*load(data_folder()))
    targets = {
        "left-out MSE, over DIPY's": "≤ 1, " + verdict(found["left-out MSE, over DIPY's"] <= 1),
        "RTOP correlation": "≥ 0.9, " + verdict(found["RTOP correlation"] >= 0.9),
    }
    print_table(
        ["", "measured", "target"], [[*row, targets.get(row[0], "")] for row in found.items()]
    )


if __name__ == "__main__":
    main()
