from pathlib import Path

import pytest

from mcshore_bids.errors import MCShoreError
from mcshore_bids.settings import Settings, read_config
from tests.tiny_scan import save


def from_text(folder, text):
    return Settings.from_dict(read_config(save(folder / "settings.toml", text)))


@pytest.mark.parametrize("atlases", [None, (), ("JHU",)])
def test_toml_gives_the_same_settings_back(tmp_path, atlases):
    values = {
        "bids_dir": tmp_path / 'données "1"',
        "output_dir": tmp_path,
        "participant_labels": ["01", "s060"],
        "preproc_hooks": ["a '{input}' {output}"] * 2,
        "lambda1": 1e-12,
        "atlases": atlases,
    }
    settings = Settings.from_dict(values)
    assert from_text(tmp_path, settings.to_toml()) == settings
    assert (settings.atlases, len(settings.preproc_hooks)) == (atlases, 2)


def test_what_one_call_asked_for_is_not_saved(tmp_path):
    saved = from_text(tmp_path, Settings(dry_run=True, verbose=2).to_toml())
    assert (saved.dry_run, saved.verbose) == (False, 0)


def test_spellings_of_one_setting_hash_alike(tmp_path):
    first = from_text(tmp_path, 'fw_threshold = 2\nmethods = "s"\npreproc = "none"')
    second = from_text(tmp_path, 'fw_threshold = 2.0\nmethods = ["s", "s"]\npreproc = []')
    assert repr(first) == repr(second)


def test_paths_are_relative_to_the_file(tmp_path):
    assert from_text(tmp_path, 'derivatives = ["masks"]').derivatives == (tmp_path / "masks",)


def test_a_linked_file_keeps_its_name(tmp_path):
    (link := tmp_path / "labels.nii.gz").symlink_to(save(tmp_path / "annex" / "MD5E", ""))
    assert Settings.from_dict({"atlas_labels": link}).atlas_labels == link


def test_a_file_from_notepad_is_read(tmp_path):
    assert from_text(tmp_path, "radial_order = 4\r\n".encode("utf-16")).fit.radial_order == 4


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("radial_order = ", "not valid TOML"),
        ("format_version = 2", "format version 2"),
        ("radial-order = 4", "radial_order is"),
        ("radial_order = 5", "one of"),
        ("radial_order = 4.0", "whole number"),
        ("nprocs = true", "whole number"),
        ("nprocs = 0", "above 0"),
        ("big_delta = nan", "above 0"),
        ("participant_labels = [1]", "text in quotes"),
        ('kernel = "mine"', "full or paper"),
        ('methods = ["dti"]', "choose from joint"),
        ("methods = []", "at least one"),
        ('preproc = ["none", "motion"]', "none"),
        ('preproc = ["motion", "motion-mi"]', "not both"),
    ],
)
def test_a_mistake_is_explained(tmp_path, text, message):
    with pytest.raises(MCShoreError, match=message):
        from_text(tmp_path, text)


def test_mistakes_are_listed_together_with_their_file(tmp_path):
    with pytest.raises(MCShoreError) as caught:
        from_text(tmp_path, 'colour = 1\nnprocs = "two"')
    assert str(caught.value).count("settings.toml") == 2


def test_motion_is_the_default_for_raw_input_alone():
    assert [Settings().preproc_steps(done) for done in (False, True)] == [
        ("distortion", "eddy", "motion"),
        (),
    ]
    assert Settings(preproc=("denoise",)).preproc_steps(True) == ("denoise",)
    assert Settings(preproc=("motion", "denoise")).preproc_steps(False) == ("denoise", "motion")


def test_a_stage_never_gets_more_threads_than_the_run():
    threads = [Settings(nprocs=4, omp_nthreads=omp).threads for omp in (None, 2, 8)]
    assert threads == [4, 2, 4]


@pytest.mark.parametrize("recipe", sorted((Path(__file__).parents[1] / "workflows").glob("*.toml")))
def test_each_recipe_is_valid(recipe):
    assert Settings.from_dict(read_config(recipe)) != Settings()
