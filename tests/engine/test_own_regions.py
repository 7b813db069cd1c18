"""What was drawn on a real T1-weighted head, from the command line to the table and to ANTs."""

import json
import shutil
import subprocess

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from nibabel.affines import apply_affine

from benchmarks.alignment import scan_from_labels
from mcshore_bids.cli.app import main
from mcshore_bids.imaging.volume import Volume
from mcshore_bids.io.atlases.labels import read_volume
from mcshore_bids.io.formats.itk import read_affine
from tests.atlas_files import save
from tests.reports.pages import Page
from tests.tiny_scan import describe_dataset

SPACE, LESION_MD, VOXEL_SIZE = "MNI152NLin6Asym", 1.5e-3, 5

needs_ants = pytest.mark.skipif(
    not shutil.which("antsApplyTransforms"), reason="antsApplyTransforms is not installed"
)


def write_series(stem, scan, md):
    """Fibres run along x, with the FA of `scan`."""
    directions = np.random.default_rng(0).normal(size=(3, 20))
    directions /= np.linalg.norm(directions, axis=0)
    bvals = np.repeat([0, 1000], [2, 18])
    excess = (scan.fa / np.sqrt(3 - 2 * scan.fa**2))[..., None] * (3 * directions[0] ** 2 - 1)
    signal = 1000 * scan.mask.data[..., None] * np.exp(-bvals * md[..., None] * (1 + excess))
    noise = np.random.default_rng(1).normal(0, 10, signal.shape)
    save(stem.with_suffix(".nii.gz"), np.abs(signal + noise).astype("f4"), scan.mask.affine)
    np.savetxt(stem.with_suffix(".bval"), bvals[None])
    np.savetxt(stem.with_suffix(".bvec"), directions)


@pytest.fixture(scope="module")
def study(test_data, tmp_path_factory):
    """Return the root, the stem of the outputs, and the pose of the anatomy."""
    root = tmp_path_factory.mktemp("own")
    describe_dataset(root / "bids")
    scan = scan_from_labels(test_data / "anatomy/aparc+aseg.mgz", VOXEL_SIZE)
    t1, pose = read_volume(test_data / "anatomy/T1w.nii.gz"), next(scan.poses(1))

    def in_lesion(image):
        return np.linalg.norm(image.points() - scan.mask.centre() - [-30, 5, 25], axis=-1) < 14

    md = np.where(in_lesion(scan.mask), LESION_MD, scan.md)
    write_series(root / "bids/sub-01/dwi/sub-01_dwi", scan, md)
    for name, data in (("T1w", t1.data), ("label-lesion_roi", in_lesion(t1).astype("u1"))):
        save(root / f"bids/sub-01/anat/sub-01_{name}.nii", data, pose @ t1.affine)
    labels = nib.load(test_data / "anatomy/aparc+aseg.mgz")
    (root / "fs/sub-01/mri").mkdir(parents=True)
    moved = nib.MGHImage(np.asarray(labels.dataobj), pose @ labels.affine)
    moved.to_filename(root / "fs/sub-01/mri/aparc+aseg.mgz")
    options = f"--atlases lesion aparc+aseg --output-spaces {SPACE} --preproc none --nprocs 1"
    where = [root / "bids", root / "out", "participant", "--fs-subjects-dir", root / "fs"]
    assert main([*map(str, where), *options.split(), "--skip-bids-validation"]) == 0
    return root, f"{root}/out/sub-01/dwi/sub-01_", pose


def apply_with_ants(image, reference, transform, output, *options):
    command = ["antsApplyTransforms", "-i", image, "-r", reference, "-t", transform, "-o", output]
    subprocess.run([*command, *options], check=True)
    return nib.load(output).get_fdata()


def test_each_region_has_the_values_of_its_tissue(study):
    table = pd.read_csv(f"{study[1]}desc-rois_stats.tsv", sep="\t")
    rows = table.query("model == 'tensor' and metric == 'md'").set_index(["atlas", "roi"])
    assert rows.loc[("lesion", "lesion"), "q1"] == pytest.approx(LESION_MD, rel=0.05)
    assert rows.loc[("lesion", "lesion"), "coverage"] > 0.95
    medians = rows.loc["aparc+aseg", "median"]
    assert medians["Left-Lateral-Ventricle"] > 2 * medians["Right-Cerebral-White-Matter"]


def test_the_transform_is_the_pose(study):
    _, stem, pose = study
    mask = read_volume(study[0] / f"{stem}desc-brain_mask.nii.gz")
    found = read_affine(study[0] / f"{stem}from-T1w_to-dwi_mode-image_xfm.txt")
    points = mask.points()[mask.data > 0]
    errors = np.linalg.norm(apply_affine(found, points) - apply_affine(pose, points), axis=1)
    assert errors.mean() < 0.7


def test_the_report_shows_the_overlay_and_the_lesion_was_left_out(study):
    page = Page(study[0] / "out/sub-01.html")
    assert "Own regions" in [image["alt"] for image in page.find("img")]
    assert "Lesions were left out of the cost" in page.text
    sidecar = study[0] / f"{study[1]}from-dwi_to-{SPACE}_mode-image_xfm.json"
    assert json.loads(sidecar.read_text())["ExcludedLesionVolume"] == pytest.approx(11.5, rel=0.15)


@needs_ants
def test_ants_carries_the_lesion_as_we_do(study, tmp_path):
    root, stem, _ = study
    ours, transform = f"{stem}seg-lesion_dseg.nii.gz", f"{stem}from-T1w_to-dwi_mode-image_xfm.txt"
    drawn = root / "bids/sub-01/anat/sub-01_label-lesion_roi.nii"
    theirs = apply_with_ants(drawn, ours, transform, tmp_path / "a.nii", "-n", "NearestNeighbor")
    np.testing.assert_array_equal(theirs, nib.load(ours).get_fdata())


@needs_ants
def test_ants_puts_the_brain_on_fsls_and_nothing_around_it(study, test_data, tmp_path):
    stem, template = study[1], test_data / "atlases/MNI152_T1_2mm_brain.nii.gz"
    mask, field = (
        f"{stem}desc-brain_mask.nii.gz",
        f"{stem}from-dwi_to-{SPACE}_mode-image_xfm.nii.gz",
    )
    theirs = apply_with_ants(mask, template, field, tmp_path / "a.nii", "-n", "NearestNeighbor") > 0
    ours = nib.load(f"{stem}space-{SPACE}_desc-brain_mask.nii.gz").get_fdata() > 0
    assert (theirs != ours).sum() < 1e-3 * ours.sum()
    fsl = nib.load(template).get_fdata() > 0
    assert (fsl & theirs).sum() > 0.9 * fsl.sum()


def test_the_field_covers_the_templates_grid(study, test_data):
    field = nib.load(f"{study[1]}from-dwi_to-{SPACE}_mode-image_xfm.nii.gz")
    template = read_volume(test_data / "atlases/MNI152_T1_2mm_brain.nii.gz")
    assert Volume(np.empty(field.shape[:3]), field.affine).contains(template.points()).all()
