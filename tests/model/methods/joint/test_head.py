"""A small version of ``benchmarks.bias``: tissue unlike the prior, and a scanner's faults."""

import numpy as np
import pytest
from scipy.linalg import expm

from benchmarks.bias import LESIONS, TOGETHER, changes, examine
from benchmarks.head import LEVEL, Effects, _recovery, make_head
from mcshore_bids import MCShoreModel
from mcshore_bids.simulate.protocol import zebra_protocol

ZEBRA = zebra_protocol()


@pytest.fixture(scope="module")
def head():
    return make_head(5.0, (15, 35), seed=1)


@pytest.fixture(scope="module")
def plain(head):
    return examine(head, ZEBRA)


def test_the_heads_two_pools_follow_the_bloch_mcconnell_equations():
    def rates(own):
        return np.array([[own + 0.15 * 12, -0.15 * 12], [-12, 2 + 12]])

    own = min(np.linspace(0.5, 1.5, 10001), key=lambda r: abs(min(np.linalg.eigvals(rates(r))) - 1))
    acquisition, expected = ZEBRA[:12], []
    for time in acquisition.inversion_times:
        before = 1 - expm(-rates(own) * (7.5 - time)) @ [1, 0]
        expected.append(1 - (expm(-rates(own) * time) @ (1 - before * [-0.9, 0.3]))[0])
    np.testing.assert_allclose(_recovery(acquisition, 1.0, 0.9, 0.15), expected, atol=2e-4)


def test_sticks_are_not_taken_for_free_water(head, plain):
    assert abs(np.median(plain.error[head.white])) < 0.006
    assert abs(np.nanmedian(plain.msd[head.white])) < 0.04
    assert 0.9 < plain.covered.mean() < 0.98


def test_a_scanners_faults_move_no_region(head, plain):
    moved = np.abs(changes(head, plain, examine(head, ZEBRA, effects=TOGETHER)))
    # In this table's order of volumes the drift alone moves grey matter by 0.004. In MUDI's order,
    # which ``benchmarks.bias`` uses, the limit is 0.005.
    assert (moved < [0.005, 0.007, 3, 3]).all()


@pytest.mark.parametrize("lesion", ["with loss of axons", "oedema"])
def test_the_prior_does_not_pull_a_lesion_towards_healthy_tissue(head, lesion):
    where = head.white & (np.random.default_rng(0).random(len(head.white)) < 0.15)
    found = examine(head.changed(where, **LESIONS[lesion]), ZEBRA)
    assert abs(found.error[where].mean()) < 0.1 * LESIONS[lesion]["water"]
    assert abs(np.median(found.msd[where])) < 0.1


def test_the_noise_is_mapped_and_the_coils_are_counted(head):
    effects = Effects(uneven_noise=True, coils=4)
    tensor = MCShoreModel(ZEBRA).fit_tensor(head.scan(ZEBRA, 30, effects), head.mask)
    assert tensor.metadata["NoiseCoils"] == pytest.approx(4, rel=0.15)
    for found in (tensor.noise.sigma, tensor.noise.floor):
        ratio = tensor.coverage.to_grid(found / tensor.gain)[head.mask]
        ratio /= head.noise_level(30, effects)
        assert np.nanquantile(np.abs(ratio - 1), 0.9) < 0.1


@pytest.mark.parametrize("stated", [True, False])
def test_volumes_that_were_interpolated_get_their_own_level_and_one_coil(head, stated):
    signal, rng = head.signal(ZEBRA)[::4], np.random.default_rng(0)
    one, other = np.abs(signal + LEVEL / 30 * rng.normal(size=(2, *signal.shape, 2)) @ [1, 1j])
    factors = np.where(np.arange(len(ZEBRA)) % 3, 1, 0.5**0.5)
    acquisition = ZEBRA.replace(noise_factors=factors if stated else None)
    tensor = MCShoreModel(acquisition).fit_tensor(np.where(factors < 1, (one + other) / 2, one))
    found = tensor.noise.levels * tensor.metadata["NoiseSigma"] / (factors * LEVEL / 30)
    assert np.abs(found - 1).mean() < 0.04
    assert tensor.metadata["NoiseFloor"] == pytest.approx(LEVEL / 30, rel=0.06)


@pytest.mark.parametrize("axis", [0, 2])
def test_dropped_slices_are_found_along_their_axis_and_no_others(head, axis):
    data = head.scan(ZEBRA, 30, Effects(dropouts=True))
    turned = np.moveaxis(data, 2, axis), np.moveaxis(head.mask, 2, axis)
    found, gains = MCShoreModel(ZEBRA).fit_tensor(*turned).dropouts, head.dropouts(ZEBRA)
    assert found.axis == axis
    assert not found.dropped[gains == 1].any()
    bright = np.abs(head.signal(ZEBRA)).mean(axis=0) > LEVEL / 15
    assert found.dropped[(gains < 1) & bright].all()


def test_wild_samples_hardly_move_a_voxel(head, plain):
    spiked = examine(head, ZEBRA, effects=Effects(spikes=True))
    assert np.abs(spiked.error).mean() < 1.05 * np.abs(plain.error).mean()
