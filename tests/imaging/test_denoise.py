import logging
import shutil
import subprocess
from dataclasses import replace

import nibabel as nib
import numpy as np
import pytest
from scipy.signal import resample

from mcshore_bids import Acquisition, MCShoreModel
from mcshore_bids.imaging.correction.resampling import realign
from mcshore_bids.imaging.correction.rigid import to_poses
from mcshore_bids.imaging.denoise import denoise, noise_redundancy
from mcshore_bids.parallel import Workers
from mcshore_bids.simulate.brain import REFERENCE_SIGNAL, make_brain
from mcshore_bids.simulate.protocol import zebra_protocol

ZEBRA = zebra_protocol(inversions=12)
SIGMA = REFERENCE_SIGNAL / 30
WORKERS = Workers()


@pytest.fixture(scope="module")
def brain():
    return make_brain(4.0, shape=(18, 16, 10))


@pytest.fixture(scope="module")
def signal(brain):
    return brain.signal(ZEBRA)


@pytest.fixture(scope="module")
def versions(brain):
    """One slab of brain, as each kind of preprocessing leaves it."""
    with_phase = brain.scan(ZEBRA, phase=True)
    raw = replace(with_phase, phase=None)
    poses = to_poses(np.random.default_rng(0).uniform(-2, 2, (len(ZEBRA), 6)), np.zeros(3))
    moving = brain.scan(ZEBRA, motion=poses)
    return {
        "raw": raw,
        "magnitude": denoise(raw, brain.mask, WORKERS),
        "complex": denoise(with_phase, brain.mask, WORKERS),
        "resampled": realign(moving, poses, brain.mask, WORKERS),
        "both": realign(denoise(moving, brain.mask, WORKERS), poses, brain.mask, WORKERS),
    }


@pytest.fixture(scope="module")
def fit_tissue(brain):
    """Fit a series as the app does, within the tissue that never leaves the slab."""
    tissue = np.zeros_like(brain.mask)
    tissue[1:-1, 1:-1, 1:-1] = (brain.truth(ZEBRA)["csf"] < 0.1)[1:-1, 1:-1, 1:-1]

    def fit(series):
        model = MCShoreModel(series.acquisition, noise_sigma=series.noise_sigma)
        found = model.fit(series.data, tissue & brain.mask)
        maps = found.fw_fraction, found.t1, found.iew.rtop(), found.iew.msd()
        return np.array([values[tissue & brain.mask] for values in maps]), found.metadata

    return fit


@pytest.fixture(scope="module")
def raw_maps(fit_tissue, versions):
    return fit_tissue(versions["raw"])[0]


def rms(values):
    return np.sqrt(np.mean(values**2))


def test_noise_is_measured_and_removed(versions, signal):
    error = {name: rms(series.data - np.abs(signal)) for name, series in versions.items()}
    assert error["complex"] < error["magnitude"] < 0.65 * error["raw"]
    assert versions["complex"].noise_sigma == pytest.approx(SIGMA, rel=0.05)
    assert versions["magnitude"].noise_sigma == pytest.approx(SIGMA, rel=0.15)


def test_only_the_phase_removes_the_floor(versions, signal):
    empty = np.abs(signal) < 0.1 * SIGMA
    floor = SIGMA * np.sqrt(np.pi / 2)
    assert versions["magnitude"].data[empty].mean() == pytest.approx(floor, rel=0.1)
    assert versions["complex"].data[empty].mean() < 0.3 * floor


@pytest.mark.parametrize("name", ["magnitude", "complex", "resampled", "both"])
def test_the_default_fit_gains_no_bias(versions, fit_tissue, raw_maps, name):
    maps, metadata = fit_tissue(versions[name])
    assert abs(np.mean(maps[0] - raw_maps[0])) < 0.015
    np.testing.assert_allclose(np.nanmedian(maps[1:] / raw_maps[1:], axis=1), 1, atol=0.04)
    floor = 0 if name == "complex" else SIGMA
    assert metadata["NoiseFloor"] == pytest.approx(floor, abs=(0.15 if floor else 0.3) * SIGMA)


@pytest.mark.skipif(not shutil.which("dwidenoise"), reason="MRtrix3 is not installed")
def test_it_does_as_well_as_mrtrix(brain, signal, versions, tmp_path):
    volumes = np.flatnonzero(ZEBRA.bvals <= 1000)
    data, truth = versions["raw"].data[..., volumes], np.abs(signal[..., volumes])
    nib.save(nib.Nifti1Image(data, brain.grid.affine), tmp_path / "in.nii")
    command = ["dwidenoise", "-quiet", "-noise", "noise.nii", "in.nii", "out.nii"]
    subprocess.run(command, cwd=tmp_path, check=True)
    series = replace(versions["raw"], data=data, acquisition=ZEBRA[volumes])
    ours = denoise(series, brain.mask, WORKERS)
    theirs, noise = (nib.load(tmp_path / name).get_fdata() for name in ("out.nii", "noise.nii"))
    assert rms(ours.data - truth) < rms(theirs - truth)
    assert ours.noise_sigma == pytest.approx(np.median(noise), rel=0.1)


def test_signs_gaps_and_a_stripped_background_are_kept_in_one_slice(versions, signal):
    truth = signal[:, :, 5:6]
    data = truth + np.random.default_rng(0).normal(0, SIGMA, truth.shape).astype(np.float32)
    data[:3], data[9, 9, 0, 4] = 0, np.nan
    series, mask = replace(versions["raw"], data=data), np.ones(data.shape[:3], bool)
    one, two = (denoise(series, mask, Workers(n_jobs)).data for n_jobs in (1, 2))
    np.testing.assert_allclose(one, two, atol=1e-3 * SIGMA)
    assert not one[:3].any()
    assert np.isnan(one).sum() == 1
    assert rms(np.nan_to_num(one - truth)[3:]) < 0.5 * SIGMA


def test_a_handful_of_volumes_is_skipped_with_a_notice(brain, versions, caplog):
    few = replace(versions["raw"], data=versions["raw"].data[..., :7], acquisition=ZEBRA[:7])
    with caplog.at_level(logging.INFO, "mcshore_bids"):
        assert denoise(few, brain.mask, WORKERS) is None
    assert "skipped" in caplog.text


def test_zero_filling_does_not_hide_the_noise(versions, signal):
    """Twice the matrix from the same samples of k-space: neighbours share their noise."""
    truth = signal[4:14, 3:13, 3:7]
    noise = np.random.default_rng(0).normal(0, SIGMA, (2, *truth.shape))
    clean, noisy = (
        np.abs(resample(resample(each, 20, axis=0), 20, axis=1)).astype(np.float32)
        for each in (truth + 0j, truth + noise[0] + 1j * noise[1])
    )
    found = denoise(replace(versions["raw"], data=noisy), np.ones(noisy.shape[:3], bool), WORKERS)
    assert found.noise_sigma == pytest.approx(SIGMA, rel=0.2)
    assert rms(found.data - clean) < 0.75 * rms(noisy - clean)


@pytest.mark.parametrize(("zooms", "expected"), [((1, 1), 1), ((1, 1.5), 1.5), ((2, 2), 4)])
def test_redundancy_is_the_ratio_of_voxels_to_acquired_samples(zooms, expected):
    noise = np.random.default_rng(0).normal(size=(20, 20, 8, 30))
    for axis, zoom in enumerate(zooms):
        noise = resample(noise, round(20 * zoom), axis=axis)
    redundancy, _ = noise_redundancy(100 + noise, np.ones(noise.shape[:3], bool))
    # The sum over three lags leaves out the tail of the sinc, so it falls a little short.
    assert 0.8 * expected < redundancy < 1.05 * expected


@pytest.mark.parametrize("snr", [10, 300])
def test_a_short_scan_loses_noise_and_not_signal(brain, versions, snr):
    """With few volumes and little noise, the residuals that give the redundancy hold signal."""
    directions = np.random.default_rng(0).normal(size=(21, 3))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    acquisition = Acquisition(np.r_[0, [2500] * 20], directions)
    truth = brain.signal(acquisition)
    noisy = truth + np.random.default_rng(0).normal(0, REFERENCE_SIGNAL / snr, truth.shape)
    found = denoise(
        replace(versions["raw"], data=noisy, acquisition=acquisition), brain.mask, WORKERS
    )
    assert rms(found.data - truth) < 0.8 * rms(noisy - truth)
    assert found.noise_sigma == pytest.approx(REFERENCE_SIGNAL / snr, rel=0.15)
