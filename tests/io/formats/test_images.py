import gzip
import tracemalloc
from unittest.mock import Mock

import nibabel as nib
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mcshore_bids.errors import InputError
from mcshore_bids.imaging.series import Grid
from mcshore_bids.io.formats import images, nifti
from mcshore_bids.io.formats.images import load_mask, read_header, read_image, read_volumes
from tests.tiny_scan import LAS, save, tiny_scan, with_shape

DATA = tiny_scan().data
PLAIN = nib.Nifti1Image(DATA, LAS).to_bytes()
PACKED = gzip.compress(PLAIN)


def scaled():
    image = nib.Nifti1Image((DATA * 4 - 40).astype(np.int16), LAS)
    image.header.set_slope_inter(0.25, 10)
    return image.to_bytes()


def extended():
    image = nib.Nifti1Image(DATA, LAS)
    image.header.extensions.append(nib.nifti1.Nifti1Extension("comment", b"x" * 999))
    return gzip.compress(image.to_bytes())


SAME = {
    "not compressed, whatever its name": PLAIN,
    "int16 with slope and intercept": scaled(),
    "NIfTI-2": nib.Nifti2Image(DATA.astype(float), LAS).to_bytes(),
    "big-endian": nib.Nifti1Image(DATA, LAS, nib.Nifti1Header(endianness=">")).to_bytes(),
    "a header extension": extended(),
    "volumes along the fifth axis": nib.Nifti1Image(DATA[..., None, :], LAS).to_bytes(),
    "compressed in pieces": gzip.compress(PLAIN[:999]) + gzip.compress(PLAIN[999:]),
    "padded with zeros": PACKED + bytes(512),
}
REFUSED = {
    "cut-off gzip": (PACKED[:-900], "cut off"),
    "gzip without its trailer": (PACKED[:-4], "cut off"),
    "cut off, then compressed": (gzip.compress(PLAIN[:-4]), "cut off"),
    "cut-off plain": (PLAIN[:-4], "cut off"),
    "download that left zeros": (PACKED[:4000] + bytes(len(PACKED) - 4000), "cut off|damaged"),
    "a web page": (b"<html>" * 200, "not a NIfTI"),
    "complex": (nib.Nifti1Image(DATA.astype("c8"), LAS).to_bytes(), "complex64"),
    "long axis": (with_shape(PLAIN, (30000, 4, 4, 4)), "limit of 2,048"),
    "large volume": (with_shape(PLAIN, (2000, 2000, 2000, 4)), "limit of 134,217,728"),
    "many volumes": (with_shape(PLAIN, (4, 4, 4, 30000)), "limit of 20,000"),
    "large series": (with_shape(PLAIN, (500, 500, 500, 500)), "limit of 8,000,000,000"),
    "large but absent": (gzip.compress(with_shape(PLAIN, (500, 500, 500, 50))), "cut off"),
    "negative size": (with_shape(PLAIN, (4, -5, 3, 96)), "size"),
    "five dimensions": (with_shape(PLAIN, (4, 5, 3, 48, 2)), "5 dimensions"),
}


@pytest.mark.parametrize("case", SAME)
def test_every_storage_gives_the_same_array(tmp_path, case):
    data, grid = read_image(save(tmp_path / "a.nii.gz", SAME[case]))
    assert data.dtype == np.float32
    assert data.flags.c_contiguous
    np.testing.assert_array_equal(data, DATA)
    np.testing.assert_array_equal(grid.affine, LAS)


@pytest.mark.parametrize("case", REFUSED)
def test_the_header_check_refuses(tmp_path, case):
    content, cause = REFUSED[case]
    with pytest.raises(InputError, match=rf"a\.nii\.gz: .*({cause})"):
        read_header(save(tmp_path / "a.nii.gz", content))


def test_a_wrong_checksum_is_caught_on_loading(tmp_path):
    with pytest.raises(InputError, match="damaged"):
        read_image(save(tmp_path / "a.nii.gz", PACKED[:-8] + bytes(4) + PACKED[-4:]))


@given(st.dictionaries(st.integers(0, 347), st.integers(0, 255), min_size=1, max_size=40))
def test_a_damaged_header_gives_an_image_or_our_error(tmp_path_factory, changes):
    content = bytes(changes.get(place, byte) for place, byte in enumerate(PLAIN[:348]))
    try:
        data, grid = read_image(
            save(tmp_path_factory.getbasetemp() / "a.nii", content + PLAIN[348:])
        )
    except InputError:
        return
    assert data.shape[:3] == grid.shape
    assert np.isfinite(grid.affine).all()


@pytest.mark.parametrize("n_jobs", [1, 2])
def test_loading_holds_one_copy_of_the_volumes_kept(tmp_path, monkeypatch, n_jobs):
    monkeypatch.setattr(nifti, "_BLOCK", 5 * 32**3)
    data = np.broadcast_to(np.arange(200, dtype=np.int16), (32, 32, 32, 200))
    header = read_header(save(tmp_path / "a.nii.gz", nib.Nifti1Image(data, LAS)))
    keep = np.arange(200) % 7 > 0
    tracemalloc.start()
    loaded = read_volumes([header], keep, n_jobs=n_jobs)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1.15 * loaded.nbytes
    np.testing.assert_array_equal(loaded, data[..., keep])


@pytest.mark.parametrize("n_jobs", [1, 2])
def test_loading_into_a_file_holds_no_copy(tmp_path, monkeypatch, n_jobs):
    monkeypatch.setattr(nifti, "_BLOCK", 7 * 40 * 24 * 18)
    data = np.random.default_rng(0).integers(9999, size=(40, 24, 18, 200), dtype=np.int16)
    parts = {"a.nii": data[..., :150], "b.nii": data[..., 150], "c.nii": data[..., 151:]}
    headers = [read_header(save(tmp_path / k, nib.Nifti1Image(v, LAS))) for k, v in parts.items()]
    keep = (np.arange(200) % 9 > 0) & (np.arange(200) > 20)
    tracemalloc.start()
    loaded = read_volumes(headers, keep, n_jobs=n_jobs, into=tmp_path / "voxels.npy")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.3 * loaded.nbytes
    np.testing.assert_array_equal(loaded, data[..., keep])


def test_a_file_in_pieces_is_unpacked_once_until_it_changes(tmp_path, monkeypatch):
    path = save(tmp_path / "a.nii.gz", SAME["compressed in pieces"])
    monkeypatch.setattr(images, "open_nifti", opened := Mock(wraps=nifti.open_nifti))
    assert read_header(path).volumes == read_header(path).volumes == 96
    assert opened.call_count == 3
    with pytest.raises(InputError, match="cut off"):
        read_header(save(path, SAME["compressed in pieces"][:-900]))


@pytest.mark.parametrize("masked", [False, True])
def test_a_copy_is_a_gzip_file_that_is_compressed_where_that_pays(tmp_path, masked):
    noise = np.random.default_rng(0).normal(99, 30, (20, 20, 20, 9)).astype(np.float32)
    noise[:, :, : 10 * masked] = 0
    source = save(tmp_path / "a.nii", nib.Nifti1Image(noise, LAS))
    nifti.copy_nifti(source, copy := tmp_path / "b.nii.gz")
    assert gzip.decompress(copy.read_bytes()) == source.read_bytes()
    assert copy.stat().st_size / noise.nbytes == pytest.approx(0.45 if masked else 1, abs=0.05)


def test_masks_reach_the_grid_of_the_series(tmp_path):
    mask = np.random.default_rng(0).random((4, 5, 3)) > 0.5
    flipped = nib.as_closest_canonical(nib.Nifti1Image(mask.astype("u1") * 255, LAS))
    halved = LAS @ nib.affines.from_matvec(np.eye(3) / 2, [-0.25] * 3)
    finer = nib.Nifti1Image(np.kron(mask, np.ones((2, 2, 2))), halved)
    soft = nib.Nifti1Image(np.where(mask, 0.9, [0.2, np.nan, 0])[..., None], LAS)
    for image in (flipped, finer, soft):
        loaded = load_mask(save(tmp_path / "m.nii", image), Grid(mask.shape, LAS))
        np.testing.assert_array_equal(loaded, mask)


@pytest.mark.parametrize(
    ("values", "shift", "cause"),
    [(np.zeros((4, 5, 3)), 0, "empty"), (np.ones((4, 5, 3)), 99, "overlap"), (DATA, 0, "96 vol")],
)
def test_unusable_masks(tmp_path, values, shift, cause):
    image = nib.Nifti1Image(values, nib.affines.from_matvec(LAS[:3, :3], [shift] * 3))
    with pytest.raises(InputError, match=cause):
        load_mask(save(tmp_path / "m.nii", image), Grid((4, 5, 3), LAS))
