"""Stand-ins for FSL's topup and applytopup, which hold a call to what FSL's user guides allow.

The field is uniform: topup finds the shift between its two images, and applytopup undoes it.
Run as ``python mock_fsl.py PROGRAM ARGUMENTS...``.
"""

import json
import os
import shlex
import sys
from pathlib import Path

import nibabel as nib
import numpy as np

CONFIGURATIONS = {"b02b0.cnf": 2, "b02b0_1.cnf": 1, "b02b0_2.cnf": 2, "b02b0_4.cnf": 4}


def install(folder, monkeypatch):
    """Put both programs on the PATH, and return the file in which they list their calls."""
    folder.mkdir()
    for name in ("topup", "applytopup"):
        call = shlex.join([sys.executable, __file__, name])
        (folder / name).write_text(f'#!/bin/sh\nexec {call} "$@"\n')
        (folder / name).chmod(0o755)
    monkeypatch.setenv("PATH", str(folder), prepend=os.pathsep)
    monkeypatch.setenv("FSLDIR", str(folder))
    return folder / "calls.jsonl"


def topup(*, imain, datain, config, out, iout, fout, logout, jacout, rbmout, dfout):
    image, table = nib.load(imain), np.loadtxt(datain, ndmin=2)
    data = image.get_fdata()
    assert table.shape == (data.shape[3], 4), (
        "--datain needs four columns and a row for each volume"
    )
    assert not table[:, 2].any(), "third element of pevec must be zero"
    assert np.allclose(np.linalg.norm(table[:, :3], axis=1), 1)
    assert not any(size % CONFIGURATIONS[config] for size in data.shape[:3]), "cannot subsample"
    assert np.isfinite(data).all()

    def mismatch(field):
        return np.std(np.subtract(*(unwarp(data[..., v], table[v], field) for v in (0, 1))))

    field = min(range(-60, 61, 20), key=mismatch)
    per_volume = [f"{prefix}_{v:02d}" for prefix in (jacout, dfout) for v in (1, 2)]
    for name in [f"{out}_fieldcoef", iout, fout, *per_volume]:
        save(np.full(data.shape[:3], field), image, name)
    np.savetxt(f"{out}_movpar.txt", np.zeros((2, 6)))
    for name in (logout, f"{rbmout}_01.mat", f"{rbmout}_02.mat"):
        Path(name).touch()


def applytopup(*, imain, datain, inindex, topup, out, method):
    assert method == "jac", "least-squares restoration needs every volume in both directions"
    image, row = nib.load(imain), np.loadtxt(datain)[int(inindex) - 1]
    assert Path(f"{topup}_movpar.txt").exists()
    field = nib.load(f"{topup}_fieldcoef.nii").get_fdata()
    assert field.shape == image.shape[:3]
    save(unwarp(image.get_fdata(), row, field.mean()), image, out)


def unwarp(data, row, field):
    """A field in Hz displaces the signal by field × readout time, in voxels."""
    return np.roll(data, np.rint(-field * row[3] * row[:3]).astype(int), axis=(0, 1, 2))


def save(data, like, name):
    assert os.environ["FSLOUTPUTTYPE"] == "NIFTI"
    image = nib.Nifti1Image(data.astype(np.float32), like.affine)
    nib.save(image, name.removesuffix(".nii") + ".nii")


if __name__ == "__main__":
    program, *words = sys.argv[1:]
    options = dict(word.removeprefix("--").split("=") for word in words)
    call = {"program": program, **options, "datain": Path(options["datain"]).read_text()}
    with Path(os.environ["FSLDIR"], "calls.jsonl").open("a") as calls:
        print(json.dumps(call), file=calls)
    {"topup": topup, "applytopup": applytopup}[program](**options)
