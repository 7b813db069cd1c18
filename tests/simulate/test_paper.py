import numpy as np

from mcshore_bids import Acquisition
from mcshore_bids.simulate import paper
from mcshore_bids.simulate.protocol import zebra_protocol

ACQUISITION = zebra_protocol(inversions=8)


def test_unweighted_volumes_follow_the_papers_two_recoveries():
    unweighted = ACQUISITION[ACQUISITION.b0_mask]
    times = unweighted.inversion_times
    expected = 80 * (1 - 2 * np.exp(-times)) + 20 * (1 - 2 * np.exp(-times / 2))
    np.testing.assert_allclose(paper.paper_signal(unweighted, 0.2, 60), expected)


def test_only_the_dispersion_reading_of_kappa_is_clearly_anisotropic():
    axes = Acquisition([2000, 2000], [[1, 0, 0], [0, 0, 1]])
    along, across = paper.paper_signal(axes, 0, 10, kappa=paper.KAPPA_AS_PRINTED)
    assert 1 < across / along < 1.15
    along, across = paper.paper_signal(axes, 0, 10, kappa=paper.KAPPA_FROM_DISPERSION)
    assert across / along > 1.5


def test_snr_refers_to_the_longest_inversion_time_at_b0():
    phantom = paper.paper_phantom(ACQUISITION, snr=30, instances=40)
    reference = np.argmax(ACQUISITION.inversion_times * ACQUISITION.b0_mask)
    relative = phantom.data[..., reference] / phantom.signal[..., reference]
    np.testing.assert_allclose(1 / relative.std(), 30, rtol=0.04)
    assert (phantom.fw_fraction[2, 0, 0], phantom.angle[0, 8, 0]) == (0.2, 90)
