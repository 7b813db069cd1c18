"""The part of the group report that says what differs, from the tests in ``group/``."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from mcshore_bids.arrays import Array
from mcshore_bids.io.atlases.spaces import SPACES
from mcshore_bids.io.derivatives.columns import ALPHA, COMPARISON_COLUMNS, CONFOUNDS, VOXEL_COLUMNS
from mcshore_bids.io.derivatives.group import GroupFolder
from mcshore_bids.io.formats.text import MISSING
from mcshore_bids.model.methods import methods_by_label
from mcshore_bids.reports import boxes, effects
from mcshore_bids.reports.figure_files import saved
from mcshore_bids.reports.mosaic import Tile, draw_mosaic, map_tiles
from mcshore_bids.reports.outputs import read_stored, read_tsv
from mcshore_bids.reports.page import Section, Table, number
from mcshore_bids.reports.slices import Slicer
from mcshore_bids.reports.style import coordinates, map_title, scaled_units

_TEXT = ("space", "model", "compartment", "metric", "atlas", "roi", "contrast", "family")
_ASSUMING = [label for label, method in methods_by_label().items() if method.assumptions]
_MAPS_SHOWN, _FURTHER_REGIONS, _ROWS_SHOWN, _COURSES_SHOWN = 4, 12, 40, 8


class Findings:
    """The tests that the group level last wrote. There may be none.

    Parameters
    ----------
    folder
        The group's files.

    Attributes
    ----------
    sidecars
        Of the tables that are there.
    group_by
        The column that was tested, if any was.
    """

    def __init__(self, folder: GroupFolder) -> None:
        self._folder = folder
        self.sidecars: list[dict[str, Any]] = []
        self._regions = _once_each(self._read("comparison", COMPARISON_COLUMNS).dropna(subset="p"))
        self._voxels = self._read("voxels", VOXEL_COLUMNS)
        self._model = folder.sidecar("comparison")
        self._contrasts: dict[str, str] = self._model.get("Contrasts", {})
        self.group_by: str | None = self._model.get("GroupBy")

    def verdicts(self) -> Iterator[dict[str, str]]:
        """Yield the result of each contrast, as a few named sentences."""
        covariates = ", ".join(self._model.get("Covariates", ()))
        adjusted = f", adjusted for {covariates}" if covariates else ""
        for label, title in self._contrasts.items():
            facts = {"Tested": f"{title}, in {len(self._model['Subjects'])} subjects{adjusted}."}
            for primary, rows in reversed([*_of(self._regions, label).groupby("primary")]):
                found = rows[rows["q"] < ALPHA]
                text = f"{len(found)} of {len(rows)} tests have q < {ALPHA}."
                # A primary result is given whether or not it is significant.
                for row in (rows.head(_MAPS_SHOWN) if primary else _largest(found)).itertuples():
                    text += f" {row.map} in {row.roi}: {_estimate(row)}, q = {_p(row.q)}."
                others = "Exploratory" if self._model.get("Primary") else "Regions"
                facts["Primary" if primary else others] = text
            for space, rows in _of(self._voxels, label).groupby("space"):
                found = rows[rows["n_significant"] > 0]
                text = f"{len(found)} of {len(rows)} maps in {space} reach p < {ALPHA}."
                for row in _leading(found).head(1).itertuples():
                    text += (
                        f" {row.map}: {row.n_significant:,.0f} voxels, peak at {_position(row)}."
                    )
                facts["Voxels"] = f"{facts.get('Voxels', '')} {text}".lstrip()
            yield facts

    def section(
        self, titles: Mapping[str, str], colours: dict[str, str], regions: pd.DataFrame
    ) -> Section:
        """Draw the findings. The section has no panel if nothing was tested or mapped.

        Parameters
        ----------
        titles
            Of the models, by their ``model-`` entity.
        colours
            Of the groups.
        regions
            The region table, with each scan's ``source``, and its key of `colours` in ``level``.
        """
        section = Section("What differs" if self._contrasts else "Group maps", "group.html")
        if self._model.get("Within") and len(self._regions):
            caption = (
                "A thin line joins one subject's medians"
                + ", and a thick one the means of those scanned" * bool(self._model["VisitOrder"])
                + ". Shown are the primary hypotheses, or else free water, where p is smallest."
            )
            draw = saved(self._visits, self._folder.figure("visits"))
            section.add_figure("Each subject's visits", caption, draw, regions, colours)
        for label, title in self._contrasts.items():
            self._add_regions(section, label, title, titles)
            self._add_voxels(section, label, title, titles)
        if self._contrasts:
            subjects = pd.DataFrame.from_dict(self._model["Subjects"], orient="index")
            draw = saved(effects.draw_confounds, self._folder.figure("confounds"))
            caption = self._confounds_caption()
            section.add_figure("Motion and noise", caption, draw, subjects, self.group_by, colours)
        for space, rows in self._voxels.groupby("space"):
            caption = "A map that is blurred, or a count that falls, shows where scans disagree."
            draw = saved(self._means, self._folder.figure("mean", space=space))
            section.add_figure(f"All subjects in {space}", caption, draw, space, rows)
        return section

    def _add_regions(
        self, section: Section, label: str, title: str, titles: Mapping[str, str]
    ) -> None:
        if (rows := _of(self._regions, label)).empty:
            return
        caption = (
            "Estimates with 95% intervals, from each scan's median in the region. Red marks "
            f"q < {ALPHA}, by false discovery rate. Shown are free water and the maps with the "
            "smallest p."
        )
        primary, others = rows[rows["primary"]], rows[~rows["primary"]].head(_ROWS_SHOWN)
        if len(primary):
            section.add_table(f"Primary hypotheses: {title}", "", _region_table, primary, titles)
            caption += " Diamonds are the primary hypotheses, and circles are exploratory."
        draw = saved(_forest, self._folder.figure("regions", contrast=label))
        section.add_figure(f"Regions: {title}", caption, draw, rows)
        name = f"The {'exploratory' if len(primary) else 'regional'} tests with the smallest p"
        section.add_table(name, "", _region_table, others, titles)

    def _add_voxels(
        self, section: Section, label: str, title: str, titles: Mapping[str, str]
    ) -> None:
        for space, rows in _of(self._voxels, label).dropna(subset="t").groupby("space"):
            enhanced = " with TFCE" * self._folder.sidecar("voxels").get("TFCE", False)
            caption = (
                f"The effect in {space}, where it is strongest, fading as |t| falls. Yellow "
                f"outlines p < {ALPHA}{enhanced}, corrected for family-wise error within each map "
                "but not across maps. Shown are free water and the maps with most such voxels."
            )
            draw = saved(self._effects, self._folder.figure("voxels", space=space, contrast=label))
            section.add_figure(f"Voxels: {title}", caption, draw, space, rows)
            section.add_table("The peak of each map", "", _peak_table, rows, titles)

    def _visits(self, regions: pd.DataFrame, colours: dict[str, str]) -> Figure:
        keys = ["model", "compartment", "metric", "atlas", "roi"]
        tests = _leading(self._regions.sort_values("p").drop_duplicates(keys))
        shown = tests["primary"] if tests["primary"].any() else tests["map"] == tests["map"].iloc[0]
        tests = tests[shown].head(_COURSES_SHOWN)
        panels = tests[keys].assign(panel=tests["roi"].map(boxes.shortened) + "\n" + tests["map"])
        rows = panels.merge(regions, on=keys).astype({"level": str})
        rows = rows.assign(visit=rows["source"].map(self._model["Visits"])).dropna(subset="visit")
        return effects.draw_visits(rows, self._model["Within"], self._model["VisitOrder"], colours)

    def _read(self, desc: str, columns: Mapping[str, str]) -> pd.DataFrame:
        """Read a table, with a column ``map`` that tells each map from the others."""
        if not (path := self._folder.table(desc)).exists():
            return pd.DataFrame(columns=[*columns, "map", "primary"])
        self.sidecars.append(self._folder.sidecar(desc))
        table = read_tsv(path, numeric=tuple(name for name in columns if name not in _TEXT))
        names = pd.Series([*map(_title, table.itertuples())], dtype=str)
        ambiguous = table.groupby(names)["model"].transform("nunique") > 1
        # Release 0.2 had no primary hypotheses, and no such column.
        table["primary"] = table.get("family") == "primary"
        return table.assign(map=names.mask(ambiguous, names + ", " + table["model"]))

    def _confounds_caption(self) -> str:
        text = "Both bias the maps, so the subjects should be alike in them. A line is a mean."
        tests = [test for test in self._model["Confounds"] if test["p"] is not None]
        for measure, name in CONFOUNDS.items():
            if found := [_p(test["p"]) for test in tests if test["measure"] == measure]:
                text += f" {name}: p = {', '.join(found)}."
        return text + " Each p belongs to one contrast, in order." * (len(self._contrasts) > 1)

    def _image(self, row: Any, stat: str, contrast: str | None = None) -> Array:
        return read_stored(self._folder.statmap(row.space, _key(row), contrast, stat))

    def _effects(self, space: str, rows: pd.DataFrame) -> Figure:
        rows = _leading(rows.sort_values("n_significant", ascending=False))
        rows = rows[(rows["n_significant"] > 0) | (np.arange(len(rows)) == 0)].head(_MAPS_SHOWN)
        maps = [
            effects.EffectMap(
                row.map,
                row.metric,
                *(self._image(row, stat, row.contrast) for stat in ("effect", "t", "logp")),
            )
            for row in rows.itertuples()
        ]
        return effects.draw_effects(SPACES[space].anatomy(), SPACES[space].grid.affine, maps)

    def _means(self, space: str, rows: pd.DataFrame) -> Figure:
        row = next(_leading(rows.sort_values("metric", key=lambda m: m != "fa")).itertuples())
        count = self._image(row, "n")
        slicer = Slicer(count > 0, SPACES[space].grid.affine)
        tiles = map_tiles(row.metric, {f"{row.map}: mean": self._image(row, "mean")}, slicer.core)
        return draw_mosaic(slicer, [*tiles, Tile("Subjects", count, (0, count.max()), "magma")])


def _of(table: pd.DataFrame, contrast: str) -> pd.DataFrame:
    return table[table["contrast"] == contrast].sort_values("p", kind="stable")


def _once_each(tests: pd.DataFrame) -> pd.DataFrame:
    """Keep the shortest name of a region that has several."""
    tests = tests.iloc[np.argsort([len(name) for name in tests["roi"]], kind="stable")]
    return tests.drop_duplicates(["map", "contrast", "n", "estimate", "p"]).sort_index()


def _key(row: Any) -> tuple[str, str, str | None]:
    return row.model, row.metric, None if row.compartment == MISSING else row.compartment


def _title(row: Any) -> str:
    """Name a row's map, and mark one that rests on an assumed free-water fraction."""
    model, metric, compartment = _key(row)
    assumed = model in _ASSUMING and (metric == "fwf" or compartment == "iew")
    return map_title(metric, compartment) + " (assumed)" * assumed


def _leading(rows: pd.DataFrame) -> pd.DataFrame:
    """Put the primary hypotheses first, then free water, and what is measured before the rest."""
    keys = [rows["model"].isin(_ASSUMING), rows["metric"] != "fwf", ~rows["primary"].astype(bool)]
    return rows.iloc[np.lexsort(keys)]


def _largest(rows: pd.DataFrame) -> pd.DataFrame:
    """Keep the largest effect in the leading map. A tiny effect may have the smallest p."""
    rows = rows[rows["map"].isin(_leading(rows)["map"].head(1))]
    return rows.sort_values("estimate", key=abs).tail(1)


def _forest(rows: pd.DataFrame) -> Figure:
    """Draw the usual regions of the leading maps, and any other that differs in them."""
    order = _leading(rows).drop_duplicates("map")["map"].head(_MAPS_SHOWN)
    rows = pd.concat(rows[rows["map"] == name] for name in order)
    rows, further = rows.reset_index(drop=True), set()
    for wanted in (rows["primary"], rows["q"] < ALPHA, ~rows["atlas"].isin(boxes.BUILT_IN_ATLASES)):
        regions = rows[wanted].sort_values("p")[["atlas", "roi"]].drop_duplicates()
        further.update(regions.head(_FURTHER_REGIONS).itertuples(index=False, name=None))
    return effects.draw_forest(boxes.in_regions(rows, further))


def _region_table(rows: pd.DataFrame, titles: Mapping[str, str]) -> Table:
    header = ["Region", "Map", "Method", "n", "Estimate (95% interval)", "Effect size", "p", "q"]
    cells = [
        [
            *(row.roi, _title(row), titles[row.model], str(row.n)),
            *(_estimate(row), f"{row.effect_size:.2f}", _p(row.p), _p(row.q)),
        ]
        for row in rows.itertuples()
    ]
    return Table(header, cells, folded=len(rows) > _FURTHER_REGIONS or not rows["primary"].any())


def _peak_table(rows: pd.DataFrame, titles: Mapping[str, str]) -> Table:
    header = ["Map", "Method", "n", "Voxels tested", "Significant", "Peak", "Effect", "t", "p"]
    cells = [
        [
            *(_title(row), titles[row.model], str(row.n)),
            *(f"{row.n_tested:,.0f}", f"{row.n_significant:,.0f}", _position(row)),
            *(number(row.effect), number(row.t), _p(row.p)),
        ]
        for row in rows.itertuples()
    ]
    return Table(header, cells, folded=True)


def _estimate(row: Any) -> str:
    """Spell an estimate with its interval and units: +0.05 (0.04 to 0.06) × 10⁻³ mm²/s."""
    values = row.estimate, row.ci_low, row.ci_high
    scale, units = scaled_units(row.metric, max(map(abs, values)))
    estimate, low, high = (number(value / scale).replace("-", "−") for value in values)
    text = f"{'+' * (row.estimate > 0)}{estimate} ({low} to {high})"
    return f"{text}{' ×' * (scale != 1)} {units.strip(' ()')}".rstrip()


def _position(row: Any) -> str:
    return coordinates((row.x, row.y, row.z))


def _p(value: float) -> str:
    # A line may break at a hyphen, but not at a minus sign.
    return number(value, 2).replace("-", "−")
