import numpy as np
import pytest
from dipy.data import default_sphere
from dipy.reconst.shm import sf_to_sh

from mcshore_bids.reports.glyphs import cast_glyphs
from mcshore_bids.reports.slices import Cut, Slicer


def glyph(fibre, cut):
    fibre = np.array(fibre) / np.linalg.norm(fibre)
    lobes = 0.9 * (default_sphere.vertices @ fibre) ** 6
    odf = sf_to_sh(lobes, default_sphere, sh_order_max=6, basis_type="tournier07", legacy=False)
    frame = Slicer(np.ones((4, 4, 4), bool), np.eye(4)).frame(cut)
    return cast_glyphs(odf[None, None], frame)


@pytest.mark.parametrize(("fibre", "cut"), [((2, 1, 0), Cut(2, 0)), ((2, 0, 1), Cut(1, 0))])
def test_a_fibre_towards_the_subjects_right_leans_to_the_pictures_left(fibre, cut):
    up, right = np.nonzero(glyph(fibre, cut)[..., 3])
    axis = np.linalg.eigh(np.cov(right, up)).eigenvectors[:, -1]
    assert abs(axis @ [-2, 1]) / np.sqrt(5) > np.cos(np.radians(3))


@pytest.mark.parametrize("axis", [0, 1, 2])
def test_the_colour_is_that_of_the_direction(axis):
    picture = glyph(np.eye(3)[axis], Cut(2, 0))
    assert picture[picture[..., 3] > 0, :3].mean(axis=0).argmax() == axis


def test_a_voxel_without_an_odf_has_no_glyph():
    assert not cast_glyphs(np.zeros((2, 3, 15)), np.eye(3))[..., 3].any()
