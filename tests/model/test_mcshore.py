"""The public model, with its default method."""

import subprocess
import sys

import numpy as np
import pytest
from dipy.core.gradients import gradient_table
from dipy.reconst.dti import TensorModel
from scipy.spatial.transform import Rotation

from benchmarks import real_scan
from benchmarks.phantom import make_phantom, measure
from mcshore_bids import Acquisition, Flag, MCShoreModel
from mcshore_bids.errors import ModelError
from mcshore_bids.model.indices import INDICES
from mcshore_bids.simulate.protocol import zebra_protocol

ZEBRA, PHANTOM = zebra_protocol(), make_phantom(2, seed=3)
DATA = measure(PHANTOM.signal(ZEBRA, 0.92))


@pytest.fixture(scope="module")
def fit():
    return MCShoreModel(ZEBRA).fit(DATA)


def assert_same(fit, other, where=..., tolerance=2e-3):
    for name in ("fw_fraction", "t1"):
        ours, theirs = getattr(fit, name)[where], getattr(other, name)[where]
        np.testing.assert_allclose(ours, theirs, atol=tolerance, err_msg=name)
    for name in INDICES:
        ours, theirs = getattr(fit.iew, name)()[where], getattr(other.iew, name)()[where]
        np.testing.assert_allclose(ours, theirs, rtol=tolerance, err_msg=name)


@pytest.mark.parametrize("scale", [1e-3, 1e3])
def test_the_intensity_scale_changes_only_pd(fit, scale):
    scaled = MCShoreModel(ZEBRA).fit(DATA * scale)
    assert_same(fit, scaled)
    # In CSF, rounding decides how the fit of a tissue that is only noise proceeds.
    for where, tolerance in ((PHANTOM.kind < 4, 1e-3), (PHANTOM.kind == 4, 0.02)):
        np.testing.assert_allclose(scaled.pd[where], scale * fit.pd[where], rtol=tolerance)


def test_volume_order_chunks_and_threads_change_nothing(fit):
    order = np.random.default_rng(0).permutation(len(ZEBRA))
    shuffled = MCShoreModel(ZEBRA[order], n_jobs=2, chunk_size=37).fit(DATA[..., order])
    assert_same(fit, shuffled)
    np.testing.assert_allclose(shuffled.predict(), fit.predict()[..., order], atol=0.01)


def test_indices_are_invariant_under_rotation(fit):
    turn = Rotation.from_rotvec([0.3, 1.1, -0.6])
    turned = MCShoreModel(ZEBRA.replace(bvecs=turn.apply(ZEBRA.bvecs.copy()))).fit(DATA)
    assert_same(fit, turned, tolerance=5e-3)
    axes = np.eye(3)
    np.testing.assert_allclose(turned.iew.odf(turn.apply(axes)), fit.iew.odf(axes), atol=1e-3)


def test_it_predicts_another_acquisition(fit):
    other = zebra_protocol(inversions=12, shells=[(0, 1), (700, 4), (2400, 4)])
    assert np.mean((fit.predict(other) - PHANTOM.signal(other, 0.92)) ** 2) < 1


def test_the_spectrum_holds_the_free_water(fit):
    np.testing.assert_allclose(fit.t1_spectrum.sum(axis=-1), 1, atol=1e-5)
    tissue = PHANTOM.kind < 4
    long = fit.t1_spectrum[tissue][:, fit.t1_grid > 3].sum(axis=-1)
    np.testing.assert_allclose(long, fit.fw_fraction[tissue], atol=1e-5)


def test_csf_has_no_tissue_indices_and_is_flagged(fit):
    csf = PHANTOM.kind == 4
    assert np.isnan(fit.iew.rtop()[csf]).all()
    assert (fit.flags[csf] & Flag.NO_TISSUE).all()
    assert np.median(fit.total.msd()[csf]) == pytest.approx(6 * ZEBRA.tau * 3e-3, rel=0.02)


def test_bad_voxels_are_flagged_and_harm_no_other(fit):
    spoilt = np.concatenate([DATA, DATA[:1]])
    spoilt[-1, 0] = 0
    spoilt[-1, 1, :3, 100:], spoilt[-1, 1, 3:, 9] = np.nan, 1e30
    spoilt[-1, 2] = measure(np.zeros(spoilt.shape[2:]))
    found = MCShoreModel(ZEBRA).fit(spoilt)
    assert (found.flags[-1, :2] == Flag.BAD_DATA).all()
    assert (found.flags[-1, 2] & Flag.NO_SIGNAL).all()
    assert np.isnan(found.fw_fraction[-1, :2]).all()
    assert_same(fit, found, slice(len(DATA)), tolerance=5e-3)


def test_a_signal_that_hardly_decays_is_flagged():
    acquisition = ZEBRA.replace(inversion_times=None)
    signal = 100 * np.exp(-np.outer([0.03e-3, 0.3e-3], acquisition.bvals))
    flags = MCShoreModel(acquisition).fit(measure(signal)).flags
    assert flags.tolist() == [Flag.TOTAL_UNPHYSICAL, 0]


def test_maps_are_zero_outside_the_mask():
    mask = PHANTOM.kind < 2
    for _, _, values in MCShoreModel(ZEBRA).fit(DATA, mask).maps():
        assert np.isfinite(values).all()
        assert not values[~mask].any()


@pytest.mark.parametrize(
    ("arguments", "data", "mask", "message"),
    [
        ({"method": "x"}, DATA, None, "unknown method 'x'"),
        ({"radial_order": 5}, DATA, None, "radial_order must be one of"),
        ({"echo_time": 0.2}, DATA, None, "no volume has echo time 0.2"),
        ({}, DATA[..., 1:], None, "must hold 448 volumes"),
        ({}, DATA * 1j, None, "must be real"),
        ({}, DATA * 0, None, "every voxel is zero"),
        ({}, DATA, np.ones(3), "the mask has shape"),
        ({}, DATA, PHANTOM.kind < 0, "the mask is empty"),
    ],
)
def test_a_wrong_call_is_explained(arguments, data, mask, message):
    with pytest.raises(ModelError, match=message):
        MCShoreModel(ZEBRA, **arguments).fit(data, mask)


def test_the_model_loads_neither_nipype_nor_pybids():
    code = "import sys; from mcshore_bids import Acquisition, MCShoreModel; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "mcshore_bids.model.mcshore" in loaded
    assert not {"nipype", "bids"} & set(loaded)


def test_on_a_real_scan_it_predicts_as_well_as_dipys_map_mri(test_data):
    bvals, bvecs, signals, inner = real_scan.load(test_data)
    found = real_scan.compare(bvals, bvecs, signals[::25], inner[::25])
    assert found["left-out MSE, over DIPY's"] <= 1
    assert found["RTOP correlation, without the rim"] >= 0.9
    assert found["flagged %"] < 5


def test_on_a_real_scan_the_tensor_is_dipys(test_data):
    bvals, bvecs, signals, _ = real_scan.load(test_data)
    signals = signals[::10]
    ours, low = MCShoreModel(Acquisition(bvals, bvecs)).fit_tensor(signals), bvals < 1300
    table = gradient_table(bvals[low], bvecs=bvecs[low])
    dipy = TensorModel(table, fit_method="NLLS").fit(signals[:, low])
    assert np.nanquantile(np.abs(ours.fa - dipy.fa), 0.95) < 0.002
    assert np.nanquantile(np.abs(ours.md / dipy.md - 1), 0.95) < 0.002
