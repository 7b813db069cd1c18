"""Compile the loops of the usual jobs into the image, so that no job has to.

Numba compiles a function for the types of its arguments, and the surest way to meet the right
ones is to run small jobs. The code is for any processor with AVX2, not for the one that builds the
image. An older processor, or a rarer job, still compiles what it needs at run time.
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

from numba.core.codegen import get_host_cpu_features

from mcshore_bids import jit

_HEAD = "--voxel-size 8 --scalp --motion --eddy --distortion"
_OPTIONS = "participant --skip-bids-validation --atlases tissue"
_COMMANDS = (
    f"mcshore simulate zebra {_HEAD} --inversions 8",
    f"mcshore-bids zebra zebra-out {_OPTIONS}",
    f"mcshore simulate stock {_HEAD} --protocol stock",
    f"mcshore-bids stock stock-out {_OPTIONS}",
)


def main() -> None:
    """Run the jobs with `jit.PRECOMPILED` as their cache."""
    if not jit.runs_portable_code(get_host_cpu_features()):
        print(f"This processor cannot run {jit.PORTABLE_PROCESSOR} code, so none was compiled.")
        return
    with tempfile.TemporaryDirectory() as folder:
        environment = os.environ | {
            "NUMBA_CACHE_DIR": str(jit.PRECOMPILED),
            "NUMBA_CPU_NAME": jit.PORTABLE_PROCESSOR,
            "NUMBA_CPU_FEATURES": "",
            "TMPDIR": folder,
        }
        for program, *words in map(str.split, _COMMANDS):
            command = [Path(sys.executable).with_name(program), *words]
            subprocess.run(command, cwd=folder, env=environment, check=True)


if __name__ == "__main__":
    main()
