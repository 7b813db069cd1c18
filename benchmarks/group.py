"""The group level: false positives, agreement with other programs, a planted effect, and cost.

``python -m benchmarks.group [null] [agreement] [scale]``. ``agreement`` needs statsmodels.
"""

import argparse
import logging
import os
import subprocess
import sys
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

import nibabel as nib
import numpy as np
import pandas as pd
from scipy import ndimage, stats

from benchmarks.common import cpu_seconds, print_table, verdict
from benchmarks.group_study import CENTRE, in_ball, write_participants, write_scan
from mcshore_bids.arrays import Array
from mcshore_bids.group.design import build_design
from mcshore_bids.group.permutation import PermutationTest
from mcshore_bids.group.regions import compare, compare_regions
from mcshore_bids.group.spread import unequal_spread
from mcshore_bids.io.atlases.spaces import SPACES
from mcshore_bids.io.derivatives.group import GroupFolder
from mcshore_bids.io.derivatives.record import Record

_SPACE = "MNI152NLin2009aSym"
_STUDIES, _SUBJECTS, _EFFECT = 1000, 20, 0.1
#: For each kind of null study: its patients, and whether the groups vary alike.
_NULLS = {
    "10 against 10": (10, True),
    "Age acts, and differs by group": (10, True),
    "2% of values missing": (10, True),
    "5 against 15, skewed and cut at zero": (5, True),
    "5 against 15, 5% missing in the 15 alone": (5, True),
    "10 against 10, patients twice as variable": (10, False),
    "5 against 15, the 5 twice as variable": (5, False),
}


def null_studies() -> None:
    """Count false positives in smooth random fields of 1,000 voxels; 50 stand for regions."""
    rng, rows, everyone = np.random.default_rng(0), [], np.ones(_SUBJECTS, bool)
    for name, (patients, assumed) in _NULLS.items():
        patient, hits = np.arange(_SUBJECTS) < patients, []
        table = _participants(patient, rng)
        design = build_design(table, "group", ["age"] * ("Age" in name))
        regressors = design.contrasts[0].regressors(everyone)
        for seed in range(_STUDIES):
            data = _null_data(name, patient, table["age"].to_numpy(float), rng)
            p = compare(pd.DataFrame(data[:, ::20], table.index), design)["p"].dropna()
            logp = PermutationTest(regressors, seed, 499).run(data)["logp"]
            warned = np.isfinite(unequal_spread(data, design.contrasts[0], everyone))
            any_q = stats.false_discovery_control(p).min() < 0.05
            hits.append([np.mean(p < 0.05), any_q, np.nanmax(logp) > -np.log10(0.05), warned])
        rates = np.mean(hits, axis=0)
        # Three standard errors above 5%.
        met = verdict(rates[:3].max() < 0.071) if assumed else "unequal variances"
        rows.append([name, *(f"{rate:.1%}" for rate in rates), met])
    print_table(["Null study", "p < 0.05", "Any q < 0.05", "Any voxel", "Warned", "5%"], rows)


def agreement() -> None:
    """Compare regions with statsmodels' formulas, and voxels with Nilearn's permutations."""
    from nilearn.mass_univariate import permuted_ols
    from statsmodels.formula.api import ols
    from statsmodels.stats.multitest import multipletests

    rng = np.random.default_rng(1)
    table = _participants(np.arange(30) < 12, rng).assign(site=rng.choice([*"abc"], 30))
    values = rng.normal(size=(30, 100)) + 0.03 * table[["age"]].to_numpy(float)
    values[rng.random(values.shape) < 0.05] = np.nan
    long = pd.DataFrame(values, table.index).melt(var_name="roi", ignore_index=False)
    long = long.rename(columns={"value": "median"}).reset_index(names="participant_id")
    long = long.assign(model="m", compartment="c", metric="fwf", atlas="a")
    rows = []
    for column, term in (("group", "group[T.patient]"), ("age", "age")):
        others = [name for name in table if name != column]
        ours = compare_regions(long, build_design(table, column, others))
        frames = (table.astype({"age": float}).assign(y=y) for y in values.T)
        p = np.array([ols("y ~ group + age + site", f).fit().pvalues[term] for f in frames])
        error = np.abs(ours[["p", "q"]] / np.c_[p, multipletests(p, method="fdr_bh")[1]] - 1)
        rows.append([f"Relative error of p and q for {column}, statsmodels", error.max(axis=None)])

    data = rng.normal(size=(30, 20_000))
    data[:12, :200] += np.linspace(0, 3, 200)
    regressors = build_design(table, "group", ["age"]).contrasts[0].regressors(np.ones(30, bool))
    ours, theirs = {}, {}
    fast = cpu_seconds(lambda: ours.update(PermutationTest(regressors, 0).run(data)))
    slow = cpu_seconds(
        lambda: theirs.update(
            permuted_ols(regressors[:, :1], data, regressors[:, 1:], n_perm=5000, random_state=0)
        )
    )
    p_error = np.abs(10 ** -ours["logp"] - 10 ** -theirs["logp_max_t"][0]).max()
    rows.append(["Error of t, Nilearn", np.abs(ours["t"] - theirs["t"][0]).max()])
    rows.append(["Difference of corrected p, Nilearn with other permutations", p_error])
    print_table(["Largest", "Value"], [*rows, ["Nilearn's time over ours", slow / fast]])


def scale() -> None:
    """Run the command on scans of 2.5 mm. The 200 subjects are ten links to each of the 20."""
    with TemporaryDirectory() as folder:
        root, rows = Path(folder), []
        scans = [
            write_scan(root / "scans", {"sub": str(n)}, effect=_EFFECT * (n % 2), seed=n)
            for n in range(_SUBJECTS)
        ]
        for subjects, maps in ((20, 2), (20, 16), (200, 2)):
            out = root / f"{subjects}-{maps}"
            for n in range(subjects):
                _link(scans[n % _SUBJECTS], out, str(n + 1), maps)
            write_participants(root / "bids", out, ["control", "patient"] * (subjects // 2))
            rows.append([subjects, maps, *_cost(root / "bids", out)])
        print_table(["Subjects", "Maps", "CPU seconds", "GB"], rows)
        few, many_maps, many = (np.array(row[2:]) for row in rows)
        time, memory = many[0] / few[0], many_maps[1] / few[1]
        targets = [
            ["Time, 200 subjects over 20, at most 10", time, verdict(time <= 10)],
            ["Memory, 16 maps over 2, at most 1.1", memory, verdict(memory <= 1.1)],
            ["GB for 200 subjects, under 2", many[1], verdict(many[1] < 2)],
        ]
        print_table(["Target", "Measured", ""], targets)
        _planted(GroupFolder(root / "20-2"))


def _participants(patient: Array, rng: np.random.Generator) -> pd.DataFrame:
    columns = {
        "group": np.where(patient, "patient", "control"),
        "age": rng.normal(50 + 10 * patient, 10),
    }
    return pd.DataFrame(columns).astype(str)


def _null_data(name: str, patient: Array, age: Array, rng: np.random.Generator) -> Array:
    noise = ndimage.gaussian_filter(rng.normal(size=(_SUBJECTS, 10, 10, 10)), (0, 0.7, 0.7, 0.7))
    data = noise.reshape(_SUBJECTS, -1) / noise.std()
    if "Age" in name:
        data += 0.1 * age[:, None]
    if "skewed" in name:
        data = np.maximum(np.exp(0.5 * data) - 0.7, 0)
    if "variable" in name:
        data[patient] *= 2
    if "missing" in name:
        share = 0.05 * ~patient[:, None] if "alone" in name else 0.02
        data[rng.random(data.shape) < share] = np.nan
    return data


def _link(record: Record, out: Path, label: str, maps: int) -> None:
    """Give a scan another subject's name, and its map several models' names."""
    folder, names = out / f"sub-{label}" / "dwi", set()
    folder.mkdir(parents=True)
    models = ["mcshore", "mcshores", "mcshorel", "mcshorewl"]
    copies = [f"{m}_param-{p}" for m in models for p in ("fwf", "t1", "fa", "md")][:maps]
    for path in record.paths:
        name = path.name.replace(record.stem, f"sub-{label}")
        names_here = {name.replace("mcshore_param-fwf", copy) for copy in copies}
        for each in names_here | {
            name.replace("mcshore_param-flags", f"{m}_param-flags") for m in models
        }:
            (folder / each).hardlink_to(path)
            names.add(each)
    path = folder / f"sub-{label}_record.json"
    replace(record, path=path, entities={"sub": label}, files=tuple(sorted(names))).write()


def _cost(bids: Path, out: Path) -> tuple[float, float]:
    program = "import sys; from mcshore_bids.cli.app import main; sys.exit(main())"
    options = f"group --group-by group --covariates age --output-spaces {_SPACE} --nprocs 1"
    command = [sys.executable, "-c", program, bids, out, *options.split()]
    _, status, usage = os.wait4(subprocess.Popen(command, stderr=subprocess.DEVNULL).pid, 0)
    if status:
        raise SystemExit(f"The group level failed: {' '.join(map(str, command))}")
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss * 1024 / 1e9


def _planted(folder: GroupFolder) -> None:
    points, key = SPACES[_SPACE].points(), ("mcshore", "fwf", None)
    effect, logp = (
        nib.load(folder.statmap(_SPACE, key, "patientVsControl", stat)).get_fdata()
        for stat in ("effect", "logp")
    )
    found = logp > -np.log10(0.05)
    rows = [
        ["Share of the ball that is found", found[in_ball(points)].mean()],
        ["Voxels found over 2.5 mm outside it", (found & ~in_ball(points, 2.5)).sum()],
        ["Error of the centre, mm", np.linalg.norm(points[found].mean(axis=0) - CENTRE)],
        [f"Effect in its core, of {_EFFECT}", np.nanmean(effect[in_ball(points, -2.5)])],
    ]
    print_table(["Planted in 10 of 20 subjects", "Measured"], rows)


def main() -> None:
    """Run the parts that are named, or all."""
    parts = {"null": null_studies, "agreement": agreement, "scale": scale}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="|".join(parts))
    logging.disable(logging.WARNING)
    for name in parser.parse_args().parts or parts:
        parts[name]()


if __name__ == "__main__":
    main()
