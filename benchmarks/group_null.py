"""False positives and power of the group tests, in simulated studies.

``python -m benchmarks.group_null [--studies N] [--side VOXELS] [PATTERN...]``. A study has 50
independent regions and a smooth random field in a cube, which is tested with 40 resamples.
"""

import argparse
import logging
import re
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import ndimage, stats

from benchmarks.common import print_table, verdict
from mcshore_bids.arrays import Array
from mcshore_bids.group.bootstrap import WildBootstrap
from mcshore_bids.group.design import build_design
from mcshore_bids.group.linear_model import Contrast
from mcshore_bids.group.t_test import t_test

_REGIONS, _SIDE, _RESAMPLES = 50, 8, 40
#: The tests' two constants were tuned on such designs, so the null studies are drawn afresh.
_SEED = 1
#: Each turns standard normal values into values of mean 0 and SD 1.
_SHAPES = {
    "normal": lambda z: z,
    "log-normal": lambda z: (np.exp(z / 2) - 1.1331) / 0.6039,
    "cut at zero": lambda z: (np.maximum(z + 0.5, 0) - 0.6978) / 0.7439,
}


@dataclass(frozen=True)
class Study:
    """A design without any true effect.

    Attributes
    ----------
    sizes, sds
        Of the groups, controls first. With `slope` they are ranges of age, from the youngest.
    age
        Whether age acts on the values, differs between the groups, and is adjusted for.
    visits
        With several, subjects differ by twice the SD of a visit, and the change is tested.
    dropout, missing
        The fractions of later visits, and of single values, that are missing.
    """

    sizes: tuple[int, ...]
    sds: tuple[float, ...] = (1, 1)
    shape: str = "normal"
    slope: bool = False
    age: bool = False
    visits: int = 1
    dropout: float = 0
    missing: float = 0

    def table(self, rng: np.random.Generator) -> pd.DataFrame:
        """Return a row for each scan."""
        group = np.repeat(np.arange(len(self.sizes)), self.sizes)
        age = (
            np.sort(rng.uniform(20, 80, len(group)))
            if self.slope
            else rng.normal(50 + 8 * group, 10)
        )
        subjects = pd.DataFrame({"group": group, "age": age}).rename_axis("participant_id")
        table = subjects.reset_index().merge(pd.Series(range(self.visits), name="visit"), "cross")
        table["months"] = (12 * table["visit"] * rng.uniform(0.8, 1.2, len(table))).round(1)
        return table[(table["visit"] == 0) | (rng.random(len(table)) >= self.dropout)]

    def contrast(self, table: pd.DataFrame) -> Contrast:
        """Return the second group against the first, the slope, or the last change."""
        text = table.astype(str).assign(
            participant_id=table["participant_id"].map("{:03d}".format),
            group=table["group"].map("group{}".format),
            session=table["visit"].astype(str),
        )
        group_by = "age" if self.slope else "group" if len(self.sizes) > 1 else None
        within = {1: None, 2: "session"}.get(self.visits, "months")
        design = build_design(text, group_by, ["age"] * self.age, within)
        return design.contrasts[-1 if within else 0]

    def values(self, table: pd.DataFrame, noise: Array, rng: np.random.Generator) -> Array:
        """Return data (scans, measures) from standard normal noise of that shape."""
        data = _SHAPES[self.shape](noise) * np.take(self.sds, table["group"])[:, None]
        data += 0.1 * table[["age"]].to_numpy() * self.age
        if self.visits > 1:
            data += 2 * rng.normal(size=(sum(self.sizes), data.shape[1]))[table["participant_id"]]
        if self.missing:
            data[rng.random(data.shape) < self.missing] = np.nan
        return data


#: Those for which p < 0.05 must be neither too rare nor too common.
EXACT = {
    "15 against 5 with twice the SD": Study((15, 5), (1, 2)),
    "8 against 8, and a third group of 24 with half the SD": Study((8, 8, 24), (1, 1, 0.5)),
    "Slope with age; the 6 oldest of 30 have twice the SD": Study((24, 6), (1, 2), slope=True),
    "24 against 8 with 1.2 times the SD": Study((24, 8), (1, 1.2)),
    "Two visits: the change of 12": Study((12,), (1,), visits=2),
    "Two visits: 15 against 5 with twice the SD": Study((15, 5), (1, 2), visits=2),
    "Two visits, a fifth missed: 20 against 10 with twice the SD": Study(
        (20, 10), (1, 2), visits=2, dropout=0.2
    ),
}
OTHERS = {
    "Three visits by months, a fifth missed: 12 against 8 with twice the SD": Study(
        (12, 8), (1, 2), visits=3, dropout=0.2
    ),
    "4 against 4": Study((4, 4)),
    "15 against 5": Study((15, 5)),
    "15 against 5 with half the SD": Study((15, 5), (1, 0.5)),
    "15 against 5 with four times the SD": Study((15, 5), (1, 4)),
    "16 against 8 with twice the SD, adjusted for age, 3% missing": Study(
        (16, 8), (1, 2), age=True, missing=0.03
    ),
    "15 against 5, cut at zero": Study((15, 5), shape="cut at zero"),
    "60 against 20, log-normal": Study((60, 20), shape="log-normal"),
    "15 against 5 with twice the SD, log-normal": Study((15, 5), (1, 2), "log-normal"),
    "15 against 15 with twice the SD, log-normal": Study((15, 15), (1, 2), "log-normal"),
}


def smooth_noise(rows: int, grid: Array, rng: np.random.Generator) -> Array:
    """Return standard normal fields (rows, voxels) on the grid."""
    noise = rng.normal(size=(rows, *grid.shape))
    noise = ndimage.gaussian_filter(noise, 0.7, mode="wrap", axes=(1, 2, 3))
    return noise.reshape(rows, -1) / noise.std()


def false_positives(study: Study, count: int, side: int = _SIDE) -> Array:
    """Return the rates of p < 0.05, any q < 0.05, any voxel, and any voxel with TFCE."""
    rng, grid, hits = np.random.default_rng(_SEED), np.ones((side,) * 3, bool), []
    for seed in range(count):
        if seed % 100 == 0:
            contrast = study.contrast(table := study.table(rng))
        regions = study.values(table, rng.normal(size=(len(table), _REGIONS)), rng)
        p = t_test(regions, contrast)["p"]
        p = p[np.isfinite(p)]
        data = study.values(table, smooth_noise(len(table), grid, rng), rng)
        voxels = [_found(data, contrast, seed, mask).any() for mask in (None, grid)]
        hits.append([np.mean(p < 0.05), stats.false_discovery_control(p).min() < 0.05, *voxels])
    return np.asarray(np.mean(hits, axis=0))


def power(sizes: tuple[int, int], count: int, side: int) -> list[list[object]]:
    """Compare with Student's t-test, and with permutations of its maximum, at equal variances."""
    rng, study, grid = np.random.default_rng(_SEED), Study(sizes), np.ones((side,) * 3, bool)
    contrast = study.contrast(table := study.table(rng))
    patient, error = table["group"].to_numpy() == 1, np.sqrt(1 / sizes[0] + 1 / sizes[1])
    ball = (np.linalg.norm(np.indices(grid.shape) - (side - 1) / 2, axis=0) < 2.5).ravel()
    hits = []
    for seed in range(count):
        data = rng.normal(size=(len(patient), _REGIONS))
        data[patient, :10] += 3 * error
        p = t_test(data, contrast)["p"], stats.ttest_ind(data[patient], data[~patient]).pvalue
        q = stats.false_discovery_control(p, axis=1)
        data = smooth_noise(len(patient), grid, rng) + 4.5 * error * np.outer(patient, ball)
        labels = np.vstack([patient, *(rng.permutation(patient) for _ in range(_RESAMPLES - 1))])
        r = np.abs(stats.zscore(labels, axis=1) @ stats.zscore(data))
        permuted = np.mean(r.max(axis=1)[:, None] >= r[0, ball], axis=0) <= 0.05
        voxels = [
            [_found(data, contrast, seed, m)[ball].mean(), permuted.mean()] for m in (None, grid)
        ]
        hits.append([*(np.mean(np.less(x, 0.05)[:, :10], axis=1) for x in (p, q)), *voxels])
    names = ("p < 0.05", "q < 0.05", "Voxels", "Voxels with TFCE")
    return [
        [f"{sizes[0]} against {sizes[1]}", name, f"{ours:.1%}", f"{pooled:.1%}", ours / pooled]
        for name, (ours, pooled) in zip(names, np.mean(hits, axis=0), strict=True)
    ]


def _found(data: Array, contrast: Contrast, seed: int, tfce_mask: Array | None) -> Array:
    """With 40 resamples, p ≤ 0.05 is the test whose level is 5%."""
    logp = WildBootstrap(contrast, seed, _RESAMPLES, tfce_mask).run(data)["logp"]
    return np.asarray(logp > -np.log10(0.0501))


def main() -> None:
    """Run the designs whose names match any of the patterns given, or all and then the power."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*")
    parser.add_argument("--studies", type=int, default=1000)
    parser.add_argument("--side", type=int, default=_SIDE, help="of the cube, in voxels")
    args, rows = parser.parse_args(), []
    logging.disable(logging.WARNING)
    for name, study in (EXACT | OTHERS).items():
        if any(re.search(pattern, name) for pattern in args.names or [""]):
            rates = false_positives(study, args.studies, args.side)
            met = 0.035 * (name in EXACT) <= rates[0] <= 0.065 and rates[1:].max() <= 0.075
            rows.append([name, *(f"{rate:.1%}" for rate in rates), verdict(met)])
    print_table(["Null study", "p < 0.05", "Any q < 0.05", "Any voxel", "With TFCE", ""], rows)
    if "power" in (args.names or ["power"]):
        designs = (15, 15), (15, 5)
        rows = [row for sizes in designs for row in power(sizes, args.studies // 4, args.side)]
        print_table(["Equal variances", "Found", "Ours", "Assuming one variance", "Ratio"], rows)


if __name__ == "__main__":
    main()
