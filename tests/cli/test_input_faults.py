"""Input that cannot be used, through the command line. Each fault is a subject of one run."""

import contextlib
import gzip
import io
import re
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest

from mcshore_bids.io.formats import limits
from tests.running import run_app, start_app
from tests.tiny_scan import LAS, describe_dataset, tiny_scan, with_shape

SCAN = tiny_scan()
IMAGE = nib.Nifti1Image(SCAN.data, LAS).to_bytes()
FAULTS = {
    "pulses": (
        {"json": SCAN.sidecar | {"SmallDelta": 0.05}},
        r"json: SmallDelta \(0.05 s\).*0.04 s",
    ),
    "late": ({"json": SCAN.sidecar | {"RepetitionTime": 4}}, r"json: Inv.*\(4.5 s\).*Rep.* 4 s"),
    "unit": ({"json": SCAN.sidecar | {"BigDelta": 1.5}}, "json: BigDelta .* seconds or milli"),
    "short": ({"bval": SCAN.bvals[None, 1:]}, "bval: it has 95 b-values.* 96 volumes"),
    "flat": ({"nii_gz": nib.Nifti1Image(SCAN.data[..., 0], LAS)}, "nii.gz: it is a 3D image"),
    "cut": ({"nii_gz": gzip.compress(IMAGE)[:-500]}, "nii.gz: it is cut off"),
    "link": ({"nii_gz": None}, "nii.gz: it is a link .*datalad get"),
    "mask": ({}, "mask.nii.gz: the mask is empty"),
}
HUGE = {
    "header": ({"nii_gz": gzip.compress(with_shape(IMAGE, (2000,) * 4))}, "limit of 134,217,728"),
    "hollow": ({"nii_gz": gzip.compress(with_shape(IMAGE, (500, 500, 500, 60)))}, "cut off"),
    "table": ({"bval": "1000 " * 3_000_000}, f"{limits.MAX_NUMBERS:,} numbers"),
    "list": ({"json": {"InversionTime": [1] * 3_000_000}}, "limit is 20,000"),
}


def write_subjects(root, cases):
    describe_dataset(root)
    for name, (files, _) in cases.items():
        SCAN.write(root, f"sub-{name}", **files)


@pytest.fixture(scope="module")
def printed(tmp_path_factory):
    root = tmp_path_factory.mktemp("bids")
    write_subjects(root, FAULTS)
    (root / "sub-link/dwi/sub-link_dwi.nii.gz").symlink_to("../../.git/annex/objects/absent")
    SCAN.write_mask(root, "sub-mask", np.zeros((4, 5, 3)))
    with contextlib.redirect_stderr(io.StringIO()) as log:
        assert run_app(root, root / "derivatives/out", "--dry-run") == 2
    return log.getvalue()


@pytest.mark.parametrize("name", FAULTS)
def test_the_error_names_the_file_and_the_cause(printed, name):
    assert re.search(rf"ERROR: .*sub-{name}_\S*{FAULTS[name][1]}", printed)
    assert "Traceback" not in printed


def test_absurd_sizes_are_refused_under_a_memory_cap(tmp_path):
    write_subjects(tmp_path / "bids", HUGE)
    cap = "import resource; resource.setrlimit(resource.RLIMIT_DATA, (10**9, 10**9))"
    with start_app(tmp_path / "bids", tmp_path / "out", "--dry-run", setup=cap) as process:
        log = process.communicate()[1]
    assert process.returncode == 2
    for name, (_, cause) in HUGE.items():
        assert re.search(rf"sub-{name}_dwi.*{cause}", log)


def test_the_manual_states_every_limit():
    page = (Path(__file__).parents[2] / "docs/data.md").read_text(encoding="utf-8")
    values = [value for name, value in vars(limits).items() if name.startswith("MAX_")]
    assert [value for value in values if f"| {value:,} |" not in page] == []
