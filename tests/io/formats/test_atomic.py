import json
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pytest

from mcshore_bids.imaging.series import Grid
from mcshore_bids.io.formats import nifti
from mcshore_bids.io.formats.atomic import atomic_path, write_image, write_json, write_tsv
from mcshore_bids.io.formats.images import read_image
from tests.tiny_scan import save, tiny_scan


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path):
    final = save(tmp_path / "a.txt", "old")

    def fail():
        with atomic_path(final) as partial:
            partial.write_text("half")
            raise OSError("full")

    with pytest.raises(OSError, match="full"):
        fail()
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_json_is_strict(tmp_path):
    content = {"a": np.array([1, np.nan]), "b": np.int64(2), "c": (Path("é"),)}
    written = write_json(tmp_path / "a.json", content)
    assert json.loads(written.read_bytes()) == {"a": [1, None], "b": 2, "c": ["é"]}


def test_text_in_a_table_cannot_be_a_formula(tmp_path):
    table = pd.DataFrame({"=a": ["=CMD()", "\t@x\ny", "-1.5", None], "b": [-1, np.nan, 2, 3]})
    lines = write_tsv(tmp_path / "a.tsv", table).read_text().splitlines()
    assert lines == ["'=a\tb", "'=CMD()\t-1", "'@x y\tn/a", "-1.5\t2", "n/a\t3"]


@pytest.mark.parametrize(("name", "n_jobs"), [("a.nii", 1), ("a.nii.gz", 1), ("a.nii.gz", 2)])
@pytest.mark.parametrize(
    ("given", "stored"), [(float, "f4"), (bool, "u1"), (np.int64, "i4"), (np.uint16, "u2")]
)
def test_images_agree_with_nibabel(tmp_path, monkeypatch, name, n_jobs, given, stored):
    monkeypatch.setattr(nifti, "_BLOCK", 3 * 20 * 18 * 7)
    array = np.random.default_rng(0).integers(0, 9, (3, 20, 18, 23)).astype(given)
    grid = Grid(array.shape[:3], tiny_scan().tilted().affine, 1, 2)
    image = nib.load(write_image(tmp_path / name, array, grid, n_jobs=n_jobs))
    assert image.get_data_dtype() == stored
    assert (image.header["qform_code"], image.header["sform_code"]) == (1, 2)
    np.testing.assert_allclose(image.get_qform(), grid.affine, atol=1e-5)
    np.testing.assert_array_equal(image.dataobj, array)
    np.testing.assert_array_equal(read_image(tmp_path / name)[0], array)
