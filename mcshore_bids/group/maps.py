"""The group's maps in standard spaces: what describes the subjects, and what tests them."""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import pandas as pd

from mcshore_bids.arrays import Array
from mcshore_bids.group.design import Contrast, Design
from mcshore_bids.group.permutation import LEAST_SHARE, PERMUTATIONS, PermutationTest
from mcshore_bids.group.spread import unequal_spread, warn_of_spread
from mcshore_bids.group.tables import abridged
from mcshore_bids.group.voxels import StandardMaps
from mcshore_bids.io.atlases.spaces import SPACES
from mcshore_bids.io.derivatives.columns import ALPHA, VOXEL_COLUMNS
from mcshore_bids.io.derivatives.group import GroupFolder, MapKey
from mcshore_bids.io.derivatives.record import Record
from mcshore_bids.model.maps import MAPS, NO_UNITS, describe_map
from mcshore_bids.parallel import Workers

logger = logging.getLogger(__name__)

_STATISTICS = {
    "mean": "Mean over the subjects.",
    "sd": "Sample standard deviation over the subjects.",
    "n": "Number of subjects with a value.",
    "effect": "Adjusted difference between the groups, or slope.",
    "t": "t statistic of the effect.",
    "logp": "−log10 of the two-sided p, corrected for family-wise error within this map.",
}


def write_maps(
    folder: GroupFolder,
    records: Sequence[Record],
    spaces: Sequence[str],
    design: Design | None,
    *,
    seed: int,
    scratch: Path,
    workers: Workers,
) -> pd.DataFrame:
    """Write the statistics of every scalar map. Memory holds one map of all subjects at a time.

    Parameters
    ----------
    folder
        Where to write.
    records
        Of the finished scans, with their native maps and transforms.
    spaces
        Keys of `SPACES`.
    design
        The model, or None to describe the maps without a test.
    seed
        Of the permutations.
    scratch
        Holds a temporary folder meanwhile.
    workers
        They change no result.

    Returns
    -------
    DataFrame
        `VOXEL_COLUMNS`: a row for each map and contrast, or for a map that was not tested.
    """
    rows: list[dict[str, Any]] = []
    scratch.mkdir(parents=True, exist_ok=True)
    for space in spaces:
        with TemporaryDirectory(prefix=".partial-", dir=scratch) as temporary:
            maps = StandardMaps(records, space, Path(temporary), workers)
            analysis = _Analysis(folder, maps, design, seed, workers)
            for key in maps.keys:
                rows += analysis.write(key)
    table = pd.DataFrame(rows, columns=[*VOXEL_COLUMNS, "least_p", "spread"])
    for contrast in design.contrasts if design else ():
        odd = table[(table["contrast"] == contrast.label) & table["spread"].notna()]
        where = f"the voxels of {abridged(odd['metric'].unique())}"
        warn_of_spread(contrast, odd["spread"].median() if len(odd) else np.nan, where)
    if (least := table["least_p"].max()) >= ALPHA:
        logger.warning(
            "With so few subjects, no voxel can reach a corrected p under %.2f: they can be "
            "relabelled in too few ways. It takes four in each group to reach 0.05.",
            least,
        )
    return table[list(VOXEL_COLUMNS)]


@dataclass(frozen=True)
class _Analysis:
    folder: GroupFolder
    maps: StandardMaps
    design: Design | None
    seed: int
    workers: Workers

    def write(self, key: MapKey) -> list[dict[str, Any]]:
        """Write the statistics of one map, and return its rows of the table."""
        data = self.maps.read(key)
        has_map = pd.Series(np.isfinite(data).any(axis=1), [*self.maps.subjects])
        summary = self.workers.gather(lambda voxels: _summary(data[:, voxels]), data.shape[1])
        images = dict(zip(("mean", "sd", "n"), summary.T, strict=True))
        self._save(key, None, images, {"Subjects": [*has_map.index[has_map]]})
        row = dict(zip(("model", "metric", "compartment"), key, strict=True))
        row |= {"space": self.maps.space, "n": has_map.sum()}
        if self.design is None or MAPS[key[1]].role != "measure":
            return [row]
        return [row | test for test in self._test(key, data, has_map, self.design)] or [row]

    def _test(
        self, key: MapKey, data: Array, has_map: pd.Series, design: Design
    ) -> Iterator[dict[str, Any]]:
        present = has_map.reindex(design.values.index, fill_value=False).to_numpy()
        subjects = design.values.index[present]
        data = data[has_map.index.get_indexer(subjects)]
        keys = design.describe() | {"Subjects": [*subjects], "LeastShareOfSubjects": LEAST_SHARE}
        keys |= {"Permutations": PERMUTATIONS, "RandomSeed": self.seed}
        for contrast in design.contrasts:
            if (regressors := contrast.regressors(present)) is None:
                logger.warning(
                    "Too few subjects have maps of model %s in %s to test %s by voxel.",
                    *(key[0], self.maps.space, contrast.title),
                )
                continue
            test = PermutationTest(regressors, self.seed)
            images = test.run(data, self.workers)
            self._save(key, contrast, images, keys)
            row = {"contrast": contrast.label, "n": len(subjects), "least_p": test.least_p}
            row["spread"] = unequal_spread(data, contrast, present)
            yield row | _peak(images, self.maps.points)

    def _save(
        self, key: MapKey, contrast: Contrast | None, images: dict[str, Array], keys: dict[str, Any]
    ) -> None:
        description, units, _ = describe_map(*key[1:])
        brain, space = self.maps.brain, self.maps.space
        for stat, values in images.items():
            image = np.zeros(brain.shape, np.float32)
            image[brain] = values
            sidecar = {
                "Description": f"{description} {_STATISTICS[stat]}",
                "Units": units if stat in {"mean", "sd", "effect"} else NO_UNITS,
            }
            path = self.folder.statmap(space, key, contrast.label if contrast else None, stat)
            self.folder.write_image(path, image, SPACES[space].grid, sidecar | keys)


def _summary(data: Array) -> Array:
    """Return the mean, the SD and the count (voxels, 3) of the finite values (subjects, voxels)."""
    count = np.isfinite(data).sum(axis=0)
    mean = np.nansum(data, axis=0, dtype=float) / np.where(count, count, np.nan)
    variance = np.nansum((data - mean) ** 2, axis=0) / np.where(count > 1, count - 1, np.nan)
    return np.column_stack([mean, np.sqrt(variance), count])


def _peak(images: dict[str, Array], points: Array) -> dict[str, Any]:
    tested, significant = np.isfinite(images["t"]), images["logp"] > -np.log10(ALPHA)
    row = {"n_tested": tested.sum(), "n_significant": significant.sum()}
    if not tested.any():
        return row
    peak = np.nanargmax(np.where(significant | ~significant.any(), np.abs(images["t"]), np.nan))
    effect, t, logp = (images[stat][peak] for stat in ("effect", "t", "logp"))
    return row | dict(zip("xyz", points[peak], strict=True), effect=effect, t=t, p=10.0**-logp)
