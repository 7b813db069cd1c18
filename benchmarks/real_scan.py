"""3D-SHORE against DIPY's ``MapmriModel`` on a real two-shell scan without inversion.

Run as ``python -m benchmarks.real_scan``.
"""

import warnings
from pathlib import Path

import nibabel as nib
import numpy as np
from dipy.core.gradients import gradient_table
from dipy.reconst.mapmri import MapmriModel
from scipy.ndimage import binary_erosion
from scipy.stats import spearmanr

from benchmarks.common import data_folder, print_table, verdict
from mcshore_bids import Acquisition, MCShoreModel
from mcshore_bids.arrays import Array


def load_images(folder: Path) -> tuple[Array, Array, Array, Array]:
    """Return the b-values, the b-vectors, the series and its mask."""
    stem = folder / "bids-real/sub-multishell/dwi/sub-multishell_dwi"
    path = next(folder.glob("bids-real/derivatives/masks/sub-multishell/**/*mask.nii*"))
    data, mask = nib.load(f"{stem}.nii.gz").get_fdata(), nib.load(path).get_fdata() > 0
    return np.loadtxt(f"{stem}.bval"), np.loadtxt(f"{stem}.bvec").T, data, mask


def load(folder: Path) -> tuple[Array, Array, Array, Array]:
    """Return the b-values, the b-vectors, the mask's signals, and which are not on its rim."""
    bvals, bvecs, data, mask = load_images(folder)
    return bvals, bvecs, data[mask], binary_erosion(mask, np.ones((3, 3, 1)))[mask]


def compare(bvals: Array, bvecs: Array, signals: Array, inner: Array) -> dict[str, float]:
    """Fit both to four fifths of the volumes, and predict the rest.

    The rim of the mask holds bone, where DIPY's RTOP reaches 10¹⁵ mm⁻³. One such voxel decides a
    Pearson correlation, so that is given with and without the rim.
    """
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
    sound, rtop = ours.flags == 0, ours.total.rtop()
    inner = inner & sound
    return {
        "left-out MSE, over DIPY's": errors[0].mean() / errors[1].mean(),
        "RTOP correlation, whole mask": np.corrcoef(rtop[sound], theirs[sound])[0, 1],
        "RTOP correlation, without the rim": np.corrcoef(rtop[inner], theirs[inner])[0, 1],
        "RTOP correlation of ranks, whole mask": spearmanr(rtop[sound], theirs[sound]).statistic,
        "median RTOP, over DIPY's": np.median(rtop[sound] / theirs[sound]),
        "flagged %": 100 * np.mean(~sound),
        "flagged or on the rim %": 100 * np.mean(~inner),
    }


def main() -> None:
    """Print the comparison."""
    rows = []
    for name, value in compare(*load(data_folder())).items():
        target = "≥ 0.9, " + verdict(value >= 0.9) if "correlation" in name else ""
        rows.append([name, value, "≤ 1, " + verdict(value <= 1) if "MSE" in name else target])
    print_table(["", "measured", "target"], rows)


if __name__ == "__main__":
    main()
