"""The report of a study, drawn from the group tables."""

from pathlib import Path
from urllib.parse import quote

import numpy as np
import pandas as pd

from mcshore_bids.errors import InputError
from mcshore_bids.io.bids.participants import find_column
from mcshore_bids.io.derivatives.group import GroupFolder
from mcshore_bids.io.derivatives.record import Record
from mcshore_bids.io.formats.text import MISSING
from mcshore_bids.model.methods import methods_by_label
from mcshore_bids.reports import boxes
from mcshore_bids.reports.figure_files import saved
from mcshore_bids.reports.findings import Findings
from mcshore_bids.reports.methods import describe_methods
from mcshore_bids.reports.outputs import read_sidecar, read_tsv
from mcshore_bids.reports.page import Cell, Section, Table, number, readable_records, write_page
from mcshore_bids.reports.style import MUTED, PALETTE, map_title, scaled_units

_PAGE = "group.html"
_TITLES = {label: method.title for label, method in methods_by_label().items()}
_TITLES["tensor"] = "Diffusion tensor"
#: The columns of the QC table that the page shows, each with its heading and format.
_QC_COLUMNS = {
    "snr_b0": ("SNR, b\N{NO-BREAK SPACE}=\N{NO-BREAK SPACE}0", ".0f"),
    "snr_highest_shell": ("SNR, top shell", ".1f"),
    "mean_fd": ("Mean FD (mm)", ".2f"),
    "excluded_slices": ("Excluded slices", ".1%"),
    "relative_residual": ("Residual", ".1%"),
    "registration_score": ("Registration", ".2f"),
    "flagged_fraction": ("Flagged", ".1%"),
    "brain_coverage": ("Coverage", ".0%"),
}
_MAX_LEVELS, _BINS = 7, 3


def write_group_report(output_dir: Path, *, group_by: str | None = None) -> Path:
    """Write ``group.html`` and its figures from the files in ``group/``, and return the page.

    `group_by` is the column that colours the subjects; by default, the one that was tested.
    """
    folder = GroupFolder(output_dir)
    qc_file, regions_file = folder.table("qc"), folder.table("rois")
    # The group tables of releases 0.1 and 0.2 have no verdicts.
    qc = read_tsv(qc_file, numeric=tuple(_QC_COLUMNS))
    qc = qc.assign(**{name: qc.get(name, MISSING) for name in ("verdict", "verdict_reasons")})
    columns = read_sidecar(regions_file)["ParticipantColumns"]
    regions = read_tsv(regions_file, numeric=boxes.STATISTICS)
    findings = Findings(folder)
    choices = dict.fromkeys([*columns, *regions])
    if group_by and not find_column(group_by, choices):
        cause = f"there is no column {group_by!r} for --group-by"
        raise InputError(regions_file, cause, "Check the name, or run without --reports-only.")
    group_by = find_column(group_by or findings.group_by or "", choices)
    regions = _with_levels(regions, qc, columns.get(group_by, group_by))
    rows, colours = _series_rows(regions)
    folder.remove_figures()
    sources = set(qc["source"])
    records = [record for record in readable_records(output_dir)[0] if record.stem in sources]

    quality = Section("Quality control", _PAGE)
    caption = (
        "Red marks an outlier or the reason for a verdict, but no scan is left out. FD is "
        "framewise displacement, the residual is relative to the signal, and the registration "
        "score is 1 at best. The links work while the participant reports lie beside this file."
    )
    quality.add_table("Each series", caption, _qc_table, qc, records, output_dir)
    models = {name: rows[rows["model"] == name] for name in _TITLES if name in set(rows["model"])}
    sidecars = [read_sidecar(qc_file), *findings.sidecars]
    warnings = [text for sidecar in sidecars for text in sidecar["Warnings"]]
    fitted = [method for label, method in methods_by_label().items() if label in set(qc["model"])]
    warnings += [f"{method.title}: {method.assumptions}" for method in fitted if method.assumptions]
    if not models:
        warnings.append("No subject has regional statistics, so there are no indices to compare.")
    return write_page(
        output_dir / _PAGE,
        "group.html",
        title="Group report",
        facts=_facts(qc),
        warnings=warnings,
        notices=[text for sidecar in sidecars for text in sidecar.get("Notices", ())],
        findings=findings.section(_TITLES, colours, regions),
        verdicts=findings.verdicts(),
        quality=quality,
        group_by=group_by,
        colours=colours,
        counts=[mine.groupby("level")["participant_id"].nunique() for mine in models.values()],
        models=[_model_section(folder, *model, colours, group_by) for model in models.items()],
        methods=describe_methods(records, folder),
    )


def _facts(qc: pd.DataFrame) -> dict[str, str]:
    done = qc[qc["status"] == "complete"]
    missing = qc.loc[qc["status"] != "complete", "participant_id"].unique()
    outliers = done.loc[done["outlier"].str.lower() == "true", "source"].unique()
    return {
        "Subjects": f"{done['participant_id'].nunique()}, with {done['source'].nunique()} series",
        "Methods": ", ".join(_TITLES.get(model, model) for model in done["model"].unique()),
        "Verdicts": _verdicts(done.drop_duplicates("source")),
        "Outliers": ", ".join(outliers) or "none",
        "Missing": ", ".join(missing) or "none",
    }


def _verdicts(scans: pd.DataFrame) -> str:
    """Count the scans of each verdict, and name those that need attention."""
    sources = dict(list(scans.groupby("verdict")["source"]))
    parts = [f"keep {len(sources['keep'])}"] if "keep" in sources else []
    for verdict, words in (("look", "look at"), ("reject", "reject")):
        if verdict in sources:
            parts.append(f"{words} {', '.join(sources[verdict])}")
    if MISSING in sources:
        parts.append(f"none for {len(sources[MISSING])} from an earlier release")
    return "; ".join(parts)


def _qc_table(qc: pd.DataFrame, records: list[Record], output_dir: Path) -> Table:
    warned = {r.stem: sum(notice.level == "warning" for notice in r.notices) for r in records}
    known = qc.dropna(axis="columns", how="all")
    measures = {name: spec for name, spec in _QC_COLUMNS.items() if name in known}
    rows = []
    for row in qc.to_dict("records"):
        page = f"{row['participant_id']}.html"
        name = row["participant_id"] if row["source"] == MISSING else row["source"]
        verdict = row["verdict"] if row["status"] == "complete" else "missing"
        marked = f"{row['outlier_metrics']},{row['verdict_reasons']}".split(",")
        cells = {
            "Series": Cell(name, link=quote(page) if (output_dir / page).is_file() else ""),
            "Method": Cell(_TITLES.get(row["model"], MISSING)),
            "Verdict": Cell(verdict, "alert" * (verdict in {"reject", "missing"})),
        }
        for key, (heading, spec) in measures.items():
            text = MISSING if pd.isna(row[key]) else format(row[key], spec)
            cells[heading] = Cell(text, "alert" * (key in marked))
        cells["Warnings"] = Cell(str(warned.get(name, MISSING)), "alert" * ("warnings" in marked))
        rows.append(cells)
    header = [*rows[0]]
    if len({*qc["model"]} - {MISSING}) < 2:
        header.remove("Method")
    return Table(header, [[cells[heading] for heading in header] for cells in rows])


def _with_levels(table: pd.DataFrame, qc: pd.DataFrame, column: str | None) -> pd.DataFrame:
    """Keep what is drawn of the region table, with each scan's ``source`` and ``level``."""
    entities = [*table.columns[: table.columns.get_loc("model")]]
    cells = table[column].astype(str) if column in table else pd.Series("all", table.index)
    table = table.loc[:, :"units"].assign(level=cells, series=table["participant_id"])
    for entity in entities[1:]:
        table["series"] += (f", {entity} " + table[entity]).where(table[entity] != MISSING, "")
    levels = _few_levels(table.groupby("series")["level"].first())
    table["level"] = levels.reindex(table["series"]).array
    sources = qc[qc["status"] == "complete"].drop_duplicates(entities)
    return table.merge(sources[[*entities, "source"]], "left", entities)


def _series_rows(table: pd.DataFrame) -> tuple[pd.DataFrame, dict[str, str]]:
    """Return the rows to draw, with each series' ``rank`` in its level, and the levels' colours."""
    used = table["level"].cat.remove_unused_categories().cat.categories
    rows = boxes.headline_rows(table).astype({"level": str})
    series = rows.groupby("level")["series"]
    rows["rank"] = (series.rank("dense") - 0.5) / series.transform("nunique")
    return rows, {
        level: MUTED if level == MISSING else colour
        for level, colour in zip(used, PALETTE, strict=False)
    }


def _few_levels(values: pd.Series) -> pd.Series:
    """Order the series' levels. Many numbers become thirds; rare words become ``other``."""
    known = values[values != MISSING]
    numbers = pd.to_numeric(known, errors="coerce")
    numeric = numbers.notna().all()
    if known.nunique() > _MAX_LEVELS and numeric:
        ranges = numbers.groupby(pd.qcut(numbers, _BINS, duplicates="drop"), observed=True)
        known = ranges.transform(lambda part: f"{part.min():g} to {part.max():g}")
    elif known.nunique() > _MAX_LEVELS:
        known = known.where(known.isin(known.value_counts().index[: _MAX_LEVELS - 1]), "other")
    order = known[(numbers if numeric else known).sort_values().index].unique()
    return known.reindex(values.index, fill_value=MISSING).astype(
        pd.CategoricalDtype([*order, MISSING])
    )


def _model_section(
    folder: GroupFolder,
    model: str,
    rows: pd.DataFrame,
    colours: dict[str, str],
    group_by: str | None,
) -> Section:
    section = Section(_TITLES[model], _PAGE)
    caption = (
        "A dot is the median of one series in a region, and a line the median of the dots. The "
        "tables below name each one, for every map. "
    ) + boxes.REGION_NAMES * ("JHU" in set(rows["atlas"]))
    draw = saved(boxes.draw_group, folder.figure("subjects", model=model))
    # With both compartments there would be nearly thirty panels.
    drawn = rows[rows["compartment"] != "total"] if "iew" in set(rows["compartment"]) else rows
    section.add_figure("By region and subject", caption, draw, drawn, colours)
    for metric, compartment, mine in boxes.by_map(rows):
        scale, units = scaled_units(metric, rows.loc[rows["metric"] == metric, "median"].max())
        title = map_title(metric, compartment) + units
        section.add_table(title, "", _medians_table, mine, scale, group_by)
    return section


def _medians_table(rows: pd.DataFrame, scale: float, group_by: str | None) -> Table:
    names = ["series", "level"] if group_by else ["series"]
    medians = rows.pivot(index=names, columns="region", values="median").sort_index(axis=1) / scale
    header = ["Series", *([group_by] if group_by else []), *medians.columns]
    cells = np.hstack([medians.index.to_frame(), medians.map(number)])
    return Table(header, cells.tolist(), folded=True)
