"""The whole of ``joint``, in calls that every release takes.

As a script, it prints the seconds that the release on its path needs for the ``data`` and
the protocol in an ``.npz`` file, on one thread.
"""

import sys
import time

import numpy as np

from mcshore_bids import Acquisition, MCShoreModel

_INDICES = ("rtop", "rtap", "rtpp", "msd", "gfa", "odf_sh")
PROTOCOL = (
    *("bvals", "bvecs", "inversion_times", "echo_times"),
    *("repetition_time", "big_delta", "small_delta"),
)


def whole_fit(acquisition: Acquisition, data: np.ndarray, threads: int) -> list[object]:
    """Run every stage and every index, and return all their results."""
    model = MCShoreModel(acquisition, n_jobs=threads)
    tensor = model.fit_tensor(data)
    spectrum = model.fit_spectrum(data, tensor=tensor)
    fit = model.fit(data, tensor=tensor, spectrum=spectrum)
    maps = [getattr(part, name)() for part in (fit.total, fit.iew) for name in _INDICES]
    return [tensor, spectrum, fit, maps, fit.flags]


def warm_up(acquisition: Acquisition, data: np.ndarray) -> None:
    """Load the compiled loops, by a small fit."""
    whole_fit(acquisition, data[:: len(data) // 2000], 1)


def seconds(acquisition: Acquisition, data: np.ndarray, threads: int) -> float:
    """Time `whole_fit`."""
    start = time.perf_counter()
    whole_fit(acquisition, data, threads)
    return time.perf_counter() - start


if __name__ == "__main__":
    saved = dict(np.load(sys.argv[1]))
    protocol = Acquisition(**{name: saved[name][()] for name in PROTOCOL})
    warm_up(protocol, saved["data"])
    print(seconds(protocol, saved["data"], 1))
