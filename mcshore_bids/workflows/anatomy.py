"""The part of the regions' workflow that brings a subject's own labels onto the scan."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from nipype.pipeline.engine import Node

from mcshore_bids.interfaces.anatomy import AlignAnatomy, WarpLabels
from mcshore_bids.io.atlases.own import OwnLabels
from mcshore_bids.io.bids.anatomy import ANATOMY_SUFFIXES
from mcshore_bids.io.bids.source import parse_name
from mcshore_bids.io.derivatives.dataset import bids_uri, dataset_links
from mcshore_bids.model.methods import stage_options
from mcshore_bids.workflows.wiring import Wiring

SCAN, TENSOR = ("series_file", "mask_file"), ("fa_file", "md_file", "tensor_file")


def add_own_labels(
    wf: Wiring, inputnode: Node, own_labels: Sequence[OwnLabels]
) -> dict[OwnLabels, Node]:
    """Align each anatomical image once, and return the `WarpLabels` node of each of the labels."""
    aligned, nodes = {}, {}
    for image, space in _spaces([own.anatomy for own in own_labels if own.anatomy]).items():
        stage = AlignAnatomy(anatomy_file=image, space=space, force=wf.settings.force_registration)
        aligned[image] = align = wf.node(stage, f"align_{space}")
        wf.link(inputnode, align, *SCAN, *TENSOR)
        _with_sources(wf, image).sink(align, inputnode, *stage_options())
    for own in own_labels:
        table = {"names_file": own.table} if own.table else {}
        warping = WarpLabels(labels_file=own.image, atlas=own.name, **table)
        nodes[own] = warp = wf.node(warping, "labels_" + re.sub(r"\W", "_", own.name))
        wf.link(inputnode, warp, *SCAN)
        if own.anatomy:
            wf.link(aligned[own.anatomy], warp, "transform_file")
        _with_sources(wf, own.image, own.table, own.anatomy).sink(warp, inputnode, *stage_options())
    return nodes


def _spaces(images: Sequence[Path]) -> dict[Path, str]:
    """Name each image's space as fMRIPrep does. A second of one kind is called ``T1w2``."""
    spaces: dict[Path, str] = {}
    for image in dict.fromkeys(images):
        _, suffix, extension = parse_name(Path(image))
        kind = (
            "fsnative" if extension == ".mgz" else suffix if suffix in ANATOMY_SUFFIXES else "T1w"
        )
        earlier = sum(space.startswith(kind) for space in spaces.values())
        spaces[image] = f"{kind}{earlier + 1}" if earlier else kind
    return spaces


def _with_sources(wf: Wiring, *paths: Path | None) -> Wiring:
    """Return a wiring whose sinks add some files to the ``Sources`` of their sidecars."""
    if not wf.destination:
        return wf
    links = dataset_links(wf.settings.bids_dir, wf.settings.derivatives)
    sources = (*wf.destination.sources, *(bids_uri(Path(path), links) for path in paths if path))
    return replace(wf, destination=replace(wf.destination, sources=sources))
