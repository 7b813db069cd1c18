import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from mcshore_bids import Acquisition
from mcshore_bids.errors import ModelError
from mcshore_bids.model.identifiability import supported_order
from mcshore_bids.simulate.protocol import zebra_protocol

PAIR = {"bvals": [0, 1000], "bvecs": [[0, 0, 0], [1, 0, 0]]}


def test_the_mudi_table_is_read_as_published(mudi_echoes, mudi):
    assert mudi_echoes.echoes.tolist() == [0.08, 0.105, 0.13]
    assert np.bincount(mudi.shell_index).tolist() == [28, 28, 84, 140, 168]
    assert mudi.tau == pytest.approx(0.0391 - 0.0241 / 3)


def test_jitter_is_one_shell_and_small_b_values_are_zero():
    acquisition = Acquisition([1.3, 10, 995, 1005, 2000], [[0, 0, 0], *np.eye(3), [1, 1, 0]])
    assert acquisition.shell_index.tolist() == [0, 0, 1, 1, 2]
    assert acquisition.shells.tolist() == [1000, 2000]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"bvecs": np.zeros((3, 2))}, r"bvecs \(volumes, 3\)"),
        ({"bvecs": np.zeros((2, 3))}, "volume 1 has b = 1000 but no gradient direction"),
        ({"bvals": [0, np.nan]}, "finite"),
        ({"inversion_times": [1, 2, 3]}, "3 values for 2 volumes"),
        ({"inversion_times": [20, 900]}, "must be in seconds"),
        ({"inversion_times": [1, 9], "repetition_time": 7.5}, r"\(9 s\) exceeds .* \(7.5 s\)"),
        ({"big_delta": 0.02, "small_delta": 0.03}, "must be below big_delta"),
        ({"big_delta": 0.02}, "given together"),
    ],
)
def test_an_inconsistent_table_is_refused(changes, message):
    with pytest.raises(ModelError, match=message):
        Acquisition(**PAIR | changes)


@pytest.mark.parametrize(
    ("shells", "order"),
    [
        ([(1000, 60)], 2),
        ([(1000, 30), (2500, 30)], 4),
        ([(1000, 30), (2000, 30), (3000, 30)], 6),
        ([(1000, 6), (2000, 6), (3000, 6)], 2),
        ([(500, 30), (1000, 30), (2000, 45), (3000, 60)], 8),
    ],
)
def test_the_order_is_lowered_to_what_the_gradients_determine(shells, order):
    acquisition = zebra_protocol(inversions=4, shells=[(0, 1), *shells])
    assert supported_order(acquisition, 8) == order


@pytest.mark.parametrize("seed", range(5))
def test_motion_correction_does_not_raise_the_order(seed):
    still = zebra_protocol(inversions=12)
    turns = np.random.default_rng(seed).uniform(-2, 2, (len(still), 3))
    moved = still.replace(bvecs=Rotation.from_rotvec(turns, degrees=True).apply(still.bvecs.copy()))
    assert supported_order(moved, 6) == supported_order(still, 6) == 4
