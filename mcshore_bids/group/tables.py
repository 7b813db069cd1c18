"""Collecting the participants' tables into those of the group. Only records are trusted."""

import json
import logging
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mcshore_bids.checks.fit import LIMITS
from mcshore_bids.errors import InputError
from mcshore_bids.group.protocols import Protocol, read_protocol
from mcshore_bids.imaging.statistics import unusually_high
from mcshore_bids.io.bids.participants import KEY
from mcshore_bids.io.derivatives.columns import (
    FIT_COLUMNS,
    QC_COLUMNS,
    ROI_COLUMNS,
    VERDICT_COLUMNS,
)
from mcshore_bids.io.derivatives.record import Record
from mcshore_bids.io.formats.text import MISSING, check_file, read_json
from mcshore_bids.settings import RESULT_KEYS, Settings

logger = logging.getLogger(__name__)

#: The column that names a scan by the start of its file names.
SOURCE = "source"
_NAMES_SHOWN = 10
ENTITY_COLUMNS = {
    "ses": "session",
    "acq": "acquisition",
    "rec": "reconstruction",
    "dir": "direction",
    "inv": "inversion",
}
_TEXT_COLUMNS = (
    "model",
    "compartment",
    "metric",
    "atlas",
    "roi",
    "units",
    "verdict",
    "verdict_reasons",
)
#: Found from each scan and not set, but indices do not compare where they differ.
_FITTED_SETTINGS = ("RadialOrder", "DiffusionTime")
#: These may differ: each scan has its own bad volumes, and a copy of a map does not change it.
_FREE_SETTINGS = ("exclude_volumes", "output_spaces")
#: For each measure: the sign that makes worse higher, the smallest SD that the group is taken to
#: have (chosen, not fitted), and the value beyond which a scan is an outlier in any group.
_OUTLIER_RULES = {
    "mean_fd": (1, 0.1, LIMITS["mean_fd"]),
    "relative_residual": (1, 0.002, LIMITS["relative_residual"]),
    "registration_score": (-1, 0.02, np.inf),
    "flagged_fraction": (1, 0.01, LIMITS["flagged_fraction"]),
}


@dataclass(frozen=True)
class SeriesResults:
    """What the group level takes from one finished source.

    Attributes
    ----------
    record
        Lists the files of the source.
    regions
        Its region table, or None if no atlas was applied.
    quality
        One row for each model.
    settings
        Whatever must agree between scans for their numbers to compare.
    protocol
        How it was acquired, which must agree too.
    """

    record: Record
    regions: pd.DataFrame | None
    quality: pd.DataFrame
    settings: dict[str, Any]
    protocol: Protocol = field(default_factory=dict)

    @classmethod
    def read(cls, record: Record) -> "SeriesResults":
        """Read the tables and sidecars that a complete record lists. No image is read."""
        regions, fit = (record.find("stats", ".tsv", desc=desc) for desc in ("rois", "qc"))
        if fit is None:
            raise InputError(record.path, "it lists no table of the fit's quality")
        atlases = {
            path.name.rpartition("seg-")[2].removesuffix("_dseg.json"): read_json(path)
            for path in record.paths
            if path.name.endswith("_dseg.json")
        }
        transforms = [read_json(p) for p in record.paths if p.name.endswith("_xfm.json")]
        # A subject's own labels come through no template, and it need not have any.
        atlases = {name: sidecar for name, sidecar in atlases.items() if "Template" in sidecar}
        registrations = [s for s in (*atlases.values(), *transforms) if "RegistrationScore" in s]
        quality = _read(fit, FIT_COLUMNS, optional=VERDICT_COLUMNS).assign(
            **_motion(record),
            registration_score=min(
                (sidecar["RegistrationScore"] for sidecar in registrations), default=np.nan
            ),
            poorly_registered=any(sidecar["RegistrationPoor"] for sidecar in registrations),
        )
        # A release does not record the options that came after it, and ran as their defaults do.
        settings = {"version": record.version, **Settings().to_dict(RESULT_KEYS)}
        settings |= record.settings | _fitted_settings(record)
        settings = {name: value for name, value in settings.items() if name not in _FREE_SETTINGS}
        settings |= {f"template of the {name} atlas": s["Template"] for name, s in atlases.items()}
        statistics = _read(regions, ROI_COLUMNS) if regions else None
        return cls(record, statistics, quality, settings, read_protocol(record))


def identify(entities: Mapping[str, str]) -> dict[str, str]:
    """Return the columns that tell a scan from the others.

    Examples
    --------
    >>> identify({"sub": "01", "ses": "a"})
    {'participant_id': 'sub-01', 'session': 'a'}
    """
    others = {ENTITY_COLUMNS.get(k, k): v for k, v in entities.items() if k != "sub"}
    return {KEY: f"sub-{entities['sub']}", **others}


def region_table(scans: Sequence[SeriesResults]) -> pd.DataFrame:
    """Stack the scans' `ROI_COLUMNS` behind their entities, indexed by ``source``."""
    parts = [
        scan.regions.assign(**identify(scan.record.entities), source=scan.record.stem)
        for scan in scans
        if scan.regions is not None
    ]
    return _stacked(parts, [*ROI_COLUMNS, SOURCE]).astype({SOURCE: str}).set_index(SOURCE)


def quality_table(
    scans: Sequence[SeriesResults], missing: Sequence[dict[str, str]]
) -> pd.DataFrame:
    """Return the entities and `QC_COLUMNS` of each scan and model, with the outliers marked.

    `missing` gives the columns of `identify`, and ``source``, of what has no outputs.
    """
    table = pd.concat(
        [s.quality.assign(**identify(s.record.entities), source=s.record.stem) for s in scans],
        ignore_index=True,
    )
    marks = pd.concat(_outliers(rows) for _, rows in table.groupby("model")).sort_index()
    table = table.drop(columns="poorly_registered").assign(
        status="complete",
        outlier=np.where(marks.any(axis=1), "true", "false"),
        outlier_metrics=[",".join(marks.columns[row]) or MISSING for row in marks.to_numpy()],
    )
    absent = [pd.DataFrame(missing).assign(status="missing")] if missing else []
    return _stacked([table, *absent], QC_COLUMNS).astype({"n_voxels": "Int64"})


def join_participants(
    table: pd.DataFrame, participants: pd.DataFrame
) -> tuple[pd.DataFrame, dict[str, str]]:
    """Add the study's own columns, which are indexed by subject or by scan, to every row.

    Also return the name that each one got: one whose name is taken gains ``participant_``.
    """
    names: dict[str, str] = {}
    for column in participants:
        name = column
        while name in table or name in names.values() or (name != column and name in participants):
            name = f"participant_{name}"
        names[column] = name
        if name != column:
            logger.info("Column %r is %r in the group table.", column, name)
    key = None if participants.index.name == SOURCE else KEY
    return table.join(participants.rename(columns=names), on=key), names


def differing_settings(scans: Sequence[SeriesResults]) -> dict[str, dict[str, list[str]]]:
    """For each setting that varies between scans, return the scans that have each value."""
    differing = {}
    for name in dict.fromkeys(name for scan in scans for name in scan.settings):
        users = defaultdict(list)
        for scan in scans:
            value = scan.settings.get(name)
            text = "not set" if value in (None, []) else json.dumps(value, ensure_ascii=False)
            users[text].append(scan.record.stem)
        if len(users) > 1:
            differing[name] = dict(users)
    return differing


def scan_confounds(quality: pd.DataFrame) -> pd.DataFrame:
    """Return the `CONFOUNDS` of each finished scan in a `quality_table`, by ``source``.

    Residuals depend on the model, so all are those of the one that most scans have.
    """
    done = quality[quality["status"] == "complete"].set_index(SOURCE)
    rows = done[done["model"] == done["model"].value_counts(sort=False).idxmax()]
    return done.loc[~done.index.duplicated(), ["mean_fd"]].join(rows["relative_residual"])


def abridged(names: Collection[str]) -> str:
    """Join the first ten names for a message, and count the rest."""
    more = len(names) - _NAMES_SHOWN
    return ", ".join([*names][:_NAMES_SHOWN]) + (f" and {more} more" if more > 0 else "")


def _read(path: Path, columns: Collection[str], optional: Collection[str] = ()) -> pd.DataFrame:
    """Read columns of one of the project's own tables. A region named 007 or NA stays text."""
    check_file(path)
    types = {name: str if name in _TEXT_COLUMNS else float for name in (*columns, *optional)}
    try:
        table = pd.read_csv(path, sep="\t", dtype=types, na_values=MISSING, keep_default_na=False)
    except ValueError as error:
        raise InputError(path, f"it is damaged ({error})") from error
    if absent := [name for name in columns if name not in table]:
        raise InputError(path, f"it is damaged (it has no column {absent[0]})")
    return table[[name for name in table if name in types]]


def _motion(record: Record) -> dict[str, float]:
    path, column = record.find("timeseries", ".tsv", desc="confounds"), "framewise_displacement"
    steps = _read(path, [column])[column] if path else pd.Series(dtype=float)
    return {"mean_fd": steps.mean(), "max_fd": steps.max()}


def _fitted_settings(record: Record) -> dict[str, Any]:
    paths = (record.find("dwimap", ".json", model=model, param="rmse") for model in record.models)
    sidecars = [read_json(path) for path in paths if path]
    found = {key: {s[key] for s in sidecars if s.get(key)} for key in _FITTED_SETTINGS}
    # The free-water fraction is of the signal at this echo.
    found["shortest echo time"] = {
        round(time, 3) for s in sidecars for time in s.get("EchoTimesFitted") or ()
    }
    return {key: float(f"{min(values):.4g}") for key, values in found.items() if values}


def _outliers(rows: pd.DataFrame) -> pd.DataFrame:
    marks = pd.DataFrame(index=rows.index)
    for name, (sign, min_sd, limit) in _OUTLIER_RULES.items():
        values = sign * rows[name].to_numpy(float)
        marks[name] = unusually_high(values, least_spread=min_sd) | (values > limit)
    marks["registration_score"] |= rows["poorly_registered"]
    return marks


def _stacked(parts: list[pd.DataFrame], columns: Collection[str]) -> pd.DataFrame:
    """Stack tables, with the participant and the entities before `columns`."""
    table = pd.concat(parts, ignore_index=True) if parts else pd.DataFrame({KEY: []}, dtype=str)
    return table.reindex(columns=[*(name for name in table if name not in columns), *columns])
