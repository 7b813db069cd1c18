"""The facts and tables of a participant report, as text."""

from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
import pandas as pd

from mcshore_bids.io.derivatives.record import Record
from mcshore_bids.model.flags import DESCRIPTIONS
from mcshore_bids.reports.outputs import Outputs, read_sidecar, read_stored, read_tsv
from mcshore_bids.reports.page import Cell, Table, number

Facts = dict[str, str]

_MAX_LISTED = 6
#: The sidecar keys of a fit that a reader should see, each with its name and units.
_FINDINGS = {
    "RadialOrder": ("Radial order", ""),
    "InversionEfficiency": ("Inversion efficiency", ""),
    "FreeWaterT1": ("T1 of free water", " s"),
    "NoiseSigma": ("Noise level σ", " a.u."),
    "NoiseCoils": ("Coils in the noise model", ""),
    "SlicesSetAside": ("Slices excluded", ""),
    "SpectrumLambda": ("λ of the spectrum", ""),
    "Lambda": ("λ", ""),
    "Lambda1": ("λ₁", ""),
    "Lambda2": ("λ₂", ""),
    "SeriesGains": ("Gains of the joined series", ""),
}


def series_facts(outputs: Outputs) -> Facts:
    """Say what was found in a series and what was done with it, as far as the run got.

    Parameters
    ----------
    outputs : Outputs

    Returns
    -------
    dict of str
        Each fact under its heading, in the order of the page.
    """
    record = outputs.record
    names = [Path(path).name for path in record.inputs]
    facts = {"Input": f"{len(names)} images, joined" if len(names) > 1 else "".join(names)}
    if outputs.reference and outputs.acquisition:
        sidecar = read_sidecar(outputs.acquisition)
        facts |= _grid_facts(outputs.reference, sidecar["BrainVoxels"])
        facts |= _acquisition_facts(read_tsv(outputs.acquisition), sidecar)
        facts["Preprocessing"] = ", ".join(sidecar["PreprocessingSteps"]) or "none"
        facts["Field map"] = ", ".join(sidecar.get("FieldMapFiles", ()))
    if outputs.confounds:
        motion = read_tsv(outputs.confounds)["framewise_displacement"]
        facts["Motion"] = f"mean FD {motion.mean():.2f} mm, largest {motion.max():.2f} mm"
    facts["Methods"] = ", ".join(record.models.values())
    return {name: text for name, text in facts.items() if text}


def findings_table(outputs: Outputs, model: str) -> Table:
    """Tabulate what a fit estimated for the whole scan, or was told.

    Parameters
    ----------
    outputs : Outputs
    model : str
        The fit's ``model-`` entity.

    Returns
    -------
    Table
    """
    findings = outputs.findings(model)
    cells = {
        name: ", ".join(f"{value:.3g}" for value in np.ravel(findings[key])) + units
        for key, (name, units) in _FINDINGS.items()
        if isinstance(findings.get(key), int | float | list)
    }
    return Table(list(cells), [list(cells.values())], folded=True)


def flags_table(outputs: Outputs, flags_file: Path) -> Table:
    """Count the voxels that carry each flag.

    Parameters
    ----------
    outputs : Outputs
    flags_file : Path
        A fit's ``flags`` map.

    Returns
    -------
    Table
    """
    # Earlier releases stored them in one byte, which is too narrow for the later flags.
    flags = read_stored(flags_file)[outputs.slicer.mask].astype(int)
    counts = {"No flag.": np.count_nonzero(flags == 0)}
    counts |= {text: np.count_nonzero(flags & flag.value) for flag, text in DESCRIPTIONS.items()}
    rows = [[text, f"{n:,}", _percentage(int(n), flags.size)] for text, n in counts.items() if n]
    return Table(["Flag", "Voxels", "Of the brain"], rows, folded=True)


def error_table(outputs: Outputs) -> Table:
    """Tabulate each method's mean squared residual by tissue and by shell, and mark the least.

    Parameters
    ----------
    outputs : Outputs

    Returns
    -------
    Table
        One row a method, in the scan's units squared.
    """
    errors, volumes = {}, {}
    for model, title in outputs.record.models.items():
        rmse, residuals_file = outputs.map(model, "rmse"), outputs.residuals(model)
        if rmse and residuals_file:
            squared, residuals = read_stored(rmse) ** 2, read_tsv(residuals_file)
            shells = (residuals["rmse"] ** 2).groupby(residuals["shell"]).mean()
            errors[title] = {
                name: pd.Series(squared[mask]).mean() for name, mask in outputs.tissues.items()
            } | {f"b = {shell:g}": mse for shell, mse in shells.items() if len(shells) <= 8}
            volumes[title] = len(residuals)
    table = pd.DataFrame.from_dict(errors, orient="index")
    least, rows = table.min(), []
    for title, row in table.iterrows():
        cells = [Cell(number(mse), "best" if mse == least[key] else "") for key, mse in row.items()]
        rows.append([title, f"{volumes[title]:,}", *cells])
    return Table(["Method", "Volumes", *table.columns], rows)


def settings_table(record: Record) -> Table:
    """List the settings that change results."""
    rows = [[key, _spelled(value)] for key, value in record.settings.items()]
    return Table(["Setting", "Value"], rows, folded=True)


def usage_table(record: Record) -> Table:
    """List each stage's time and memory."""
    rows = [
        [stage.name + " (reused)" * stage.cached, f"{stage.seconds:.1f}", f"{stage.peak_mb:,.0f}"]
        for stage in record.stages
    ]
    return Table(["Stage", "Seconds", "Peak memory (MB)"], rows, folded=True)


def _percentage(count: int, total: int) -> str:
    text = f"{count / total:.2%}"
    return text if count == total else {"0.00%": "< 0.01%", "100.00%": "> 99.99%"}.get(text, text)


def _grid_facts(path: Path, brain_voxels: int) -> Facts:
    image: Any = nib.load(path)
    sizes = " × ".join(f"{size:.3g}" for size in nib.affines.voxel_sizes(image.affine))
    order = "".join(nib.aff2axcodes(image.affine))
    tilt = np.degrees(nib.affines.obliquity(image.affine).max())
    stored = f"stored {order}" + (f", oblique by {tilt:.0f}°" if tilt >= 1 else "")
    return {
        "Grid": f"{' × '.join(map(str, image.shape))} voxels of {sizes} mm, {stored}",
        "Brain": f"{brain_voxels:,} voxels",
    }


def _acquisition_facts(volumes: pd.DataFrame, sidecar: dict[str, Any]) -> Facts:
    shells = volumes["shell"].value_counts().sort_index()
    listed = ", ".join(f"{shell:g}\N{NO-BREAK SPACE}(×{count})" for shell, count in shells.items())
    weighting = listed if len(shells) <= _MAX_LISTED else f"up to {shells.index[-1]:g}"
    big, small = sidecar["BigDelta"], sidecar["SmallDelta"]
    pulses = f"Δ = {big:g} s, δ = {small:g} s" if big else "not recorded: τ = 1/(4π²) s is assumed"
    return {
        "Volumes": f"{len(volumes):,}",
        "b (s/mm²)": weighting,
        "Inversion time": _inversion_times(volumes["inversion_time"]),
        "Echo time": _times(volumes["echo_time"]),
        "Repetition time": _times(pd.Series(sidecar["RepetitionTime"], dtype=float)),
        "Gradient pulses": pulses if shells.index[-1] > 0 else "",
    }


def _inversion_times(times: pd.Series) -> str:
    plain = times.isna().sum()
    return _times(times) + f"; no inversion in {plain} volumes" * bool(0 < plain < len(times))


def _times(times: pd.Series) -> str:
    values = np.unique(times.dropna())
    if len(values) > _MAX_LISTED:
        return f"{len(values)} values, from {values[0]:g} to {values[-1]:g} s"
    return ", ".join(f"{time:g}" for time in values) + " s" if len(values) else "not recorded"


def _spelled(value: Any) -> str:
    return ", ".join(map(str, value)) or "none" if isinstance(value, list) else str(value)
