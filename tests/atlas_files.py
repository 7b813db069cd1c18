"""Stand-ins for atlas files, and a computer that has none."""

import nibabel as nb
import numpy as np
from nibabel.affines import from_matvec

from mcshore_bids.io.atlases import jhu

AFFINE = from_matvec(np.diag([-4.0, 4.0, 4.0]), [40, -100, -10])


def hide_atlases(monkeypatch, folder):
    """Make every place that is searched by default an empty one under `folder`."""
    monkeypatch.delenv("MCSHORE_ATLAS_DIR", raising=False)
    monkeypatch.delenv("FSLDIR", raising=False)
    monkeypatch.setenv("XDG_CACHE_HOME", str(folder / "cache"))
    monkeypatch.setenv("HOME", str(folder / "home"))
    monkeypatch.setattr(jhu, "_MRICRON", folder / "mricron")


def jhu_like(count=48):
    """One voxel a label, numbered as JHU does: midline first, then right and left in turn."""
    labels = np.zeros((21, 50, 3), np.uint8)
    for label in range(1, count + 1):
        labels[10 if label <= 6 else 3 if label % 2 else 17, label - 1, 1] = label
    return labels


def save(path, data, affine=AFFINE):
    path.parent.mkdir(parents=True, exist_ok=True)
    nb.Nifti1Image(data, affine).to_filename(path)
    return path
