"""From a scan's maps to its regions and its rows of the group tables."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from nipype.interfaces.utility import Merge
from nipype.pipeline.engine import Node, Workflow

from mcshore_bids.errors import MCShoreError
from mcshore_bids.interfaces import (
    FitQuality,
    RegionStatistics,
    Register,
    ResampleMaps,
    WarpAtlases,
)
from mcshore_bids.io.atlases.jhu import find_jhu
from mcshore_bids.io.atlases.own import OwnLabels
from mcshore_bids.io.derivatives.naming import Destination
from mcshore_bids.model.methods import stage_options
from mcshore_bids.settings import ATLASES, FIT_KEYS, REGION_KEYS, Settings
from mcshore_bids.workflows.anatomy import SCAN, TENSOR, add_own_labels
from mcshore_bids.workflows.wiring import USUAL_SERIES_GB, Wiring, settings_for

_TRANSFORMS = ("registrations_file", "to_scan_files", "to_template_files")
_LABELS = ("segmentations_file", "jhu_file", "tissue_file", "custom_file")
#: What the ``outputnode`` gives.
REGION_FIELDS = (*_TRANSFORMS, *_LABELS, "own_files", "table_file", "resampled_files")


def init_regions_wf(
    settings: Settings | None = None,
    destination: Destination | None = None,
    *,
    name: str = "regions_wf",
    series_gb: float = USUAL_SERIES_GB,
    own_labels: Sequence[OwnLabels] | None = None,
    **options: Any,
) -> Workflow:
    """Register a scan, bring the atlases onto it, and summarise its maps in each region.

    Parameters
    ----------
    settings
        All settings at once, in place of `options`.
    destination
        A BIDS derivatives dataset to write to, which also gets the quality of the fit.
    name, series_gb
        The workflow's name, and the size of the series as float32, which sets `mem_gb`.
    own_labels
        The subject's own segmentations and lesion masks.
    **options
        ``atlases``, ``atlas_dir``, ``atlas_labels``, ``output_spaces`` and ``omp_nthreads``.

    Returns
    -------
    Workflow
        ``inputnode`` takes ``mask_file``, ``maps_files``, either ``fa_file`` and ``md_file`` or
        ``tensor_file``, and optionally ``series_file``. ``outputnode`` gives the outputs of
        `Register`, `WarpAtlases`, `ResampleMaps` and `RegionStatistics`, and `own_labels` on the
        scan's grid as ``own_files``.
    """
    settings = settings_for(settings, options, (*REGION_KEYS, "atlas_dir", "output_spaces"))
    if own_labels is None and settings.own_atlases:
        raise MCShoreError(
            f"atlases cannot hold {settings.own_atlases[0]!r} unless own_labels gives its files; "
            f"the built-in ones are {', '.join(ATLASES)}."
        )
    wf = Wiring(Workflow(name), settings, destination, series_gb)
    inputnode = wf.port("inputnode", [*SCAN, *TENSOR, "maps_files"])
    outputnode = wf.port("outputnode", REGION_FIELDS)
    if destination:
        quality = wf.node(FitQuality(), "quality")
        wf.link(inputnode, quality, "series_file", "maps_files")
        wf.sink(quality, inputnode, *FIT_KEYS)
    own = add_own_labels(wf, inputnode, own_labels or ())
    lesions = [node for labels, node in own.items() if labels.is_lesion]
    summarised = [node for labels, node in own.items() if labels.is_summarised]
    _gather(wf, [*own.values()], "labels_file", outputnode, "own_files")
    if needs_template(settings):
        register = _add_registration(wf, inputnode, outputnode)
        _gather(wf, lesions, "extent_file", register, "lesion_files")
        if settings.wanted_atlases or settings.atlas_labels:
            summarised.insert(0, warp := wf.node(_warping(settings), "atlases"))
            wf.sink(warp, inputnode, *stage_options(), *REGION_KEYS)
            wf.link(inputnode, warp, *SCAN)
            wf.link(register, warp, "registrations_file")
            wf.link(warp, outputnode, *_LABELS)
    if summarised:
        statistics = wf.node(RegionStatistics(), "statistics")
        wf.sink(statistics, inputnode, *FIT_KEYS, *REGION_KEYS)
        wf.link(inputnode, statistics, "maps_files")
        _gather(wf, summarised, "segmentations_file", statistics, "segmentations_file")
        wf.link(statistics, outputnode, "table_file")
    return wf.workflow


def needs_template(settings: Settings) -> bool:
    """Tell whether a run registers its scans to a template."""
    return bool(settings.wanted_atlases or settings.atlas_labels or settings.output_spaces)


def _add_registration(wf: Wiring, inputnode: Node, outputnode: Node) -> Node:
    """Register to the T1 template, and for the JHU labels to theirs. Resample the maps."""
    settings, spaces = wf.settings, list(wf.settings.output_spaces)
    files = find_jhu(settings.atlas_dir) if "JHU" in settings.wanted_atlases else None
    stage = Register(
        force=settings.force_registration,
        output_spaces=spaces,
        **_given(fa_template=files.fa if files else None),
    )
    register = wf.node(stage, "register")
    wf.sink(register, inputnode, *stage_options())
    wf.link(inputnode, register, *SCAN, *TENSOR)
    wf.link(register, outputnode, *_TRANSFORMS)
    if spaces:
        resample = wf.node(ResampleMaps(output_spaces=spaces), "resample")
        wf.sink(resample, inputnode, *FIT_KEYS, "output_spaces")
        wf.link(inputnode, resample, "maps_files", "mask_file")
        wf.link(register, resample, ("to_template_files", "transform_files"))
        wf.link(resample, outputnode, "resampled_files")
    return register


def _gather(wf: Wiring, nodes: Sequence[Node], output: str, target: Node, field: str) -> None:
    """Give one output of any number of nodes to a field that takes a file or several."""
    if len(nodes) == 1:
        wf.link(nodes[0], target, (output, field))
    elif nodes:
        merge = Node(Merge(len(nodes)), f"merge_{field}", run_without_submitting=True, mem_gb=0.1)
        for number, node in enumerate(nodes, 1):
            wf.link(node, merge, (output, f"in{number}"))
        wf.link(merge, target, ("out", field))


def _warping(settings: Settings) -> WarpAtlases:
    custom, wanted = settings.atlas_labels, settings.wanted_atlases
    files = find_jhu(settings.atlas_dir) if "JHU" in wanted else None
    return WarpAtlases(
        jhu="JHU" in wanted,
        tissue="tissue" in wanted,
        **(_given(jhu_labels=files.labels, jhu_names=files.names) if files else {}),
        **_given(custom_labels=custom),
    )


def _given(**paths: Path | None) -> dict[str, Path]:
    return {name: path for name, path in paths.items() if path}
