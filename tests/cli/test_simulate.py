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
from mcshore_bids.simulate.protocol import MUDI_ECHOES, zebra_protocol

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


@pytest.mark.parametrize(
    ("options", "cause"),
    [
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
