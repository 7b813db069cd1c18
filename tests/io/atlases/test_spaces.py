import json

import numpy as np
import pytest
from nibabel.affines import apply_affine, from_matvec

from mcshore_bids.errors import InputError
from mcshore_bids.imaging.atlas import JHU_TO_MNI2009
from mcshore_bids.imaging.volume import Volume
from mcshore_bids.io.atlases.labels import read_volume
from mcshore_bids.io.atlases.spaces import SPACES, choose_transform, is_in_earlier_space, to_scan
from mcshore_bids.io.atlases.templates import write_displacements
from mcshore_bids.io.formats.itk import read_affine

FSL, ICBM = "MNI152NLin6Asym", "MNI152NLin2009aSym"
POINTS = np.array([[40.0, -60, 50], [-55, 20, -10]])


def identity(folder, space, **sidecar):
    grid = Volume(np.empty((3, 3, 3)), from_matvec(100 * np.eye(3), [-100, -100, -100]))
    stem = folder / f"from-dwi_to-{space}_mode-image_xfm"
    stem.with_suffix(".json").write_text(json.dumps(sidecar))
    return write_displacements(stem.with_suffix(".nii.gz"), grid, grid.points())


def test_our_brain_is_fsls(test_data):
    fsl = read_volume(test_data / "atlases/MNI152_T1_2mm_brain.nii.gz")
    np.testing.assert_array_equal(SPACES[FSL].grid.affine, fsl.affine)
    ours, theirs = SPACES[FSL].anatomy() > 0, fsl.data > 0
    assert (ours ^ theirs).sum() < 0.08 * theirs.sum()


def test_an_earlier_transform_leads_to_the_jhu_template_and_is_corrected(tmp_path):
    old = identity(tmp_path, FSL, Template="JHU FA")
    assert is_in_earlier_space(old)
    in_jhu = to_scan(POINTS, FSL, old, FSL)
    expected = apply_affine(SPACES[FSL].to_mni2009, POINTS)
    np.testing.assert_allclose(apply_affine(JHU_TO_MNI2009, in_jhu), expected, atol=1e-3)
    transforms = {FSL: old, ICBM: identity(tmp_path, ICBM, Template="MNI152 T1")}
    assert choose_transform(transforms, FSL) == ICBM


def test_a_present_transform_is_taken_at_its_word(tmp_path):
    new = identity(tmp_path, FSL, Template="JHU FA", SpaceDefinition="FSL")
    assert not is_in_earlier_space(new)
    np.testing.assert_allclose(to_scan(POINTS, FSL, new, FSL), POINTS, atol=1e-3)


def test_an_itk_transform_turns_about_its_centre_in_lps(tmp_path):
    path = tmp_path / "xfm.txt"
    path.write_text("Parameters: 0 -1 0 1 0 0 0 0 1 1 2 3\nFixedParameters: 10 0 0\n")
    np.testing.assert_allclose(apply_affine(read_affine(path), [-11, 0, 0]), [-11, -3, 3])
    path.write_text("Parameters: 0 0 0 1 2 3\nFixedParameters: 0 0 0\n")
    with pytest.raises(InputError, match="not one affine transform"):
        read_affine(path)
