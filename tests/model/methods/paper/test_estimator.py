import pickle

import nibabel as nib
import numpy as np
import pytest

from mcshore_bids import Acquisition, MCShoreModel
from mcshore_bids.errors import ModelError
from mcshore_bids.model.flags import Flag
from mcshore_bids.model.kernel import recovery, t1_grid
from mcshore_bids.model.methods.paper import admm
from mcshore_bids.simulate.brain import REFERENCE_SIGNAL, make_brain
from mcshore_bids.simulate.protocol import zebra_protocol
from mcshore_bids.simulate.signals import zeppelin_attenuation

ACQ = zebra_protocol()
FIXED = {"radial_order": 4, "lambda1": 0.02, "lambda2": 0.01}


@pytest.fixture(scope="module")
def brain():
    return make_brain(9.0, shape=(8, 7, 4))


@pytest.fixture(scope="module")
def data(brain):
    return brain.scan(ACQ).data


def fit(data, method, *, acq=ACQ, mask=None, **options):
    return MCShoreModel(acq, method, **FIXED | options).fit(data, mask)


def assert_same(one, other, *, scale=1.0, tolerance=2e-3):
    for (param, _, a), (_, _, b) in zip(one.maps(), other.maps(), strict=True):
        a = a * scale if param in {"pd", "rmse"} else a
        np.testing.assert_allclose(b, a, atol=tolerance * np.nanmax(abs(a)), err_msg=param)


@pytest.mark.parametrize(("method", "edge"), [("s", 3), ("l", 3), ("l", 5), ("wl", 3)])
def test_the_signal_error_is_well_under_the_noise(brain, method, edge):
    result = MCShoreModel(ACQ, method, block_size=edge).fit(brain.scan(ACQ, snr=30).data)
    error = np.mean((result.predict() - brain.signal(ACQ)) ** 2)
    assert error < 0.4 * (REFERENCE_SIGNAL / 30) ** 2
    assert not (result.flags & Flag.NOT_CONVERGED).any()
    assert result.metadata["CrossValidation"] == "sample"
    assert 1e-3 <= result.metadata["Lambda1"] <= 1


def test_compartments_that_the_spectrum_finds_are_separated():
    t1, fraction = t1_grid()[[35, 47]], np.linspace(0.1, 0.6, 40)[:, None]
    tissue, water = np.exp(-np.outer([0.9e-3, 1.5e-3], ACQ.bvals))

    def signal(acq, tissue, water):
        relaxed = recovery(acq, t1)
        return 700 * ((1 - fraction) * relaxed[0] * tissue + fraction * relaxed[1] * water)

    exact = {"lambda1": 1e-4, "radial_order": 6, "inversion_efficiency": 1.0}
    result = fit(signal(ACQ, tissue, water), "s", **exact)
    np.testing.assert_allclose(result.fw_fraction, fraction[:, 0], atol=1e-3)
    np.testing.assert_allclose(result.pd, 700, rtol=1e-3)
    np.testing.assert_allclose(result.t1, t1[0], rtol=1e-3)
    np.testing.assert_allclose(result.t1_spectrum[:, 47], fraction[:, 0], atol=1e-3)
    np.testing.assert_allclose(result.iew.msd(), 6 * ACQ.tau * 0.9e-3, rtol=0.02)
    mean = 0.9e-3 + 0.6e-3 * fraction[:, 0]
    np.testing.assert_allclose(result.total.msd(), 6 * ACQ.tau * mean, rtol=0.02)
    other = zebra_protocol(inversions=12).replace(
        bvals=np.linspace(60, 2500, 192), bvecs=np.ones((192, 3))
    )
    expected = signal(other, *np.exp(-np.outer([0.9e-3, 1.5e-3], other.bvals)))
    np.testing.assert_allclose(result.predict(other), expected, atol=2.0)


def test_the_odf_follows_the_fibre():
    axis = np.array([1.0, 2, 3]) / np.sqrt(14)
    signal = zeppelin_attenuation(ACQ, axis, 1.6e-3, 0.4e-3) * recovery(ACQ, 0.9)
    directions = np.random.default_rng(0).normal(size=(20000, 3))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    peak = directions[fit(signal, "s").iew.odf(directions).argmax()]
    assert abs(peak @ axis) > np.cos(np.radians(4))


def test_wl_without_its_fused_term_is_l(data):
    assert_same(fit(data, "l"), fit(data, "wl", lambda2=0.0), tolerance=0)


@pytest.mark.parametrize("method", ["l", "wl"])
def test_blocks_of_one_voxel_are_s(data, method):
    assert_same(fit(data, "s"), fit(data, method, block_size=1), tolerance=0)
    apart = np.zeros(data.shape[:3], bool)
    apart[::3, 1::3, ::3] = True
    one, other = (fit(data, name, mask=apart) for name in ("s", method))
    np.testing.assert_allclose(other.predict(), one.predict(), atol=0.1)


def test_a_large_fused_weight_makes_a_block_uniform(data):
    spread = [fit(data, "wl", lambda2=w).predict()[:3, :3, :3].std(axis=(0, 1, 2)) for w in (0, 30)]
    assert spread[1].mean() < 0.05 * spread[0].mean()


@pytest.mark.parametrize("method", ["s", "l", "wl"])
def test_scale_order_chunks_and_threads_change_nothing(data, method):
    tuned, data = {"lambda1": None}, data[:4, :5, :3]
    plain = fit(data, method, **tuned)
    assert_same(plain, fit(data, method, chunk_size=13, n_jobs=2, **tuned))
    assert_same(plain, fit(data * 1000, method, **tuned), scale=1000)
    order = np.random.default_rng(0).permutation(len(ACQ))
    assert_same(plain, fit(data[..., order], method, acq=ACQ[order], **tuned))


@pytest.mark.parametrize("method", ["s", "wl"])
def test_each_voxel_or_block_can_choose_its_own_lambda(brain, data, method):
    result = MCShoreModel(ACQ, method, radial_order=4, cv_scope="each").fit(data[:4, :3, :3])
    error = np.mean((result.predict() - brain.signal(ACQ)[:4, :3, :3]) ** 2)
    assert error < 0.4 * (REFERENCE_SIGNAL / 30) ** 2
    assert result.metadata["CrossValidation"] == "each"


def test_the_automatic_lambda_is_the_smallest_without_short_components(data):
    def shortest_t1(result):
        return result.t1_grid[result.t1_spectrum.any(axis=(0, 1, 2))].min()

    automatic = fit(data, "s")
    assert shortest_t1(automatic) >= 0.2
    one_step_less = automatic.metadata["SpectrumLambda"] / 10**0.25
    assert shortest_t1(fit(data, "s", spectrum_lambda=one_step_less)) < 0.2


def test_a_true_short_t1_gets_the_papers_lambda_and_a_warning(caplog):
    signals = np.outer(np.linspace(1, 2, 20), recovery(ACQ, 0.1) * np.exp(-1e-3 * ACQ.bvals))
    assert fit(signals, "s", inversion_efficiency=1.0).metadata["SpectrumLambda"] == 1
    assert "No λ up to 10" in caplog.text


def test_the_iteration_cap_sets_a_flag(data, monkeypatch):
    monkeypatch.setattr(admm, "MOST_ITERATIONS", 2)
    assert (fit(data, "l").flags & Flag.NOT_CONVERGED).all()


def test_a_lambda_that_leaves_nothing_gives_flagged_nans(data):
    result = fit(data[:2, :2], "s", lambda1=300.0)
    assert np.isnan(result.total.rtop()).all()
    assert (result.flags & Flag.TOTAL_UNPHYSICAL).all()


def test_blocks_need_a_grid(data):
    with pytest.raises(ModelError, match="3D grid"):
        fit(data.reshape(-1, len(ACQ)), "l")


def test_stages_survive_pickling(data):
    model = MCShoreModel(ACQ, "wl", **FIXED)
    spectrum = pickle.loads(pickle.dumps(model.fit_spectrum(data)))
    restored = pickle.loads(pickle.dumps(model.fit(data, spectrum=spectrum)))
    expected = model.fit(data).predict()
    np.testing.assert_allclose(restored.predict(), expected, atol=1e-4 * expected.max())


def test_the_spectrum_of_a_real_brain_fits_like_three_free_parameters(test_data):
    folder = test_data / "ir-brain"
    images = nib.load(folder / "IRdata-2slices.nii").get_fdata()
    mask = nib.load(folder / "Mask-2slices.nii").get_fdata() > 0
    times = np.array([350, 500, 650, 800, 950, 1100, 1250, 1400, 1700]) / 1000
    acq = Acquisition(np.zeros(9), np.zeros((9, 3)), inversion_times=times)
    result = MCShoreModel(acq, "s").fit(images, mask)
    fitted = mask & (result.flags & (Flag.BAD_DATA | Flag.NO_SIGNAL) == 0)
    assert fitted.sum() > 0.9 * mask.sum()

    # |a + b·exp(−TI/T1)|, by a search over T1 and the place of the sign change.
    signs = np.where(np.arange(9) < np.arange(10)[:, None], -1, 1)
    signed = images[fitted][:, None] * signs
    least = np.inf
    for t1 in np.geomspace(0.1, 6, 100):
        span = np.linalg.qr(np.column_stack([np.ones(9), np.exp(-times / t1)]))[0]
        least = np.minimum(
            least, np.square(signed - signed @ span @ span.T).mean(axis=2).min(axis=1)
        )
    free = np.median(np.sqrt(least))
    # This brain shows 3% of a T1 near 0.16 s, which the paper's rule for λ forbids.
    assert np.median(result.rmse[fitted]) < 1.6 * free
    allowed = MCShoreModel(acq, "s", spectrum_lambda=0.1).fit(images, mask)
    assert np.median(allowed.rmse[fitted]) < 1.15 * free
