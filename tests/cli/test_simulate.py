import json
import shutil
import subprocess

import nibabel as nib
import numpy as np
import pandas as pd
import pytest

from mcshore_bids.cli.tools import main
from mcshore_bids.io.bids.discovery import find_sources
from mcshore_bids.io.bids.reading import Overrides, load_series
from mcshore_bids.simulate import study
from mcshore_bids.simulate.protocol import MUDI_ECHOES, stock_protocol, zebra_protocol

SMALL = ("--voxel-size", "10", "--inversions", "4")
TWO_GROUPS = ("--subjects", "2", "--groups", "2", "--effect-radius", "30", "--motion")


def simulate(root, *options):
    return main(["simulate", str(root), *map(str, options)])


def series_of(root, subject="01"):
    return load_series(find_sources(root, subject)[0], Overrides())


def truth_of(root, subject, param):
    return nib.load(next(root.rglob(f"sub-{subject}_*param-{param}_dwimap.nii.gz"))).get_fdata()


@pytest.fixture(scope="module")
def brains(tmp_path_factory):
    root = tmp_path_factory.mktemp("brains")
    assert simulate(root, *SMALL, *TWO_GROUPS) == 0
    return root


@pytest.fixture(scope="module")
def phantom(tmp_path_factory):
    root = tmp_path_factory.mktemp("phantom")
    assert simulate(root, "--phantom", "paper", "--inversions", "4", "--snr", "1000") == 0
    return root


@pytest.mark.skipif(not shutil.which("bids-validator-deno"), reason="no BIDS validator")
def test_the_datasets_are_valid_bids(brains, phantom):
    for root in (brains, brains / "derivatives" / "truth", phantom):
        result = subprocess.run(["bids-validator-deno", root, "--json"], capture_output=True)
        issues = json.loads(result.stdout)["issues"]["issues"]
        assert [issue for issue in issues if issue["severity"] == "error"] == []


def test_the_protocol_reads_back(brains):
    found, expected = series_of(brains).acquisition, zebra_protocol(inversions=4)
    for name in ("bvals", "bvecs", "inversion_times", "echo_times", "repetition_time", "tau"):
        np.testing.assert_allclose(getattr(found, name), getattr(expected, name), atol=1e-8)


def test_only_the_patient_has_the_effect(brains):
    assert pd.read_table(brains / "participants.tsv")["group"].tolist() == ["control", "patient"]
    region = truth_of(brains, "02", "effect") > 0.99
    control, patient = (truth_of(brains, subject, "csf")[region] for subject in ("01", "02"))
    assert control.min() < 0.15 <= patient.min() + 0.01


def test_sessions_show_one_head_with_new_noise_and_a_change(tmp_path, capfd):
    options = (*SMALL, "--sessions", 2, "--effect-radius", 30, "--change")
    assert simulate(tmp_path, *options, -0.2) == 2
    assert "At the last session the effect is -0.2" in capfd.readouterr().err
    assert simulate(tmp_path, *options, 0.2) == 0
    assert pd.read_table(tmp_path / "sub-01/sub-01_sessions.tsv")["months"].tolist() == [0, 12]
    before, after = (truth_of(tmp_path, f"01_ses-{n}", "csf") for n in (1, 2))
    effect = truth_of(tmp_path, "01_ses-2", "effect")
    np.testing.assert_allclose(((after - before) / (1 - before))[effect > 0.99].max(), 0.2, 0.02)
    np.testing.assert_array_equal(after[effect == 0], before[effect == 0])
    first, second = (load_series(s, Overrides()).data for s in find_sources(tmp_path, "01"))
    assert np.std((second - first)[effect == 0]) > 2


def test_only_the_patient_has_the_lesion(tmp_path):
    assert simulate(tmp_path, *SMALL, "--subjects", 2, "--groups", 2, "--lesion", "bleed") == 0
    assert not list(tmp_path.rglob("sub-01_*param-lesion_*"))
    inside = truth_of(tmp_path, "02", "lesion") > 0.9
    assert (
        series_of(tmp_path, "02").data[inside].mean()
        < 0.6 * series_of(tmp_path).data[inside].mean()
    )


def test_the_phantom_is_its_saved_signal_with_noise(phantom):
    signal = np.abs(truth_of(phantom, "01", "signal"))
    assert 0 < np.std(series_of(phantom).data - signal) < 0.002 * signal.max()


def test_the_seed_fixes_the_images(brains, tmp_path):
    for seed in (0, 1):
        assert simulate(tmp_path / str(seed), *SMALL, "--motion", "--random-seed", seed) == 0
        found, expected = series_of(tmp_path / str(seed)).data, series_of(brains).data
        assert np.allclose(found, expected, atol=1e-5 * expected.max()) == (seed == 0)


def test_no_two_seeds_share_a_subject_of_the_papers_phantom(tmp_path):
    options = ("--phantom", "paper", "--inversions", 4)
    assert simulate(tmp_path / "a", *options, "--subjects", 2) == 0
    assert simulate(tmp_path / "b", *options, "--random-seed", 1) == 0
    assert np.std(series_of(tmp_path / "a", "02").data - series_of(tmp_path / "b").data) > 1


def test_an_effect_that_misses_the_brain_is_noticed(tmp_path, capfd):
    assert simulate(tmp_path, *SMALL, *TWO_GROUPS[:4], "--effect-centre", 0, 120, 0) == 0
    assert "holds no voxel of sub-02's brain" in capfd.readouterr().err


def test_one_echo_of_a_table_laid_out_like_mudis(tmp_path):
    given, table, root = zebra_protocol(echo_times=MUDI_ECHOES), tmp_path / "t.txt", tmp_path / "b"
    milliseconds = 1000 * given.inversion_times, 1000 * given.echo_times
    np.savetxt(table, np.column_stack([given.bvecs, given.bvals, *milliseconds]), "%.8f")
    assert simulate(root, "--voxel-size", 10, "--table", table, "--echo-times", 0.08) == 0
    found, expected = series_of(root).acquisition, given[given.echo_mask()]
    np.testing.assert_allclose(found.inversion_times, expected.inversion_times)
    np.testing.assert_allclose(found.bvecs, expected.bvecs, atol=1e-6)


def test_a_stock_protocol_arrives_as_one_image_a_series_with_its_own_gain(tmp_path):
    options = ("--protocol", "stock", "--voxel-size", 10, "--snr", 1e4)
    assert simulate(tmp_path, *options) == 0
    images = sorted(tmp_path.glob("sub-01/dwi/*.nii.gz"))
    labels = ["acq-1plain", "acq-2ti100", "acq-3ti1200", "acq-4ti2200"]
    assert [path.name.split("_")[1] for path in images] == labels
    sidecars = [json.loads(path.read_text()) for path in sorted(tmp_path.glob("sub-01/dwi/*.json"))]
    assert [fields.get("InversionTime") for fields in sidecars] == [None, 0.1, 1.2, 2.2]
    assert [fields["RepetitionTime"] for fields in sidecars] == [4, 7.5, 7.5, 7.5]
    csf = np.unravel_index(truth_of(tmp_path, "01", "csf").argmax(), nib.load(images[0]).shape[:3])
    truth = json.loads(next(tmp_path.rglob("*param-fwf_dwimap.json")).read_text())
    t1 = np.array([0.85, 1.4, 4.0])[:, None]
    amounts = [truth_of(tmp_path, "01", name)[csf] for name in ("wm", "gm", "csf")]
    amounts = np.array(amounts) * [80, 100, 150]
    inverted = 1 - 1.95 * np.exp(-0.1 / t1) + 0.95 * np.exp(-7.5 / t1)
    expected = np.abs(amounts @ np.hstack([1 - np.exp(-4 / t1), inverted]))
    found = [nib.load(path).dataobj[(*csf, 0)] for path in images[:2]]
    gains = [truth["ReceiverGains"][label] for label in labels[:2]]
    assert abs(gains[1] - 1) > 0.02
    np.testing.assert_allclose(found, gains * expected, rtol=0.01)


def test_a_recommended_protocol_takes_its_minutes(tmp_path):
    assert simulate(tmp_path, "--protocol", "dedicated", "--voxel-size", 20) == 0
    found = series_of(tmp_path).acquisition
    assert found.repetition_times.sum() == 600
    assert found.series_index.max() == 3


def test_a_table_with_and_without_inversion_is_split_into_its_series(tmp_path):
    given, table = stock_protocol()[96:], tmp_path / "protocol.tsv"
    columns = [given.bvals, *given.bvecs.T, given.inversion_times, np.nan, given.repetition_times]
    names = ["bval", "x", "y", "z", "inversion_time", "echo_time", "repetition_time"]
    frame = pd.DataFrame(dict(zip(names, columns, strict=True)))
    frame.to_csv(table, sep="\t", na_rep="n/a", index=False)
    options = ("--voxel-size", 12, "--table", table, "--motion", "--distortion")
    assert simulate(tmp_path / "b", *options) == 0
    reversed_scan = json.loads(next(tmp_path.rglob("*_epi.json")).read_text())
    targets = [tmp_path / "b" / uri.removeprefix("bids::") for uri in reversed_scan["IntendedFor"]]
    assert [nib.load(path).shape[3] for path in targets] == [6, 6, 6, 6]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--protocol stock --inversions 8", "is for the zebra protocol"),
        ("--phantom paper --motion", "--motion is for the brain phantom"),
        ("--kappa 3", "needs --phantom paper"),
        ("--effect-radius 5", "needs --groups 2"),
        ("--groups 2", "needs --subjects"),
        ("--table missing.txt", "missing.txt"),
        ("--inversions 6", "sets of 4"),
        ("--echo-times 80", "must be in seconds"),
        ("--repetition-time 2", "exceeds the repetition time"),
    ],
)
def test_a_wrong_call_writes_nothing(tmp_path, capfd, options, cause):
    assert simulate(tmp_path, *options.split()) == 2
    assert cause in capfd.readouterr().err
    assert not any(tmp_path.iterdir())


def test_a_folder_in_use_is_left_alone(tmp_path):
    (tmp_path / "README").write_text("mine")
    assert simulate(tmp_path, *SMALL) == 2
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


def test_an_interrupted_run_leaves_its_folder_empty(tmp_path, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(study, "motion_table", interrupt)
    with pytest.raises(KeyboardInterrupt):
        study.simulate_study(tmp_path, zebra_protocol(inversions=4), voxel_size=10, motion=True)
    assert not any(tmp_path.iterdir())
