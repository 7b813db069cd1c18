"""Input fields of earlier releases, which the builders no longer set."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeVar

from nipype.interfaces.base import File, traits

from mcshore_bids.errors import Problems
from mcshore_bids.imaging.series import Series
from mcshore_bids.io.bids.encoding import read_encodings
from mcshore_bids.io.bids.reading import Overrides
from mcshore_bids.io.bids.source import FieldMapFiles, Source
from mcshore_bids.io.derivatives.naming import Destination
from mcshore_bids.io.derivatives.sink import write_derivatives
from mcshore_bids.io.formats import store
from mcshore_bids.tables import resolve

Spec = TypeVar("Spec", bound=type)

#: The subfolder of a node in which its stage's files are found.
KEPT = "outputs"


def destination_trait(**metadata: Any) -> Any:
    """Return the field by which a stage writes to a derivatives dataset without the sink."""
    return traits.Instance(Destination, desc="superseded by WriteDerivatives", **metadata)


_TRAITS: dict[str, Callable[[], Any]] = {
    "destination": destination_trait,
    "source": lambda: traits.Instance(Source, desc="superseded by the outputs of LoadSeries"),
    "overrides": lambda: traits.Instance(Overrides, desc="superseded by the options of LoadSeries"),
    "in_files": lambda: traits.List(File(), desc="further files whose change makes it run again"),
    "hook": lambda: traits.Instance(resolve(".interfaces.hooks:Hook"), desc="a parsed command"),
}


def with_old_fields(*names: str) -> Callable[[Spec], Spec]:
    """Give an input specification some fields of earlier releases."""

    def decorate(spec: Any) -> Any:
        for name in names:
            spec.add_class_trait(name, _TRAITS[name]())
        return spec

    return decorate


def unpickled(path: str) -> Any:
    """Read a series or a mask from `store.save`, as release 0.1 required. Otherwise return None."""
    return store.load(path) if path.endswith(".joblib") else None


def delivered(inputs: Any, outputs: dict[str, Any]) -> dict[str, Any]:
    """Write a stage's derivatives to its ``destination``, and return outputs that name them."""
    if not inputs.given("destination"):
        return outputs
    files = outputs.get("written", [])
    copies = write_derivatives(map(Path, files), inputs.destination, n_jobs=inputs.n_jobs)
    moved = dict(zip(files, map(str, copies), strict=True))
    return {
        name: [moved.get(v, v) for v in value]
        if isinstance(value, list)
        else moved.get(value, value)
        for name, value in outputs.items()
    }


def with_source_encodings(inputs: Any, series: Series) -> Series:
    """Give a series the phase encoding of the raw images in ``source``."""
    encodings = Problems().attempt(read_encodings, inputs.source.scans) if inputs.source else None
    return replace(series, encodings=dict(enumerate(encodings))) if encodings else series


def source_fieldmaps(inputs: Any) -> Iterator[FieldMapFiles]:
    """Yield the field maps in ``source``."""
    if inputs.source:
        yield from inputs.source.fieldmaps or filter(None, [inputs.source.reverse])
