"""``joint`` beside the paper's methods: real MUDI table, magnitude data, SNR 30.

Run as ``python -m benchmarks.accuracy``.
"""

from itertools import product

import pandas as pd

from benchmarks.common import mudi_acquisition, print_table, verdict
from benchmarks.phantom import T1_AT_3T, T1_OF_THE_PAPER, make_phantom
from benchmarks.scoring import peak_errors, summarise, trial

METHODS = ("joint", "s", "l", "wl")
T1_SETS = {"3 T": T1_AT_3T, "paper": T1_OF_THE_PAPER}
EFFICIENCIES = (0.85, 0.92, 1.0)
BLOCKS = 14


def main() -> None:
    """Print the errors of every method, then the targets of ``joint``."""
    voxels = _all_trials()
    for keys in (["T1s", "method"], ["kind", "method"]):
        chosen = voxels if "T1s" in keys else voxels[voxels.kind != "CSF"]
        _print_summaries(chosen, keys)
    _print_summaries(voxels[voxels.method == "joint"], ["T1s", "η"])
    _print_peaks()
    _print_targets(voxels)


def _all_trials() -> pd.DataFrame:
    acquisition, tables = mudi_acquisition(), []
    for seed, (name, efficiency) in enumerate(product(T1_SETS, EFFICIENCIES), 100):
        phantom = make_phantom(BLOCKS, T1_SETS[name], seed=seed)
        for method in METHODS:
            _, errors = trial(phantom, acquisition, method, efficiency=efficiency, seed=seed)
            tables.append(errors.assign(T1s=name, η=efficiency, method=method))
    return pd.concat(tables, ignore_index=True)


def _print_summaries(voxels: pd.DataFrame, keys: list[str]) -> None:
    rows = {key: summarise(group) for key, group in voxels.groupby(keys, sort=False)}
    table = pd.DataFrame(rows).T.dropna(axis=1, how="all")
    print_table([*keys, *table.columns], [[*key, *row] for key, row in table.iterrows()])


def _print_peaks() -> None:
    phantom, rows = make_phantom(BLOCKS, seed=200), []
    for method in METHODS:
        fit, _ = trial(phantom, mudi_acquisition(), method)
        rows += [[k, method, *peak_errors(phantom, fit, k)] for k in ("single fibre", "crossing")]
    header = ["kind", "method", "peak error °", "with a false peak %", "fibres missed %"]
    print_table(header, sorted(rows, key=lambda row: row[0], reverse=True))


def _print_targets(voxels: pd.DataFrame) -> None:
    """Judge each target by the worst of the six scans."""
    scans = {
        method: pd.DataFrame([summarise(scan) for _, scan in group.groupby(["T1s", "η"])])
        for method, group in voxels.groupby("method")
    }
    joint, to_s = scans["joint"], scans["joint"] / scans["s"]
    phantom = make_phantom(BLOCKS, seed=300)
    one, three = (summarise(trial(phantom, mudi_acquisition(every))[1]) for every in (False, True))
    at_most = [
        ("free-water error", joint["FW error"].max(), 0.03),
        ("free-water error, over that of s", to_s["FW error"].max(), 0.5),
        ("IEW MSD error %", joint["MSD %"].max(), 7),
        ("IEW RTOP error %", joint["RTOP %"].max(), 15),
        ("tissue T1 error %", joint["T1 %"].max(), 3),
        ("signal MSE, over that of s", to_s["MSE"].max(), 0.5),
        ("negative indices without a flag", voxels.unflagged[voxels.method == "joint"].sum(), 0),
        ("cover of two standard errors %", joint["2 SE cover %"].max(), 99),
        ("free-water error, three echoes over one", three["FW error"] / one["FW error"], 1),
    ]
    at_least = [
        ("cover of two standard errors %", joint["2 SE cover %"].min(), 90),
        ("free water in CSF", joint["FW in CSF"].min(), 0.95),
    ]
    rows = [[name, value, f"≤ {top}", verdict(value <= top)] for name, value, top in at_most]
    rows += [[name, value, f"≥ {low}", verdict(value >= low)] for name, value, low in at_least]
    print_table(["joint, worst scan", "measured", "target", ""], rows)


if __name__ == "__main__":
    main()
