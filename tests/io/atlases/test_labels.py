import numpy as np
import pytest
from nibabel.affines import from_matvec

from mcshore_bids.errors import InputError
from mcshore_bids.io.atlases.labels import load_custom
from tests.atlas_files import AFFINE, jhu_like, save

PROBABILISTIC = (
    "<atlas><header><type>Probabilistic</type></header><data>"
    '<label index="0">Café</label><label index="1">Pons</label></data></atlas>'
)


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("own.tsv", "index\tname\n0\tNone\n1\tCafé\n2\tPons\n".encode()),
        ("own.tsv", "Name\tIndex\tcolor\r\nCafé\t1.0\tred\r\nPons\t2\t\r\n".encode("utf-16")),
        ("own.csv", "My atlas\nindex;name\n1;Café\n2;Pons\n3;\n".encode("utf-8-sig")),
        ("own.nii.txt", "1 Café 2001\r\n2 Pons 2002\r\n\r\n".encode()),
        ("own.xml", PROBABILISTIC.encode()),
    ],
)
def test_tables_of_names(tmp_path, name, content):
    (tmp_path / name).write_bytes(content)
    atlas = load_custom(save(tmp_path / "own.nii.gz", jhu_like(3).astype(np.float32)))
    assert atlas.names == {1: "Café", 2: "Pons", 3: "label_3"}


@pytest.mark.parametrize("names", [["Left pons", "Left putamen"], ["Area 4", "Area 6"]])
def test_names_with_spaces_stay_whole_in_a_list(tmp_path, names):
    (tmp_path / "own.nii.txt").write_text("0\tNone\n1\t{}\n2\t{}\n".format(*names))
    assert [*load_custom(save(tmp_path / "own.nii", jhu_like(2))).names.values()] == names


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        ("index\tname\n1\tA\n1\tB\n", "two names"),
        ("index\tname\n1.5\tA\n", "not a whole number"),
        ("index\ttitle\n1\tA\n", "column called name"),
        ("number\tname\n1\tA\n", "no index column"),
    ],
)
def test_bad_tables(tmp_path, table, cause):
    (tmp_path / "own.tsv").write_text(table)
    with pytest.raises(InputError, match=cause):
        load_custom(save(tmp_path / "own.nii", jhu_like(3)))


@pytest.mark.parametrize(
    ("data", "affine", "cause"),
    [
        (jhu_like() / 48, AFFINE, "not whole numbers"),
        (0 * jhu_like(), AFFINE, "all its voxels are zero"),
        (-jhu_like().astype(np.int16), AFFINE, "from -48"),
        (np.stack([jhu_like()] * 2, -1), AFFINE, "2 volumes"),
        (jhu_like(), from_matvec(4 * np.eye(3), [90, 0, 0]), "outside the MNI152 brain"),
    ],
)
def test_bad_images(tmp_path, data, affine, cause):
    with pytest.raises(InputError, match=cause):
        load_custom(save(tmp_path / "own.nii.gz", data, affine))


def test_swapped_sides_are_reported_and_left_alone(tmp_path, caplog):
    (tmp_path / "own.tsv").write_text("index\tname\n7\tLeft-Putamen\n8\tRight-Putamen\n")
    atlas = load_custom(save(tmp_path / "own.nii.gz", jhu_like(8)))
    assert "named left lie on the right" in caplog.text
    assert np.array_equal(atlas.labels.affine, AFFINE)
