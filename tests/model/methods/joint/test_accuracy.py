"""A small version of ``benchmarks.accuracy``, and the acquisitions unlike MUDI."""

import numpy as np
import pytest

from benchmarks.phantom import PD, T1_AT_3T, T1_OF_THE_PAPER, T2STAR, make_phantom, measure
from benchmarks.scoring import peak_errors, summarise, trial, voxel_errors
from mcshore_bids import MCShoreModel
from mcshore_bids.errors import ModelError
from mcshore_bids.simulate.paper import paper_phantom, paper_signal
from mcshore_bids.simulate.protocol import MUDI_ECHOES, zebra_protocol

PHANTOM = make_phantom(5, seed=7)
ZEBRA = zebra_protocol()


@pytest.fixture(params=["built-in", "real"])
def mudi_like(request):
    """The built-in protocol, which has MUDI's counts and timings, and then MUDI's own table."""
    return ZEBRA if request.param == "built-in" else request.getfixturevalue("mudi")


@pytest.mark.parametrize(("t1", "efficiency"), [(T1_AT_3T, 0.85), (T1_OF_THE_PAPER, 1.0)])
def test_joint_meets_its_targets_on_the_mudi_protocol(mudi_like, t1, efficiency):
    phantom = make_phantom(7, t1, seed=11)
    fit, voxels = trial(phantom, mudi_like, efficiency=efficiency)
    joint = summarise(voxels)
    paper = summarise(trial(phantom, mudi_like, "s", efficiency=efficiency)[1])
    assert joint["FW error"] <= min(0.03, paper["FW error"] / 2)
    assert joint["FW in CSF"] >= 0.95
    assert joint["MSD %"] <= 7
    assert joint["RTOP %"] <= 15
    assert joint["T1 %"] <= 3
    assert joint["MSE"] <= min(paper["MSE"] / 2, 0.4 * (PD / 30) ** 2)
    assert 90 <= joint["2 SE cover %"] <= 99
    assert not voxels.unflagged.any()
    assert peak_errors(phantom, fit, "single fibre")[0] < 4
    assert fit.metadata["InversionEfficiency"] == pytest.approx(efficiency, abs=0.01)
    assert fit.metadata["FreeWaterT1"] == pytest.approx(t1[2], rel=0.03)
    assert fit.metadata["NoiseSigma"] == pytest.approx(PD / 30, rel=0.03)


def test_the_noise_floor_is_not_taken_for_free_water():
    _, voxels = trial(PHANTOM, ZEBRA, snr=10)
    tissue = voxels[voxels.kind != "CSF"]
    assert abs((tissue.fw - tissue["true fw"]).mean()) < 0.02


def test_a_second_tissue_is_found_where_there_is_one():
    fit, voxels = trial(PHANTOM, ZEBRA, snr=100)
    mixed = voxels[voxels.kind == "white/grey"]
    assert fit.metadata["TwoTissueVoxels"] == pytest.approx(len(mixed), rel=0.15)
    assert summarise(mixed)["FW error"] < 0.015
    assert mixed.mse.max() < (PD / 100) ** 2


def test_signed_data_are_fitted_as_they_are():
    signal = PHANTOM.signal(ZEBRA, 0.9)
    fit = MCShoreModel(ZEBRA).fit(signal + np.random.default_rng(0).normal(0, 3, signal.shape))
    assert fit.metadata["SignedData"]
    assert "NoiseFloor" not in fit.metadata
    assert summarise(voxel_errors(PHANTOM, fit, signal))["FW error"] < 0.03


def test_three_echoes_beat_one_and_give_t2star():
    fit, voxels = trial(PHANTOM, zebra_protocol(echo_times=MUDI_ECHOES))
    assert summarise(voxels)["FW error"] < 0.8 * summarise(trial(PHANTOM, ZEBRA)[1])["FW error"]
    assert np.median(fit.t2star[PHANTOM.kind == 0]) == pytest.approx(T2STAR[0], rel=0.03)
    assert np.median(fit.t2star[PHANTOM.kind == 2]) == pytest.approx(T2STAR[1], rel=0.03)


def test_without_csf_its_t1_comes_from_the_pool():
    fit, voxels = trial(make_phantom(6, csf=False), ZEBRA)
    assert fit.metadata["FreeWaterT1Source"] == "pooled fit"
    assert fit.metadata["FreeWaterT1"] == pytest.approx(T1_AT_3T[2], rel=0.06)
    assert summarise(voxels)["FW error"] < 0.03


def test_few_noisy_mixtures_still_tell_a_t1_of_free_water_far_from_the_default():
    phantom = paper_phantom(ZEBRA, snr=15, instances=18)
    fit = MCShoreModel(ZEBRA, kernel="paper").fit(phantom.data[2])
    assert fit.metadata["FreeWaterT1"] == pytest.approx(2, rel=0.25)
    assert fit.fw_fraction.mean() == pytest.approx(phantom.fw_fraction[2].mean(), abs=0.04)


def test_an_efficiency_at_its_bound_leaves_the_t1_of_free_water_near_the_truth():
    # A first image that is too bright asks for transfer, and for an efficiency above 1.
    gain = np.where(ZEBRA.inversion_times == ZEBRA.inversion_times.min(), 1.2, 1)
    found = MCShoreModel(ZEBRA).fit_tensor(measure(PHANTOM.signal(ZEBRA, 0.92) * gain)).calibration
    assert found.efficiency + found.transfer == pytest.approx(1)
    assert found.fw_t1 == pytest.approx(T1_AT_3T[2], rel=0.13)


def test_a_single_voxel_is_fitted():
    voxel = (0, 0, 7)
    fit = MCShoreModel(ZEBRA).fit(measure(PHANTOM.signal(ZEBRA, 0.92))[voxel])
    assert fit.metadata["FreeWaterT1Source"] == "default"
    assert fit.fw_fraction.shape == ()
    assert fit.fw_fraction == pytest.approx(PHANTOM.fw_fraction[voxel], abs=0.06)
    assert fit.predict().shape == (len(ZEBRA),)


def test_noise_free_data_are_recovered():
    signal = PHANTOM.signal(ZEBRA, 0.92)
    voxels = voxel_errors(PHANTOM, MCShoreModel(ZEBRA).fit(np.abs(signal)), signal)
    assert summarise(voxels)["FW error"] < 0.002
    assert summarise(voxels)["MSD %"] < 2


def test_what_the_user_sets_is_used():
    given = {"inversion_efficiency": 0.9, "fw_t1": 3.5, "noise_sigma": 5.0}
    metadata = MCShoreModel(ZEBRA, **given).fit(measure(PHANTOM.signal(ZEBRA, 0.92))).metadata
    used = [metadata[key] for key in ("InversionEfficiency", "FreeWaterT1", "NoiseSigma")]
    assert used == pytest.approx(list(given.values()))


@pytest.mark.parametrize(
    ("times", "shells"),
    [(4, [(1000, 20), (2000, 30), (3000, 30)]), (6, [(1000, 20), (2500, 30)])],
)
def test_a_few_inversion_times_with_the_same_directions(times, shells):
    acquisition = zebra_protocol(inversions=times, repeats=times, shells=[(0, 3), *shells])
    fit, voxels = trial(PHANTOM, acquisition)
    assert fit.metadata["RadialOrder"] == 6
    assert summarise(voxels)["FW error"] < 0.04


def test_free_water_is_not_written_where_it_cannot_be_separated(caplog):
    acquisition = ZEBRA[ZEBRA.inversion_times < 0.5]
    fit = MCShoreModel(acquisition).fit(measure(PHANTOM.signal(acquisition, 0.92)))
    assert "cannot separate free water" in caplog.text
    names = {(param, compartment) for param, compartment, _ in fit.maps()}
    assert ("rtop", "total") in names
    assert not names & {("fwf", None), ("rtop", "iew")}
    with pytest.raises(ModelError, match="gives no IEW"):
        fit.iew.rtop()


@pytest.mark.parametrize("snr", [30, 100])
def test_it_finds_the_free_water_of_the_papers_own_phantom(snr):
    signal = paper_signal(ZEBRA, 0.2, np.linspace(10, 90, 200))
    fit = MCShoreModel(ZEBRA, kernel="paper").fit(measure(signal, snr))
    assert fit.fw_fraction.mean() == pytest.approx(0.2, abs=0.04)
