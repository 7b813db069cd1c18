from pathlib import Path

import numpy as np
import pytest

from mcshore_bids.engine.preflight import check_atlases
from mcshore_bids.errors import InputError
from mcshore_bids.io.atlases import jhu
from mcshore_bids.settings import Settings
from tests.atlas_files import AFFINE, hide_atlases, jhu_like, save

LABELS, FA = "JHU-ICBM-labels-1mm.nii.gz", "JHU-ICBM-FA-2mm.nii.gz"


@pytest.fixture(autouse=True)
def _no_atlases(monkeypatch, tmp_path):
    hide_atlases(monkeypatch, tmp_path)


def x_of(atlas, name):
    values, points = atlas.labelled_points()
    return points[np.isin(values, atlas.regions[name]), 0].mean()


def write_xml(path, names):
    labels = "".join(f'<label index="{n}" x="0">{name}</label>' for n, name in names.items())
    header = '<?xml version="1.0" encoding="ISO-8859-1"?>\n<atlas><header><type>Label</type>'
    path.write_text(f"{header}</header><data>{labels}</data></atlas>")
    return path


def test_the_order_of_the_search(tmp_path, monkeypatch):
    monkeypatch.setenv("MCSHORE_ATLAS_DIR", str(tmp_path / "variable"))
    monkeypatch.setenv("FSLDIR", str(tmp_path / "fsl"))
    paths = [
        tmp_path / "given" / LABELS,
        tmp_path / "variable/JHU" / LABELS,
        tmp_path / "fsl/data/atlases/JHU" / LABELS,
        jhu.cache_folder() / "JHU" / LABELS,
        tmp_path / "mricron/JHU-WhiteMatter-labels-1mm.nii.gz",
    ]
    for path in paths:
        save(path, jhu_like())
    fa = save(paths[3].with_name(FA), jhu_like())
    for path in paths:
        assert jhu.find_jhu(tmp_path / "given") == jhu.JHUFiles(path, None, fa)
        path.unlink()
    assert jhu.find_jhu(tmp_path / "given") is None


def test_a_mistyped_folder_is_not_passed_over(tmp_path):
    with pytest.raises(InputError, match="not a folder"):
        jhu.find_jhu(tmp_path / "atlasses")


@pytest.mark.parametrize(("count", "label_45"), [(48, "Uncinate"), (50, "Inferior_fronto")])
def test_both_versions_with_and_without_fsls_table(tmp_path, count, label_45):
    atlas = jhu.load_jhu(save(tmp_path / "JHU" / LABELS, jhu_like(count)), None)
    assert atlas.names[45].startswith(label_45)
    assert atlas.names[count] == "Tapetum_L"
    pooled = {"GCC": [3], "PLIC": [19, 20], "ACR": [23, 24], "SCR": [25, 26], "SLF": [41, 42]}
    assert pooled.items() <= atlas.regions.items()

    spaced = {label: name.replace("_", " ") for label, name in atlas.names.items()}
    table = write_xml(tmp_path / "JHU-labels.xml", {0: "Unclassified", **spaced})
    files = jhu.find_jhu(tmp_path)
    assert files.names == table
    assert jhu.load_jhu(files.labels, files.names).regions == atlas.regions


@pytest.mark.parametrize("flip", [1, -1])
def test_left_is_on_the_left_whatever_the_header(tmp_path, flip):
    path = save(tmp_path / LABELS, jhu_like(), np.diag([flip, 1, 1, 1]) @ AFFINE)
    assert x_of(jhu.load_jhu(path, None), "Tapetum_L") == -28


def test_a_mirrored_header_is_mentioned_on_use_and_not_by_the_checks(tmp_path, caplog):
    path = save(tmp_path / LABELS, jhu_like(), np.diag([-1, 1, 1, 1]) @ AFFINE)
    with caplog.at_level("INFO", logger="mcshore_bids"):
        check_atlases(Settings(atlases=("JHU",), atlas_dir=tmp_path))
        assert "right swapped" not in caplog.text
        jhu.load_jhu(path, None)
        assert "right swapped" in caplog.text


def test_files_that_do_not_belong(tmp_path):
    with pytest.raises(InputError, match="go up to 20"):
        jhu.load_jhu(save(tmp_path / LABELS, jhu_like(20)), None)
    table = write_xml(tmp_path / "JHU-labels.xml", {n: f"Tract {n}" for n in range(49)})
    with pytest.raises(InputError, match="names 48 labels"):
        jhu.load_jhu(save(tmp_path / LABELS, jhu_like(50)), table)
    with pytest.raises(InputError, match="name for ACR, GCC"):
        jhu.load_jhu(save(tmp_path / LABELS, jhu_like(48)), table)


def test_the_standard_names_are_the_atlass_own(test_data):
    files = jhu.find_jhu(test_data / "atlases")
    assert files.names.name == "JHU-labels.tsv"
    assert jhu.load_jhu(files.labels, None).names == jhu.load_jhu(files.labels, files.names).names


def test_debians_mirrored_copy_becomes_the_pinned_one(test_data):
    folder = Path("/usr/share/mricron/templates")
    if not folder.is_dir():
        pytest.skip("Debian's mricron-data is not installed")
    files = jhu.find_jhu(folder)
    debian = jhu.load_jhu(files.labels, files.names)
    pinned = jhu.load_jhu(test_data / "atlases/JHU" / LABELS, None)
    values, points = pinned.labelled_points()
    assert np.array_equal(debian.labels.sample(points, order=0), values)
    assert debian.regions == pinned.regions
    assert x_of(debian, "Superior_longitudinal_fasciculus_L") < -30
