import json
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest

from mcshore_bids.interfaces import BrainMask, CorrectGeometry
from tests.tiny_scan import save

ECHOES = (0.004, 0.0065)


@pytest.mark.parametrize("kind", ["phasediff", "phase2", "fieldmap"])
def test_a_gradient_echo_map_serves_after_a_damaged_scan(
    small_head, tmp_path, monkeypatch, caplog, kind
):
    monkeypatch.chdir(tmp_path)
    sidecar = json.loads(small_head.with_suffix(".json").read_text())
    encoding = {"PhaseEncodingDirection": "j", "TotalReadoutTime": 0.01}
    scan = {
        "series_file": f"{small_head}.nii.gz",
        "sidecar_file": save(tmp_path / "dwi.json", sidecar | encoding),
    }
    image = nib.load(scan["series_file"])
    hertz = 3.0 * (np.indices(image.shape[:3])[0] - image.shape[0] / 2)
    first, second = (2 * np.pi * hertz * time for time in ECHOES)
    images = {
        "phasediff": {"phasediff": (second - first, {"EchoTime1": 4, "EchoTime2": 6.5})},
        "phase2": {
            f"phase{n + 1}": (p, {"EchoTime": ECHOES[n]}) for n, p in enumerate([first, second])
        },
        "fieldmap": {"fieldmap": (2 * np.pi * hertz, {"Units": "rad/s"})},
    }[kind] | {"magnitude1": (image.get_fdata().max(axis=3), {})}
    for suffix, (voxels, fields) in images.items():
        save(tmp_path / f"b0_{suffix}.nii", nib.Nifti1Image(voxels, image.affine))
        save(tmp_path / f"b0_{suffix}.json", fields)
    names = [f"b0_{suffix}.nii" for suffix in images]
    mask = BrainMask(**scan).run().outputs.mask_file
    stage = CorrectGeometry(**scan, mask_file=mask, steps=["distortion"], fieldmap_files=names)
    outputs = stage.run(reverse_file=save(tmp_path / "damaged.nii", "not an image")).outputs

    error = nib.load(outputs.field_file).get_fdata() - hertz
    assert np.median(np.abs(error[nib.load(mask).get_fdata() > 0])) < 2
    assert json.loads(Path(outputs.sidecar_file).read_text())["FieldMapFiles"] == names
    assert "damaged.nii is not used" in caplog.text
