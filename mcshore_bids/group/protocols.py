"""Noticing scans whose protocols differ, so that their maps differ whatever the tissue."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from mcshore_bids.arrays import Array
from mcshore_bids.io.derivatives.record import Record
from mcshore_bids.io.formats.text import read_json, read_table


@dataclass(frozen=True)
class _Property:
    """Values a and b agree if |a − b| ≤ `absolute` + `relative` · max(a, b).

    The values are compared as sets, unless they are `ordered`.
    """

    units: str
    relative: float
    absolute: float = 0.0
    ordered: bool = False

    def agree(self, first: Array, second: Array) -> bool:
        largest = np.maximum.outer(first, second)
        close = np.abs(first[:, None] - second) <= self.absolute + self.relative * largest
        if self.ordered:
            return len(first) == len(second) and bool(close.diagonal().all())
        return bool(close.any(axis=0).all() and close.any(axis=1).all())

    def spell(self, values: Array) -> str:
        numbers = ", ".join(f"{value:.5g}" for value in values)
        return f"{numbers} {self.units}".strip() if len(values) else "none"


#: The tolerances were chosen, not fitted. They pass the rounding of b-values and times, a few
#: excluded volumes, and a 3 T scanner that reports 2.89 T.
_PROPERTIES = {
    "b-values": _Property("s/mm²", 0.03, 10),
    "directions per shell": _Property("", 0.1, 1, ordered=True),
    "volumes per shell": _Property("", 0.1, 1, ordered=True),
    "inversion times": _Property("s", 0.02, 0.005),
    "volumes without inversion": _Property("", 0.1, 1),
    "added inversion volumes": _Property("", 0.1, 1),
    "b-values of the added inversion volumes": _Property("s/mm²", 0.03, 10),
    "repetition times": _Property("s", 0.1),
    "band limit": _Property("s/mm²", 0.03),
    "field strength": _Property("T", 0.1),
}
_SIDECAR_KEYS = {
    "directions per shell": "DirectionsPerShell",
    "repetition times": "RepetitionTime",
    "field strength": "MagneticFieldStrength",
}

#: The values of each property that a scan's derivatives record.
Protocol = Mapping[str, Array]


def read_protocol(record: Record) -> Protocol:
    """Read how a finished scan was acquired. What its release did not record is left out."""
    found = {}
    if path := record.find("timeseries", ".tsv", desc="acquisition"):
        found, sidecar = _of_volumes(read_table(path)), read_json(path.with_suffix(".json"))
        for name, key in _SIDECAR_KEYS.items():
            if isinstance(sidecar.get(key), list | int | float):
                values = np.array(sidecar[key], float, ndmin=1)
                found[name] = values if _PROPERTIES[name].ordered else np.unique(values)
    paths = (record.find("dwimap", ".json", model=model, param="rmse") for model in record.models)
    if limits := [limit for path in paths if path and (limit := read_json(path).get("BandLimit"))]:
        found["band limit"] = np.unique(limits).round()
    return found


def _of_volumes(volumes: pd.DataFrame) -> dict[str, Array]:
    """Describe the table of volumes, in which one without inversion has no inversion time."""
    numbers = volumes.reindex(columns=["shell", "inversion_time"])
    shells, times = numbers.apply(pd.to_numeric, errors="coerce").to_numpy(float).T
    inverted = np.isfinite(times)
    found = {"inversion times": np.unique(times[inverted].round(3))}
    found["b-values"], found["volumes per shell"] = np.unique(
        shells[shells > 0].round(), return_counts=True
    )
    if inverted.any():
        found["volumes without inversion"] = np.sum(~inverted, keepdims=True)
    if inverted.any() and not inverted.all():
        # These few decide the error and bias of free water, and hardly show in the shells' totals.
        found["added inversion volumes"] = np.sum(inverted, keepdims=True)
        found["b-values of the added inversion volumes"] = np.unique(shells[inverted].round())
    return found


def differing_protocols(
    protocols: Mapping[str, Protocol],
) -> Iterator[tuple[str, dict[str, list[str]]]]:
    """Yield each property that differs beyond jitter, with the scans that have each value.

    `protocols` holds the result of `read_protocol` under each scan's name.
    """
    # Releases 0.1 and 0.2 did not record directions, so their volumes are counted instead.
    has_directions = all("directions per shell" in protocol for protocol in protocols.values())
    skipped = "volumes per shell" if has_directions else "directions per shell"
    for name, rule in _PROPERTIES.items():
        kinds: list[tuple[Array, list[str]]] = []
        for scan, protocol in protocols.items():
            if name == skipped or name not in protocol:
                continue
            alike = (scans for values, scans in kinds if rule.agree(values, protocol[name]))
            if (scans := next(alike, None)) is None:
                kinds.append((protocol[name], [scan]))
            else:
                scans.append(scan)
        if len(kinds) > 1:
            yield name, {rule.spell(values): scans for values, scans in kinds}
