"""Running the BIDS App on tiny datasets, and looking at what it wrote."""

import os
import shutil
import subprocess
import sys
import time
from functools import cache
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest

from mcshore_bids import Acquisition, MCShoreModel
from mcshore_bids.cli.app import main
from mcshore_bids.io.derivatives.record import read_records
from tests.tiny_scan import describe_dataset, tiny_scan

QUICK = ("--preproc", "none", "--atlases", "none")
VALIDATOR = shutil.which("bids-validator-deno", path=Path(sys.executable).parent)
needs_validator = pytest.mark.skipif(not VALIDATOR, reason="bids-validator-deno is not installed")
#: These choose the code that a Python process loads, and the kernels that it computes with.
_INTERPRETER = ("PYTHONPATH", "PYTHONHOME", "LD_", "DYLD_", "GLIBC_")
_KERNELS = ("OPENBLAS_CORETYPE", "MKL_CBWR", "MKL_ENABLE_", "NVPL_", "NPY_", "NUMBA_CPU_")


def bare_environment(**variables):
    """For a child that must not see the user's settings, but must run the same code as we do."""
    kept = [name for name in os.environ if name.startswith(_INTERPRETER + _KERNELS)]
    return {name: os.environ[name] for name in kept} | variables


def make_dataset(root, *names):
    """A tiny scan with its mask for each name."""
    describe_dataset(root)
    for name in names or ["sub-01"]:
        tiny_scan().write(root, name)
        tiny_scan().write_mask(root, name)
    return root


def arguments(bids, out, *options, validate=False, quick=QUICK):
    skip = [] if validate else ["--skip-bids-validation"]
    return [str(word) for word in (bids, out, "participant", *quick, *skip, *options)]


def run_app(bids, out, *options, quick=QUICK):
    """Run the participant level in this process, and return its exit status."""
    warm_up()
    return main(arguments(bids, out, *options, quick=quick))


@cache
def warm_up():
    """Fit once here, so that each forked worker inherits the compiled code and the priors."""
    scan = tiny_scan()
    acquisition = Acquisition(scan.bvals, scan.directions, inversion_times=scan.times)
    list(MCShoreModel(acquisition).fit(scan.data).maps())


def start_app(bids, out, *options, validate=False, prefix=(), setup="", quick=QUICK, **popen):
    """Start the participant level in a process of its own, after the statements in `setup`."""
    code = f"{setup}\nimport sys\nfrom mcshore_bids.cli.app import main\nsys.exit(main())"
    command = [
        *prefix,
        sys.executable,
        "-c",
        code,
        *arguments(bids, out, *options, validate=validate, quick=quick),
    ]
    return subprocess.Popen(command, stderr=subprocess.PIPE, text=True, **popen)


def validate(dataset):
    done = subprocess.run(
        [VALIDATOR, dataset, "--ignoreWarnings"],
        env=os.environ | {"DENO_NO_UPDATE_CHECK": "1"},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stdout


def wait_until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "the awaited event never came"
        time.sleep(0.02)


def only_record(out):
    (record,) = read_records(out)
    return record


def recomputed(record):
    """The stages that ran, without the sinks, which always do."""
    return {s.name for s in record.stages if not (s.cached or s.name.startswith("write_"))}


def images(record):
    """Each current image, by the part of its name that follows the source's."""
    paths = [path for path in record.paths if path.name.endswith(".nii.gz")]
    return {path.name.removeprefix(record.stem): nib.load(path).get_fdata() for path in paths}


def assert_same_to_rounding(found, expected, name=""):
    """Another processor's kernels move a fitted map by up to 2e-5 of its largest value."""
    largest = np.nanmax(np.abs(expected), initial=0)
    np.testing.assert_allclose(found, expected, rtol=0, atol=2e-4 * largest, err_msg=name)


def assert_same_maps(record, reference):
    assert record.complete
    found, expected = images(record), images(reference)
    assert found.keys() == expected.keys()
    for name, image in expected.items():
        assert_same_to_rounding(found[name], image, name)


def snapshot(root):
    """The size and modification time of everything under `root`."""
    return {path: (path.lstat().st_size, path.lstat().st_mtime_ns) for path in root.rglob("*")}
