"""Which labels a series gets, and which image aligns them."""

from pathlib import Path

import numpy as np
import pytest

from mcshore_bids.engine.preflight import check_atlases
from mcshore_bids.errors import InputError, MCShoreError
from mcshore_bids.io.atlases.own import load_own
from mcshore_bids.io.bids.anatomy import find_own_labels
from mcshore_bids.io.bids.source import ImageFiles, Source, parse_name
from mcshore_bids.settings import Settings
from tests.atlas_files import save

SCAN, ANATOMY, OTHER = 3, 4, 5


def write(root, name, size=ANATOMY):
    entities, suffix, _ = parse_name(Path(name))
    session = f"ses-{entities['ses']}" if "ses" in entities else ""
    folder = root / f"sub-{entities['sub']}" / session / ("dwi" if suffix == "dwi" else "anat")
    return save(folder / f"{name}.nii.gz", np.ones((size,) * 3, np.uint8))


def find(root, names, stem="sub-01", derivatives=(), **options):
    image = write(root, f"{stem}_dwi", SCAN)
    source = Source(parse_name(image)[0], (ImageFiles(image),))
    return find_own_labels(source, [*derivatives, root], names, **options)


def test_derivatives_are_aligned_by_the_image_of_their_grid_and_inherit_their_names(tmp_path):
    raw, derived = tmp_path / "raw", tmp_path / "derived"
    write(raw, "sub-01_T1w", OTHER)
    t1, labels = (write(derived, f"sub-01_desc-{name}") for name in ("preproc_T1w", "aseg_dseg"))
    write(derived, "sub-01_space-MNI152NLin6Asym_desc-aseg_dseg")
    for table in (derived / "desc-aseg_dseg.tsv", labels.with_name("sub-01_dseg.tsv")):
        table.write_text("index\tname\n1\tone\n")
    (found,) = find(raw, ["aseg"], derivatives=[derived])
    assert (found.image, found.anatomy, found.table.parent) == (labels, t1, derived)
    assert not found.is_lesion


def test_labels_on_the_scans_grid_need_no_anatomy_and_others_do(tmp_path):
    write(tmp_path, "sub-01_seg-near_dseg", SCAN)
    write(tmp_path, "sub-01_seg-far_dseg")
    assert find(tmp_path, ["near"])[0].anatomy is None
    with pytest.raises(InputError, match=r"seg-far_dseg.*no T1w image"):
        find(tmp_path, ["far"])


def test_a_run_takes_its_own_t1_and_a_mask_the_flair_of_its_grid(tmp_path):
    second = [write(tmp_path, f"sub-01_run-{n}_T1w") for n in (1, 2)][1]
    flair = write(tmp_path, "sub-01_FLAIR", OTHER)
    write(tmp_path, "sub-01_run-2_seg-nuclei_dseg")
    write(tmp_path, "sub-01_label-wmh_mask", OTHER)
    assert [own.anatomy for own in find(tmp_path, ["nuclei", "wmh"])] == [second, flair]


def test_a_lesion_is_found_unasked_and_stays_in_its_session(tmp_path, caplog):
    for name in ("ses-pre_T1w", "ses-post_T1w", "ses-post_label-lesion_roi"):
        write(tmp_path, f"sub-01_{name}")
    write(tmp_path, "sub-01_ses-post_label-GM_mask")
    (lesion,) = find(tmp_path, [], "sub-01_ses-post")
    assert (lesion.is_lesion, lesion.is_summarised) == (True, False)
    assert lesion.anatomy.name == "sub-01_ses-post_T1w.nii.gz"
    assert find(tmp_path, ["lesion", "GM"], "sub-01_ses-pre") == []
    assert "no labels called GM" in caplog.text
    assert find(tmp_path, ["lesion"], "sub-01_ses-diffusiononly")[0].image == lesion.image


def test_an_unusable_lesion_that_was_not_asked_for_only_warns(tmp_path, caplog):
    write(tmp_path, "sub-01_label-lesion_roi")
    assert find(tmp_path, []) == []
    assert "not used in the template registration" in caplog.text


def test_freesurfers_labels_have_their_names(tmp_path, test_data):
    labels = tmp_path / "fs/sub-01_ses-a/mri/aparc+aseg.mgz"
    labels.parent.mkdir(parents=True)
    labels.symlink_to(test_data / "anatomy/aparc+aseg.mgz")
    t1 = write(tmp_path, "sub-01_ses-a_T1w")
    (found,) = find(tmp_path, ["aparc+aseg"], "sub-01_ses-a", subjects_dir=tmp_path / "fs")
    assert found.anatomy == t1
    atlas = load_own(found.image, found.name)
    assert not [name for name in atlas.regions if name.startswith("label_")]
    assert (atlas.names[17], atlas.names[2035]) == ("Left-Hippocampus", "ctx-rh-insula")
    assert not atlas.is_mirrored()


@pytest.mark.parametrize(("value", "voxels"), [(0, 0), (255, 8), (0.7, 8)])
def test_a_mask_is_one_region_and_may_be_empty(tmp_path, value, voxels):
    path = save(tmp_path / "label-lesion_mask.nii.gz", np.full((2, 2, 2), value, np.float32))
    atlas = load_own(path, "lesion")
    assert (atlas.regions, atlas.labels.data.sum()) == ({"lesion": [1]}, voxels)


def test_a_damaged_mgz_is_named(tmp_path):
    (tmp_path / "aseg.mgz").write_bytes(b"\x1f\x8b\x08")
    with pytest.raises(InputError, match=r"aseg.mgz.*damaged"):
        load_own(tmp_path / "aseg.mgz", "aseg")


def test_a_name_that_no_subject_has_is_refused(tmp_path):
    write(tmp_path, "sub-02_label-lesion_roi")
    check_atlases(Settings(bids_dir=tmp_path, atlases=("lesion",), participant_labels=("01",)))
    with pytest.raises(MCShoreError, match="Choose from JHU, tissue, lesion"):
        check_atlases(Settings(bids_dir=tmp_path, atlases=("leison",)))


def test_a_native_mask_as_atlas_labels_is_refused_with_the_right_option(tmp_path):
    write(tmp_path, "sub-02_T1w")
    mask = save(tmp_path / "drawn.nii.gz", np.ones((ANATOMY,) * 3, np.uint8))
    with pytest.raises(InputError, match=r"grid of sub-02_T1w.*--atlases NAME"):
        check_atlases(Settings(bids_dir=tmp_path, atlases=(), atlas_labels=mask))


def test_hemispheres_and_descriptions_tell_masks_of_one_name_apart(tmp_path):
    write(tmp_path, "sub-01_T1w")
    for name in ("hemi-L_label-hippo", "hemi-R_label-hippo", "label-wmh_desc-deep"):
        write(tmp_path, f"sub-01_{name}_mask")
    assert [own.name for own in find(tmp_path, ["hippo", "wmh"])] == ["hippoL", "hippoR", "wmh"]
    write(tmp_path, "sub-01_label-wmh_desc-periventricular_mask")
    assert [own.name for own in find(tmp_path, ["wmh"])] == ["wmhdeep", "wmhperiventricular"]


def test_an_unreadable_lesion_that_nobody_asked_for_is_passed_over(tmp_path, caplog):
    write(tmp_path, "sub-01_T1w")
    lesion = write(tmp_path, "sub-01_label-lesion_mask")
    save(lesion, np.ones((ANATOMY,) * 3 + (2,), np.uint8))
    assert find(tmp_path, [], lesions=True) == []
    assert lesion.name in caplog.text


def test_a_mask_of_faint_probabilities_is_empty(tmp_path):
    faint = save(tmp_path / "sub-01_label-lesion_mask.nii.gz", np.full((3, 3, 3), 0.2, np.float32))
    assert not load_own(faint, "lesion").labels.data.any()
