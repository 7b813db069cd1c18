"""The methods paragraph. It says what the derivatives show was done, not what was asked for."""

import html
import shlex
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from mcshore_bids.io.bids.fieldmaps import MEASUREMENTS
from mcshore_bids.io.bids.source import parse_name
from mcshore_bids.io.derivatives.group import GroupFolder
from mcshore_bids.io.derivatives.record import Record
from mcshore_bids.io.formats.atomic import write_text
from mcshore_bids.reports.group_text import describe_tests
from mcshore_bids.reports.model_text import describe_models, listed
from mcshore_bids.reports.outputs import Outputs, read_sidecar, read_tsv
from mcshore_bids.reports.own_regions import describe_own_regions
from mcshore_bids.reports.page import attempt, readable_records
from mcshore_bids.reports.references import Reference, cited_in, spell_citations
from mcshore_bids.settings import OUTPUT_SPACES
from mcshore_bids.steps import GRADIENT_ECHO_SENTENCE, SLICE_MOTION_SENTENCE, STEPS

_MAX_SHELLS = 8
#: ``--exclude-ti`` also takes milliseconds, which is what a larger value must be.
_LONGEST_TI = 15
_ATLASES = {
    "JHU": "the JHU ICBM-DTI-81 white-matter labels [@mori2008]",
    "tissue": "white and grey matter (probability above 0.5 in the MNI152 maps)",
    "custom": "the study's own labels in MNI space",
}
_RESAMPLED = "space at 2 mm by trilinear interpolation among unflagged voxels, without smoothing."
_TEMPLATES = {
    "JHU FA": "FA was registered to the JHU FA template",
    "MNI152 T1": "A T1-like image made from the tensor maps was registered to the MNI152 "
    "T1-weighted template [@fonov2009]",
}


@dataclass(frozen=True)
class MethodsText:
    """Each distinct paragraph with the sources that it is true of, and why any is missing."""

    paragraphs: dict[str, list[str]]
    problems: list[str]

    @property
    def references(self) -> dict[str, Reference]:
        """The works cited, by their BibTeX keys."""
        return cited_in(" ".join(self.paragraphs))


def describe_methods(records: Iterable[Record], group: GroupFolder | None = None) -> MethodsText:
    """Describe the complete ones among some records, and then any tests in `group`."""
    text = MethodsText({}, [])
    tests = spell_citations("".join(f" {s}" for s in describe_tests(group))) if group else ""
    for record in filter(lambda record: record.complete, records):
        what = f"The methods text of {record.stem}"
        paragraph, problem = attempt(what, partial(_paragraph, Outputs(record)))
        if problem:
            text.problems.append(f"{what} could not be made. {problem}")
        else:
            text.paragraphs.setdefault(paragraph + tests, []).append(record.stem)
    return text


def write_citation(output_dir: Path) -> list[Path]:
    """Write ``logs/CITATION.md`` and ``.bib`` for all complete results in a folder, if any."""
    text = describe_methods(readable_records(output_dir)[0], GroupFolder(output_dir))
    if not text.paragraphs:
        return []
    blocks = ["# Methods"]
    for paragraph, sources in text.paragraphs.items():
        blocks += [f"## For {', '.join(sources)}"] * (len(text.paragraphs) > 1) + [paragraph]
    blocks += ["## References", "\n".join(f"- {work}" for work in text.references.values())]
    markdown = html.escape("\n\n".join(blocks), quote=False) + "\n"
    bibtex = "\n".join(work.bibtex(key) for key, work in text.references.items())
    return [
        write_text(output_dir / "logs" / "CITATION.md", markdown),
        write_text(output_dir / "logs" / "CITATION.bib", bibtex),
    ]


def _paragraph(outputs: Outputs) -> str:
    record = outputs.record
    sentences = [
        f"The data were processed with mcshore-bids {record.version}, which builds on Nipype "
        f"[@gorgolewski2011] and DIPY [@garyfallidis2014]."
    ]
    if outputs.acquisition:
        sentences += _acquisition(outputs.acquisition, record.settings)
        sentences += _preparation(outputs)
    return spell_citations(" ".join([*sentences, *describe_models(outputs), *_regions(outputs)]))


def _acquisition(path: Path, settings: dict[str, Any]) -> Iterator[str]:
    volumes = read_tsv(path)
    # Rounding keeps the scanner's jitter from giving each subject a paragraph of its own.
    shells = np.unique(volumes["shell"].round(-1))
    weighting = (
        listed(f"{b:g}" for b in shells) if len(shells) <= _MAX_SHELLS else f"0 to {shells[-1]:g}"
    )
    parts = [f"b = {weighting} s/mm²"]
    for column, name in (("inversion_time", "inversion"), ("echo_time", "echo")):
        if len(times := np.unique(volumes[column].dropna())) > 1:
            parts.append(f"{len(times)} {name} times from {times[0]:g} to {times[-1]:g} s")
    if 0 < (plain := volumes["inversion_time"].isna().sum()) < len(volumes):
        parts.append(f"{plain} volumes without inversion")
    if settings.get("exclude_ti") and volumes["inversion_time"].notna().any():
        excluded = (t / 1000 if t > _LONGEST_TI else t for t in settings["exclude_ti"])
        yield f"The volumes at TI = {listed(f'{time:g}' for time in excluded)} s were left out."
    yield f"The analysed series had {len(volumes)} volumes ({'; '.join(parts)})."


def _preparation(outputs: Outputs) -> Iterator[str]:
    record, sidecar = outputs.record, read_sidecar(outputs.acquisition)
    if any("_desc-preproc_" in Path(path).name for path in record.inputs):
        yield "The images had been preprocessed beforehand."
    given = any("_mask.nii" in uri for uri in sidecar["Sources"])
    yield f"The brain mask was {'supplied with' if given else 'computed from'} the images."
    programs = [Path(shlex.split(hook)[0]).name for hook in record.settings["preproc_hooks"]]
    sentences = {name: text for step in STEPS.values() for name, text in step.sentences.items()}
    if any(parse_name(Path(name))[1] in MEASUREMENTS for name in sidecar.get("FieldMapFiles", ())):
        sentences["distortion"] = GRADIENT_ECHO_SENTENCE
    if outputs.slice_timing:
        groups = read_tsv(outputs.slice_timing)["group"].nunique()
        apart = f", and the {groups} sets of contrasts were fitted apart under one calibration"
        yield f"Each slice had its own inversion time; slices were sorted{apart * (groups > 1)}."
        sentences["motion"] = SLICE_MOTION_SENTENCE
    for step in dict.fromkeys(sidecar["PreprocessingSteps"]):
        yield sentences[step].format(programs=listed(programs or ["an outside program"]))


def _regions(outputs: Outputs) -> Iterator[str]:
    by_template: dict[str, list[str]] = {}
    for atlas, name in _ATLASES.items():
        if path := outputs.labels(atlas):
            by_template.setdefault(read_sidecar(path)["Template"], []).append(name)
    for template, names in by_template.items():
        yield f"{_TEMPLATES[template]} to locate {listed(names)}."
    if by_template:
        yield (
            "Registration was affine and then symmetric diffeomorphic with cross-correlation "
            "[@avants2008], and labels were brought to the native grid by nearest "
            "neighbour. Regional statistics leave out voxels whose fit was flagged."
        )
    yield from describe_own_regions(outputs)
    files = " ".join(outputs.record.files)
    if spaces := [space for space in OUTPUT_SPACES if f"_space-{space}_" in files]:
        yield f"The scalar maps were taken to {listed(spaces)} {_RESAMPLED}"
