"""Readers of earlier releases, in terms of `load_series`, `choose_fieldmaps` and `read_epi`."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from mcshore_bids.arrays import Array
from mcshore_bids.engine.availability import check_topup
from mcshore_bids.imaging.correction.warps import PhaseEncoding
from mcshore_bids.imaging.series import Series
from mcshore_bids.io.bids.encoding import has_both_polarities, shared_encoding
from mcshore_bids.io.bids.fieldmap_choice import choose_fieldmaps
from mcshore_bids.io.bids.fieldmaps import inspect_epi, read_epi
from mcshore_bids.io.bids.reading import Overrides, load_series
from mcshore_bids.io.bids.source import ImageFiles, Source
from mcshore_bids.io.formats.images import Header, read_volumes


@dataclass(frozen=True)
class ReversePair:
    """The phase encoding of a series and of its reversed scan, whose b = 0 volumes `keep` marks."""

    forward: PhaseEncoding
    reverse: PhaseEncoding
    headers: tuple[Header, ...]
    keep: Array
    inversion_times: Array | None
    echo_times: Array | None


def find_reverse(
    source: Source, fieldmaps: Sequence[ImageFiles], diffusion: Sequence[ImageFiles]
) -> tuple[ImageFiles, ...]:
    """Return the reversed scan of a source, among the subject's images."""
    return choose_fieldmaps(source, [*fieldmaps, *diffusion], reversed_only=True).reverse


def inspect_reverse(source: Source, overrides: Overrides) -> ReversePair:
    """Check, from headers and sidecars, that a source has a reversed scan."""
    check_topup(source, overrides)
    encoding, headers, table, times = inspect_epi(source.reverse, overrides.b0_threshold)
    keep = table[:, 0] <= overrides.b0_threshold
    kept = (times[key][keep] if key in times else None for key in ("inversion_times", "echo_times"))
    return ReversePair(shared_encoding(source.scans), encoding, tuple(headers), keep, *kept)


def load_reverse(source: Source, overrides: Overrides) -> tuple[ReversePair, Array]:
    """Return the pair and the reversed b = 0 volumes (x, y, z, volumes)."""
    pair = inspect_reverse(source, overrides)
    return pair, read_volumes(pair.headers, pair.keep)


def load_reversed_series(
    source: Source, overrides: Overrides
) -> tuple[Series, PhaseEncoding] | None:
    """Read the reversed scan, or return None for a source that is joined from opposite scans."""
    if has_both_polarities(source.scans):
        return None
    check_topup(source, overrides)
    return read_epi(source.reverse, overrides.b0_threshold)


def check_series(files: ImageFiles, overrides: Overrides, **reading: Any) -> Series:
    """Read one image as a series."""
    return load_series(Source({}, (files,)), overrides, phase=True, **reading)
