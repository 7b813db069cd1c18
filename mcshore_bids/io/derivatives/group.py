"""The ``group`` folder of the derivatives: the names of its files, and their sidecars."""

import logging
import shutil
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from mcshore_bids import __version__
from mcshore_bids.arrays import Array
from mcshore_bids.imaging.series import Grid
from mcshore_bids.io.derivatives.columns import describe_columns
from mcshore_bids.io.derivatives.naming import join_entities, sibling
from mcshore_bids.io.derivatives.record import Notice
from mcshore_bids.io.derivatives.version import FORMAT_VERSION
from mcshore_bids.io.formats import atomic
from mcshore_bids.io.formats.text import read_json

logger = logging.getLogger(__name__)

#: A map's ``model-``, ``param-`` and ``desc-`` entities.
MapKey = tuple[str, str, str | None]

_STATISTICS = ("mean", "sd", "n", "effect", "t", "tfce", "logp")


class GroupFolder:
    """Names and writes the group's files in a derivatives dataset."""

    def __init__(self, output_dir: Path) -> None:
        self.path = output_dir / "group"

    def table(self, desc: str) -> Path:
        """Name the table ``rois``, ``qc``, ``comparison`` or ``voxels``."""
        return self.path / f"group_desc-{desc}_stats.tsv"

    def sidecar(self, desc: str) -> dict[str, Any]:
        """Read the sidecar of a table. That of a table which is not there is empty."""
        path = self.table(desc)
        return read_json(sibling(path, ".json")) if path.exists() else {}

    def statmap(self, space: str, key: MapKey, contrast: str | None, stat: str) -> Path:
        """Name one statistic of one map. Those that only describe it have no `contrast`."""
        entities = {"space": space, **dict(zip(("model", "param", "desc"), key, strict=True))}
        name = join_entities({**entities, "contrast": contrast, "stat": stat})
        return self.path / f"group_{name}_statmap.nii.gz"

    def figure(self, desc: str, **entities: str | None) -> Path:
        """Name the SVG copy of a figure of the report."""
        return self.path / "figures" / f"group_{join_entities({**entities, 'desc': desc})}.svg"

    def remove_figures(self) -> None:
        """Delete those of an earlier report."""
        for path in self.path.glob("figures/group_*desc-*.svg"):
            path.unlink()

    def write_table(
        self,
        desc: str,
        table: pd.DataFrame,
        description: str,
        columns: Mapping[str, str],
        notices: Sequence[Notice] = (),
        **keys: Any,
    ) -> None:
        """Write a table with its sidecar.

        Parameters
        ----------
        desc, table
            Its name and its content.
        description, columns, **keys
            What the sidecar says: of the whole, of each column, and besides.
        notices
            What was logged while the table was made. The report shows them.
        """
        for key, level in (("Warnings", "warning"), ("Notices", "info")):
            keys[key] = [*dict.fromkeys(n.text for n in notices if n.level == level)]
        path = self.table(desc)
        _write_sidecar(path, {"Description": description, **describe_columns(columns), **keys})
        atomic.write_tsv(path, table)

    def write_image(self, path: Path, image: Array, grid: Grid, keys: Mapping[str, Any]) -> None:
        """Write an image (x, y, z) under a name from `statmap`, with `keys` in its sidecar."""
        _write_sidecar(path, keys)
        atomic.write_image(path, image, grid)

    def remove_analyses(self) -> None:
        """Delete an earlier run's comparison and maps, and what a killed one left."""
        paths = [self.table("comparison"), self.table("voxels")]
        for stat in _STATISTICS:
            paths += self.path.glob(f"group_space-*_model-*_stat-{stat}_statmap.nii.gz")
        if earlier := [path for path in paths if path.exists()]:
            logger.info("Removing the tests and maps of an earlier group run.")
        for path in earlier:
            path.unlink()
            sibling(path, ".json").unlink(missing_ok=True)
        for scratch in self.path.glob(".partial-*/"):
            shutil.rmtree(scratch, ignore_errors=True)


def _write_sidecar(path: Path, keys: Mapping[str, Any]) -> None:
    versions = {"PipelineVersion": __version__, "FormatVersion": FORMAT_VERSION}
    atomic.write_json(sibling(path, ".json"), {**keys, **versions})
