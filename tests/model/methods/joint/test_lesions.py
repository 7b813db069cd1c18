"""A small version of ``benchmarks.lesions``: a voxel's result depends on its own tissue alone."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks.lesions import changes, examine, slab, within_lesion
from benchmarks.phantom import measure
from benchmarks.protocols import without_high_shells
from mcshore_bids import Flag, MCShoreModel
from mcshore_bids.errors import ModelError
from mcshore_bids.model.kernel import recovery
from mcshore_bids.simulate.protocol import zebra_protocol
from mcshore_bids.simulate.signals import watson_attenuation

ZEBRA = zebra_protocol(inversions=16)
SIZE = {"voxel_size": 5.0, "slices": 2}


def isotropic(t1, diffusivity, count):
    return np.tile(recovery(ZEBRA, t1, 0.95) * np.exp(-diffusivity * ZEBRA.bvals), (count, 1))


def white_matter(count):
    axes = np.random.default_rng(0).normal(size=(count, 3))
    pools = [watson_attenuation(ZEBRA, axes, 10, 2e-3, radial) for radial in (0, 0.6e-3)]
    return 85 * recovery(ZEBRA, 0.9, 0.95) * np.mean(pools, axis=0)


@pytest.fixture(scope="module")
def healthy():
    brain = slab(None, **SIZE)
    return MCShoreModel(ZEBRA).fit(brain.scan(ZEBRA, snr=20).data, brain.mask)


@pytest.mark.parametrize("kind", ["oedema", "tumour", "cavity"])
def test_a_lesion_moves_no_healthy_tissue_and_is_covered_or_flagged(healthy, kind):
    fit, truth, inside = examine(kind, ZEBRA, 20, **SIZE)
    regions = [(truth[name] > 0.7) & (truth["lesion"] == 0) for name in ("wm", "gm")]
    median, _, free_water = changes(healthy, fit, regions)
    assert median < 1
    assert free_water < 0.002
    assert within_lesion(fit, truth, inside)[-1] >= 90
    assert np.mean(fit.flags[regions[0] | regions[1]] & Flag.FLUID_LIKE != 0) < 0.01


def test_under_one_calibration_other_voxels_change_nothing():
    data = measure(np.vstack([white_matter(300), 120 * isotropic(1.8, 1.6e-3, 100)]))
    model = MCShoreModel(ZEBRA)
    tensor = model.fit_tensor(data)
    other = np.vstack([data[:300], data[:100]])
    tensors = tensor.tensors[np.r_[:300, :100]]
    fits = model.fit(data, tensor=tensor), model.fit(other, tensor=replace(tensor, tensors=tensors))
    np.testing.assert_allclose(*(fit.iew.rtop()[:300] for fit in fits), rtol=1e-3)
    np.testing.assert_allclose(*(fit.fw_fraction[:300] for fit in fits), atol=1e-4)
    assert fits[0].metadata["PriorVoxels"] == 0


@pytest.mark.parametrize("csf_voxels", [20, 0])
def test_fluid_of_another_t1_does_not_calibrate_free_water(csf_voxels, caplog):
    fluids = [150 * isotropic(2.5, 3e-3, 100), 150 * isotropic(4.2, 3e-3, csf_voxels)]
    fit = MCShoreModel(ZEBRA).fit(measure(np.vstack([*fluids, white_matter(300)]), 20))
    assert fit.metadata["FreeWaterT1"] == pytest.approx(4.2, rel=0.06)
    assert (fit.flags[:100] & Flag.FLUID_LIKE).all()
    assert "fluid with a T1 of 2." in caplog.text


def test_band_limited_indices_do_not_need_the_highest_shell():
    (row,) = without_high_shells(ZEBRA, measure(white_matter(300)), 2000, {"WM": slice(None)})
    assert np.abs(row[3:]).max() < 1.5


def test_band_limited_rtop_has_its_true_value_and_the_maps_follow_the_option():
    b = np.linspace(0, 1500, 2001)
    q = np.sqrt(b / (4 * np.pi**2 * ZEBRA.tau))
    true = np.trapezoid(4 * np.pi * q**2 * (np.exp(-3e-4 * b) + np.exp(-12e-4 * b)) / 2, q)
    data = measure(50 * (isotropic(1.2, 3e-4, 100) + isotropic(1.2, 12e-4, 100)), 60)
    fit = MCShoreModel(ZEBRA, band_limit=1500).fit(data)
    maps = {(name, part): image for name, part, image in fit.maps()}
    np.testing.assert_array_equal(maps["rtopband", "iew"], fit.iew.rtop(bmax=1500))
    assert np.median(maps["rtopband", "iew"]) == pytest.approx(true, rel=0.02)
    with pytest.raises(ModelError, match="bmax must be a positive"):
        fit.iew.rtop(bmax=0)
