"""The interfaces take and give standard files, as a Nipype user has them."""

import json
import logging
import os
import shutil
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from nipype import MapNode, Node

from mcshore_bids import Acquisition, MCShoreModel
from mcshore_bids.errors import InputError, InputErrors, MCShoreError, ModelError
from mcshore_bids.interfaces import (
    BrainMask,
    ComputeIndices,
    Denoise,
    FitModel,
    FitSpectrum,
    FitTensor,
    LoadSeries,
    RegionStatistics,
    RunHook,
    WarpAtlases,
)
from mcshore_bids.io.bids.series_files import read_series, series_files
from mcshore_bids.io.formats import store
from mcshore_bids.model.methods import METHODS, stage_options
from mcshore_bids.model.options import FitOptions
from tests.tiny_scan import save, tiny_scan

pytestmark = pytest.mark.usefixtures("loose")
SHAPE = (5, 5, 5)
SCAN = {"series_file": "scan.nii.gz", "mask_file": "mask.nii.gz"}


def values(path):
    return nib.load(path).get_fdata()


def read(path):
    return read_series(series_files(Path(path)))


def model(**options):
    scan = tiny_scan(SHAPE)
    times = {"inversion_times": scan.times, "repetition_time": 7.5, "echo_times": 0.08}
    acquisition = Acquisition(
        scan.bvals, scan.directions, **times, big_delta=0.04, small_delta=0.024
    )
    return MCShoreModel(acquisition, **options)


def test_the_maps_are_those_of_the_python_api_whatever_the_grid_of_the_mask(loose):
    scan, mask = tiny_scan(SHAPE), np.ones(SHAPE)
    mask[0] = 0
    flipped = nib.as_closest_canonical(nib.Nifti1Image(mask, scan.affine))
    given = {"mask_file": str(save(loose / "ras.nii", flipped))}
    fit = FitModel(**SCAN | given, radial_order=4).run().outputs
    maps = ComputeIndices(fit_file=fit.fit_file, **given).run().outputs
    expected = model(radial_order=4).fit(scan.data, mask)
    np.testing.assert_allclose(values(maps.rtop_total), expected.total.rtop(), rtol=1e-3)
    np.testing.assert_allclose(values(maps.t1), expected.t1, rtol=1e-3)
    np.testing.assert_allclose(nib.load(maps.t1).affine, scan.affine)
    assert json.loads(Path(maps.t1.replace(".nii.gz", ".json")).read_text())["Units"] == "s"


def test_tables_may_lie_elsewhere_and_a_missing_one_is_named():
    expected = values(FitTensor(**SCAN).run().outputs.md)
    moved = {
        f"{k}_file": shutil.move(f"scan.{e}", f"x.v2.{e}")
        for k, e in [("bval", "bval"), ("bvec", "bvec"), ("sidecar", "json")]
    }
    with pytest.raises(InputErrors, match=r"scan\.nii\.gz: it has no \.bval"):
        FitTensor(**SCAN).run()
    np.testing.assert_allclose(values(FitTensor(**SCAN, **moved).run().outputs.md), expected)
    Path("x.v2.nii.gz").symlink_to("scan.nii.gz")
    assert BrainMask(series_file="x.v2.nii.gz").run().outputs.mask_file.endswith("x.v2_mask.nii.gz")


def test_a_written_series_reads_back_whole_and_a_changed_image_wins_over_its_copy():
    loaded = LoadSeries(series_file="scan.nii.gz", exclude_ti=[0.25], b0_threshold=20).run().outputs
    path = (
        Denoise(series_file=loaded.series_file, mask_file="mask.nii.gz").run().outputs.series_file
    )
    series, kept = read(path), tiny_scan(SHAPE).times != 0.25
    assert isinstance(series.data, np.memmap)
    np.testing.assert_array_equal(series.data, values(path))
    np.testing.assert_allclose(
        series.acquisition.bvecs, tiny_scan(SHAPE).directions[kept], atol=1e-8
    )
    assert (series.steps, series.acquisition.b0_threshold) == (("denoise",), 20)
    assert series.noise_sigma > 0
    nib.Nifti1Image(2 * np.array(series.data), series.grid.affine).to_filename(path)
    np.testing.assert_array_equal(read(path).data, 2 * series.data)


def test_handing_a_series_on_keeps_every_digit_of_its_directions():
    loaded = read(LoadSeries(series_file="scan.nii.gz").run().outputs.series_file)
    expected = read("scan.nii.gz").acquisition.bvecs
    np.testing.assert_allclose(loaded.acquisition.bvecs, expected, rtol=0, atol=1e-15)


def test_the_pickles_of_the_first_release_are_still_taken():
    stored = {
        "series_file": store.save(read("scan.nii.gz"), "s.joblib"),
        "mask_file": store.save(np.ones(SHAPE, bool), "m.joblib"),
    }
    fit = FitModel(**stored, method="relax-adc", options=FitOptions()).run().outputs
    maps = ComputeIndices(fit_file=fit.fit_file, mask_file="m.joblib", method=METHODS["relax-adc"])
    assert 0.8 < np.median(values(maps.run().outputs.t1)) < 1


def test_statistics_of_any_map_over_any_labels(loose):
    affine, labels = tiny_scan(SHAPE).affine, np.arange(125).reshape(SHAPE) % 3
    image = np.random.default_rng(0).random(labels.shape)
    save(loose / "labels.nii", nib.Nifti1Image(labels.astype(np.int16), affine))
    save(loose / "labels.tsv", "index\tname\n1\tfront\n")
    save(loose / "mine.nii.gz", nib.Nifti1Image(image, affine))
    stage = RegionStatistics(maps_files="mine.nii.gz", segmentations_file="labels.nii")
    table = pd.read_table(stage.run().outputs.table_file)
    assert table[["metric", "roi"]].to_numpy().tolist() == [["mine", "front"], ["mine", "label_2"]]
    np.testing.assert_allclose(table["mean"], [image[labels == n].mean() for n in (1, 2)], 1e-6)
    save(loose / "mine.nii.gz", nib.Nifti1Image(image, np.eye(4)))
    with pytest.raises(InputError, match=r"labels\.nii: it is not one volume on the grid"):
        stage.run()


def digest(stage):
    return stage.inputs.get_hashval("timestamp")[1]


def test_a_spectrum_node_rerun_with_another_method_gives_that_methods_spectrum(loose):
    def kind(method):
        node = Node(FitSpectrum(**SCAN, method=method), "spectrum", base_dir=loose)
        return type(store.load(node.run().outputs.spectrum_file))

    assert kind("joint") is not kind("s")


@pytest.mark.parametrize(
    ("stage", "first", "second", "same"),
    [
        (FitTensor, {}, {"method": "s", "options": FitOptions(lambda1=1), "n_jobs": 2}, True),
        (FitTensor, {}, {"noise_sigma": 3}, False),
        (FitTensor, {"fw_t1": 3.0}, {"options": FitOptions(fw_t1=3.0)}, True),
        (FitSpectrum, {"method": "s"}, {"method": "wl", "radial_order": 2}, True),
        (FitSpectrum, {"method": "s"}, {"method": "s", "t1_points": 20}, False),
        (FitModel, {}, {"lambda1": 1}, True),
        (FitModel, {"method": "s"}, {"method": "l"}, False),
    ],
)
def test_a_hash_holds_what_the_stage_uses(stage, first, second, same):
    assert (digest(stage(**SCAN, **first)) == digest(stage(**SCAN, **second))) == same


@pytest.mark.parametrize("method", [None, "joint", "s"])
def test_the_tensor_and_the_spectra_read_no_option_that_their_hashes_lack(method, monkeypatch):
    fitter, data, read = model(method=method or "joint"), tiny_scan((2, 2, 2)).data, set()
    tensor = fitter.fit_tensor(data)
    monkeypatch.setattr(
        FitOptions,
        "__getattribute__",
        lambda self, name: read.add(name) or object.__getattribute__(self, name),
    )
    fitter.fit_spectrum(data, tensor=tensor) if method else fitter.fit_tensor(data)
    # The order is worked out for every stage after the tensor, and the b = 0 spectrum has none.
    read -= {"radial_order"} if method == "s" else set()
    assert set() < read <= set(stage_options(METHODS.get(method), spectrum_only=True))


def test_a_file_beside_the_series_or_named_by_a_hook_is_in_the_hash(loose):
    script = save(loose / "step.sh", 'cp "$1" "$2"')
    stage = RunHook(**SCAN, command="sh step.sh {input} {output}")
    digests = {digest(stage)}
    for path in (script, loose / "scan.bvec"):
        save(path, path.read_text() + "\n")
        digests.add(digest(stage))
    assert len(digests) == 3


def test_a_map_node_takes_several_series_and_methods(loose):
    stage = FitModel(mask_file="mask.nii.gz")
    node = MapNode(stage, ["series_file", "method"], "fits", base_dir=loose)
    node.inputs.series_file, node.inputs.method = ["scan.nii.gz"] * 2, ["relax-adc", "relax-dti"]
    titles = [store.load(path).metadata["Model"] for path in node.run().outputs.fit_file]
    assert titles == ["Relax-ADC", "Relax-DTI"]


def test_nipypes_log_shows_the_notices_in_a_program_without_one(monkeypatch, caplog):
    package = logging.getLogger("mcshore_bids")
    monkeypatch.setattr(package, "handlers", [])
    monkeypatch.setattr(package, "propagate", False)
    monkeypatch.setattr(logging.getLogger("nipype.interface"), "handlers", [caplog.handler])
    Path("scan.json").unlink()
    FitModel(**SCAN, radial_order=2).run()
    assert "The series has no inversion times" in caplog.text


def test_a_fit_leaves_the_users_own_images_alone():
    for name in ("tensor.nii.gz", "fit.nii.gz"):
        shutil.copy("scan.nii.gz", name)
    FitModel(
        **SCAN, method="relax-adc", tensor_file=FitTensor(**SCAN).run().outputs.tensor_file
    ).run()
    assert values("tensor.nii.gz").ndim == values("fit.nii.gz").ndim == 4


def test_an_inner_state_that_does_not_belong_is_refused(loose, caplog):
    tensor = FitTensor(**SCAN).run().outputs
    with pytest.raises(InputError, match=r"fa_dwimap\.nii\.gz: it is not the inner state"):
        FitModel(**SCAN, tensor_file=tensor.fa).run()
    with pytest.raises(InputError, match=r"tensor\.joblib: it holds a TensorFit, not"):
        ComputeIndices(fit_file=tensor.tensor_file).run()
    given = SCAN | {"tensor_file": tensor.tensor_file}
    fewer = LoadSeries(series_file="scan.nii.gz", exclude_ti=[0.25]).run().outputs.series_file
    with pytest.raises(ModelError, match="other volumes"):
        FitModel(**given | {"series_file": fewer}).run()
    spectrum = FitSpectrum(**given, radial_order=2).run().outputs.spectrum_file
    with pytest.raises(ModelError, match="another radial_order"):
        FitModel(**given, spectrum_file=spectrum, radial_order=4).run()
    assert "another mask" not in caplog.text
    part = save(loose / "part.nii", nib.Nifti1Image(np.ones((2, 5, 5)), tiny_scan(SHAPE).affine))
    fit = FitModel(**given | {"mask_file": part}, method="relax-adc").run().outputs
    assert "tensor.joblib was fitted within another mask" in caplog.text
    assert values("fit_desc-fitted_mask.nii.gz").all()
    moved = shutil.move(fit.fit_file, "moved.joblib")
    for mask in ({}, {"mask_file": part}):
        with pytest.raises(InputError, match="Give mask_file, on the grid"):
            ComputeIndices(fit_file=moved, **mask).run()


def test_the_content_hash_of_the_maps_follows_the_affine(loose):
    scan, digests = tiny_scan(SHAPE), set()
    for shift in (0, 0.5):
        save(
            loose / "scan.nii.gz", nib.Nifti1Image(scan.data, scan.affine + shift * np.eye(4, k=3))
        )
        fit = FitModel(**SCAN, method="relax-adc").run().outputs
        digests.add(ComputeIndices(fit_file=fit.fit_file).inputs.get_hashval("content")[1])
    assert len(digests) == 2


def test_a_denoised_series_keeps_its_noise_when_it_is_checked_again():
    denoised = Denoise(**SCAN).run().outputs
    sidecar, factors = Path(denoised.sidecar_file), np.linspace(0.5, 1, 96)
    save(sidecar, json.loads(sidecar.read_text()) | {"NoiseFactors": factors.tolist()})
    sigma = read(denoised.series_file).noise_sigma
    loaded = LoadSeries(series_file=denoised.series_file, exclude_ti=[0.02]).run().outputs
    other_table = series_files(Path(denoised.series_file), bvec=Path("scan.bvec"))
    for series, first in ((read(loaded.series_file), 16), (read_series(other_table), 0)):
        assert (series.noise_sigma, series.steps) == (sigma, ("denoise",))
        np.testing.assert_allclose(series.acquisition.noise_factors, factors[first:])


def test_the_phase_is_in_the_content_hash_and_outlives_a_touch_of_the_magnitudes(loose):
    scan, digests = tiny_scan(SHAPE), set()
    for seed in (0, 1):
        phase = np.random.default_rng(seed).uniform(-np.pi, np.pi, scan.data.shape)
        save(loose / "phase.nii", nib.Nifti1Image(phase, scan.affine))
        loaded = LoadSeries(series_file="scan.nii.gz", phase_file="phase.nii").run().outputs
        stage = Denoise(**SCAN | {"series_file": loaded.series_file})
        digests.add(stage.inputs.get_hashval("content")[1])
    assert len(digests) == 2
    load = LoadSeries(series_file="scan.nii.gz", phase_file="phase.nii")
    before = digest(load)
    save(loose / "phase.json", {"Units": "rad"})
    assert digest(load) != before
    os.utime("scan.nii.gz", (0, 0))
    np.testing.assert_allclose(read(loaded.series_file).phase, phase, atol=1e-2)


def test_a_wrong_index_or_a_4d_map_is_named(caplog):
    tensor = FitTensor(**SCAN).run().outputs
    with pytest.raises(InputError, match=r"tensor_maps\.json: it is no index of segmentations"):
        RegionStatistics(maps_files=tensor.fa, segmentations_file=tensor.maps_file).run()
    for wrong in (tensor.maps_file, tensor.fa):
        with pytest.raises(InputError, match=f"{Path(wrong).name}: it is no index"):
            WarpAtlases(registrations_file=wrong, mask_file="mask.nii.gz", tissue=True).run()
    stage = RegionStatistics(segmentations_file="mask.nii.gz")
    table = pd.read_table(stage.run(maps_files=[tensor.fa, "scan.nii.gz"]).outputs.table_file)
    assert table["metric"].tolist() == ["fa"]
    assert "scan.nii.gz was left out: it has 96 volumes" in caplog.text
    with pytest.raises(MCShoreError, match=r"no 3D map in .*scan\.nii\.gz"):
        stage.run(maps_files="scan.nii.gz")


def test_the_names_of_custom_labels_are_in_the_hash_and_may_lie_elsewhere(loose):
    index = save(loose / "registrations.json", {"Files": {}})
    stage = WarpAtlases(
        registrations_file=index, mask_file="mask.nii.gz", custom_labels="mask.nii.gz"
    )
    before = digest(stage)
    save(loose / "mask.tsv", "index\tname\n1\tbeside\n")
    assert digest(stage) != before
    stage.inputs.custom_names = save(loose / "names.tsv", "index\tname\n1\tgiven\n")
    ((atlas, _),) = stage._atlases(has_fa_template=False)
    assert atlas.names == {1: "given"}
