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
from mcshore_bids.group.bootstrap import MIN_FRACTION, WildBootstrap, count_resamples
from mcshore_bids.group.design import Design
from mcshore_bids.group.linear_model import Contrast, RobustFit
from mcshore_bids.group.tables import identify
from mcshore_bids.group.voxels import StandardMaps, mean_of_known
from mcshore_bids.io.atlases.spaces import SPACES
from mcshore_bids.io.bids.participants import KEY
from mcshore_bids.io.derivatives.columns import ALPHA, VOXEL_COLUMNS
from mcshore_bids.io.derivatives.group import GroupFolder, MapKey
from mcshore_bids.io.derivatives.record import Record
from mcshore_bids.model.maps import MAPS, NO_UNITS, describe_map
from mcshore_bids.model.methods import methods_by_label
from mcshore_bids.parallel import Workers

logger = logging.getLogger(__name__)

_STATISTICS = {
    "mean": "Mean over the subjects.",
    "sd": "Sample standard deviation over the subjects.",
    "n": "Number of subjects with a value.",
    "effect": "The contrast's adjusted difference or slope.",
    "t": "The effect over its robust standard error.",
    "tfce": "Threshold-free cluster enhancement of t, with its sign.",
    "logp": "−log10 of the two-sided p, corrected for family-wise error within this map.",
}


@dataclass(frozen=True)
class VoxelOptions:
    """The seed of the bootstrap, the FWHM of the smoothing in mm, and whether to use TFCE."""

    seed: int = 0
    fwhm: float = 0
    tfce: bool = False

    def describe(self, design: Design | None) -> dict[str, Any]:
        """Return the keys that a sidecar says of them."""
        if design is None:
            return {"SmoothingFWHM": self.fwhm}
        return {
            "SmoothingFWHM": self.fwhm,
            "TFCE": self.tfce,
            "Resamples": count_resamples(design.subjects.nunique(), self.tfce),
            "RandomSeed": self.seed,
            "MinimumFractionWithValue": MIN_FRACTION,
        }


def write_maps(
    folder: GroupFolder,
    records: Sequence[Record],
    spaces: Sequence[str],
    design: Design | None,
    *,
    options: VoxelOptions,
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
    options
        Of the smoothing and the test.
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
            maps = StandardMaps(records, space, Path(temporary), workers, options.fwhm)
            analysis = _Analysis(folder, maps, design, options, workers)
            for key in maps.keys:
                rows += analysis.write(key)
    return pd.DataFrame(rows, columns=[*VOXEL_COLUMNS])


@dataclass(frozen=True)
class _Analysis:
    folder: GroupFolder
    maps: StandardMaps
    design: Design | None
    options: VoxelOptions
    workers: Workers

    def write(self, key: MapKey) -> list[dict[str, Any]]:
        """Write the statistics of one map, and return its rows of the table."""
        subjects, scans = self._rows()
        data = self.maps.read(key, scans)
        has_map = np.array([np.isfinite(row).any() for row in data])
        present = [*subjects[has_map].unique()]
        members = [*subjects.groupby(subjects).indices.values()]
        summary = self.workers.gather(lambda v: _summary(data[:, v], members), data.shape[1])
        images = dict(zip(("mean", "sd", "n"), summary.T, strict=True))
        self._save(key, None, images, self.options.describe(None) | {"Subjects": present})
        row: dict[str, Any] = dict(zip(("model", "metric", "compartment"), key, strict=True))
        row |= {"space": self.maps.space, "n": len(present)}
        if self.design is None or MAPS[key[1]].role != "measure":
            return [row]
        tested = slice(len(self.design.subjects))
        tests = self._test(key, data[tested], has_map[tested], self.design)
        return [row | test for test in tests] or [row]

    def _rows(self) -> tuple[pd.Series, list[list[str]]]:
        """Return the subject and scans of each row of the design, then of what it leaves out."""
        row_of = self.design.row_of if self.design else pd.Series(dtype=int)
        others = pd.Series(
            {name: identify(record.entities)[KEY] for name, record in self.maps.records.items()},
            dtype=str,
        ).drop(row_of.index, errors="ignore")
        used, unused = (keys.groupby(keys).groups for keys in (row_of, others))
        subjects = [*(self.design.subjects if self.design else ()), *unused]
        return pd.Series(subjects), [[*names] for names in (*used.values(), *unused.values())]

    def _test(
        self, key: MapKey, data: Array, has_map: Array, design: Design
    ) -> Iterator[dict[str, Any]]:
        subjects = [*design.subjects[has_map].unique()]
        keys = design.describe() | self.options.describe(design) | {"Subjects": subjects}
        tfce_mask = self.maps.brain if self.options.tfce else None
        for contrast in design.contrasts:
            layout = RobustFit(np.where(has_map, 0, np.nan)[:, None], contrast)
            if not layout.identified.all():
                logger.warning(
                    "Too few subjects have maps of model %s in %s to test %s by voxel.",
                    *(key[0], self.maps.space, contrast.title),
                )
                continue
            _warn_of_few_subjects(contrast, has_map, int(np.count_nonzero(layout.weights)))
            test = WildBootstrap(contrast, self.options.seed, tfce_mask=tfce_mask)
            images = test.run(data, self.workers)
            self._save(key, contrast, images, keys)
            yield {"contrast": contrast.label, "n": len(subjects)} | _peak(images, self.maps.points)

    def _save(
        self, key: MapKey, contrast: Contrast | None, images: dict[str, Array], keys: dict[str, Any]
    ) -> None:
        description, units, _ = describe_map(*key[1:])
        brain, space = self.maps.brain, self.maps.space
        if (method := methods_by_label().get(key[0])) and method.assumptions:
            keys = keys | {"FreeWaterAssumptions": method.assumptions}
        for stat, values in images.items():
            image = np.zeros(brain.shape, np.float32)
            image[brain] = values
            sidecar = {
                "Description": f"{description} {_STATISTICS[stat]}",
                "Units": units if stat in {"mean", "sd", "effect"} else NO_UNITS,
            }
            path = self.folder.statmap(space, key, contrast.label if contrast else None, stat)
            self.folder.write_image(path, image, SPACES[space].grid, sidecar | keys)


def _warn_of_few_subjects(contrast: Contrast, has_map: Array, subjects: int) -> None:
    """Warn if signs are so few that a resample often repeats the data: 2 in 2ⁿ times, for n."""
    sizes = [len({*contrast.subjects[cell & has_map]}) for cell in contrast.cells.T]
    if (smallest := 2.0 ** (1 - subjects)) >= ALPHA:
        logger.warning(
            "With so few subjects, no voxel can reach a corrected p under %.2g for %s. It takes "
            "at least six subjects to reach 0.05.",
            *(smallest, contrast.title),
        )
    elif 2.0 ** (1 - min(sizes)) >= ALPHA and max(sizes) >= 2 * min(sizes):
        logger.warning(
            "With %d subjects against %d, the voxelwise test of %s can miss even a large effect. "
            "Test regions, with --primary.",
            *(min(sizes), max(sizes), contrast.title),
        )


def _summary(data: Array, members: Sequence[Array]) -> Array:
    """Return the mean, SD and count (voxels, 3) over subjects. `members` are each one's rows."""
    if len(members) < len(data):
        data = np.array([mean_of_known(data[rows]) for rows in members])
    count = np.isfinite(data).sum(axis=0)
    mean = np.nansum(data, axis=0, dtype=float) / np.where(count, count, np.nan)
    variance = np.nansum((data - mean) ** 2, axis=0) / np.where(count > 1, count - 1, np.nan)
    return np.column_stack([mean, np.sqrt(variance), count])


def _peak(images: dict[str, Array], points: Array) -> dict[str, Any]:
    tested, significant = np.isfinite(images["t"]), images["logp"] > -np.log10(ALPHA)
    row = {"n_tested": tested.sum(), "n_significant": significant.sum()}
    if not tested.any():
        return row
    peak = np.nanargmax(
        np.where(images["logp"] == np.nanmax(images["logp"]), np.abs(images["t"]), np.nan)
    )
    effect, t, logp = (images[stat][peak] for stat in ("effect", "t", "logp"))
    return row | dict(zip("xyz", points[peak], strict=True), effect=effect, t=t, p=10.0**-logp)
