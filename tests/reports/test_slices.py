import nibabel as nib
import numpy as np
import pytest
from nibabel.affines import apply_affine
from nibabel.orientations import axcodes2ornt, io_orientation, ornt_transform

from mcshore_bids.reports.slices import Slicer

SHAPE = (20, 24, 18)
AFFINE = nib.affines.from_matvec(np.diag([2.0, 2.0, 3.0]), [-19, -23, -25])
ORDERS = ["RAS", "LAS", "LPS", "PIL", "SRA"]


def stored_as(array, order, affine=AFFINE):
    change = ornt_transform(io_orientation(affine), axcodes2ornt(order))
    image = nib.Nifti1Image(array.astype(np.float32), affine).as_reoriented(change)
    return image.get_fdata(), image.affine


def positions(shape, affine):
    return apply_affine(affine, np.moveaxis(np.indices(shape), 0, -1))


@pytest.mark.parametrize("order", ORDERS)
def test_the_side_letters_and_the_frame_tell_the_truth(order):
    mask, affine = stored_as(np.ones(SHAPE), order)
    slicer, where = Slicer(mask > 0, affine), positions(mask.shape, affine)
    toward = {"R": [1, 0, 0], "L": [-1, 0, 0], "A": [0, 1, 0], "P": [0, -1, 0]}
    assert {cut.axis for cut in slicer.cuts(6)} == {0, 1, 2}
    for cut in slicer.cuts(6):
        picture = slicer.take(where, cut)
        right, up = picture[0, 1] - picture[0, 0], picture[1, 0] - picture[0, 0]
        assert right @ toward[cut.sides[1]] > 0 > right @ toward[cut.sides[0]]
        assert up[1 if cut.axis == 2 else 2] > 0
        steps = slicer.frame(cut)[:2] * slicer.pixel_size(cut)[:, None]
        np.testing.assert_allclose(steps, [right, up])


@pytest.mark.parametrize("order", ORDERS[1:])
def test_storage_order_does_not_change_the_picture(order):
    volume = np.random.default_rng(0).random(SHAPE).astype(np.float32)
    volume[:7], volume[:, -3:] = 0, 0
    stored, affine = stored_as(volume, order)
    upright, other = Slicer(volume > 0, AFFINE), Slicer(stored > 0, affine)
    assert other.cuts(6) == upright.cuts(6)
    for cut in upright.cuts(6):
        assert np.array_equal(other.take(stored, cut), upright.take(volume, cut))


def test_the_core_lacks_the_rim_unless_little_else_is_there():
    radius = np.linalg.norm(positions(SHAPE, AFFINE), axis=-1)
    core = Slicer(radius < 19, AFFINE).core
    assert core[radius < 12].all()
    assert not core[radius > 15].any()
    assert np.array_equal(Slicer(radius < 8, AFFINE).core, radius < 8)
    assert Slicer(radius >= 0, AFFINE).core.all()


@pytest.mark.parametrize("axis", [0, 1, 2])
@pytest.mark.parametrize("count", [1, 2])
def test_one_or_two_slices_are_shown_in_their_own_plane(axis, count):
    shape = [count if each == axis else 20 for each in range(3)]
    cuts = Slicer(np.ones(shape, bool), AFFINE).cuts(6)
    assert [(cut.axis, cut.index) for cut in cuts] == [(axis, index) for index in range(count)]
