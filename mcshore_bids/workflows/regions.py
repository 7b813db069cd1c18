"""From a scan's maps to its regions and its rows of the group tables."""

from pathlib import Path
from typing import Any

from nipype.pipeline.engine import Workflow

from mcshore_bids.interfaces import (
    FitQuality,
    RegionStatistics,
    Register,
    ResampleMaps,
    WarpAtlases,
)
from mcshore_bids.io.atlases.jhu import find_jhu
from mcshore_bids.io.atlases.templates import JHU_FA, MNI_T1
from mcshore_bids.io.derivatives.naming import Destination
from mcshore_bids.model.methods import stage_options
from mcshore_bids.settings import FIT_KEYS, REGION_KEYS, Settings
from mcshore_bids.workflows.wiring import USUAL_SERIES_GB, Wiring, settings_for

_TRANSFORMS = ("registrations_file", "to_scan_files", "to_template_files")
_LABELS = ("segmentations_file", "jhu_file", "tissue_file", "custom_file")
#: What the ``outputnode`` gives.
REGION_FIELDS = (*_TRANSFORMS, *_LABELS, "table_file", "resampled_files")


def init_regions_wf(
    settings: Settings | None = None,
    destination: Destination | None = None,
    *,
    name: str = "regions_wf",
    series_gb: float = USUAL_SERIES_GB,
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
    **options
        ``atlases``, ``atlas_dir``, ``atlas_labels``, ``output_spaces`` and ``omp_nthreads``.

    Returns
    -------
    Workflow
        ``inputnode`` takes ``mask_file``, ``maps_files``, either ``fa_file`` and ``md_file`` or
        ``tensor_file``, and optionally ``series_file``. ``outputnode`` gives the outputs of
        `Register`, `WarpAtlases`, `ResampleMaps` and `RegionStatistics`.
    """
    settings = settings_for(settings, options, (*REGION_KEYS, "atlas_dir", "output_spaces"))
    wf = Wiring(Workflow(name), settings, destination, series_gb)
    scan, tensor = ("series_file", "mask_file"), ("fa_file", "md_file", "tensor_file")
    inputnode = wf.port("inputnode", [*scan, *tensor, "maps_files"])
    outputnode = wf.port("outputnode", REGION_FIELDS)
    if destination:
        quality = wf.node(FitQuality(), "quality")
        wf.link(inputnode, quality, "series_file", "maps_files")
        wf.sink(quality, inputnode, *FIT_KEYS)
    has_atlas = settings.wanted_atlases or settings.atlas_labels
    if not (has_atlas or settings.output_spaces):
        return wf.workflow
    register = wf.node(_registration(settings), "register")
    wf.sink(register, inputnode, *stage_options())
    wf.link(inputnode, register, *scan, *tensor)
    wf.link(register, outputnode, *_TRANSFORMS)
    if settings.output_spaces:
        stage = ResampleMaps(output_spaces=list(settings.output_spaces))
        resample = wf.node(stage, "resample")
        wf.sink(resample, inputnode, *FIT_KEYS, "output_spaces")
        wf.link(inputnode, resample, "maps_files", "mask_file")
        wf.link(register, resample, ("to_template_files", "transform_files"))
        wf.link(resample, outputnode, "resampled_files")
    if has_atlas:
        warp = wf.node(_warping(settings), "atlases")
        statistics = wf.node(RegionStatistics(), "statistics")
        wf.sink(warp, inputnode, *stage_options(), *REGION_KEYS)
        wf.sink(statistics, inputnode, *FIT_KEYS, *REGION_KEYS)
        wf.link(inputnode, warp, *scan)
        wf.link(register, warp, "registrations_file")
        wf.link(inputnode, statistics, "maps_files")
        wf.link(warp, statistics, "segmentations_file")
        wf.link(warp, outputnode, *_LABELS)
        wf.link(statistics, outputnode, "table_file")
    return wf.workflow


def _registration(settings: Settings) -> Register:
    """Register to each template that an atlas or an output space needs."""
    wanted = {*settings.wanted_atlases, *settings.output_spaces}
    files = find_jhu(settings.atlas_dir) if wanted & {"JHU", JHU_FA.space} else None
    fa_template = files.fa if files else None
    to_t1 = wanted & {"tissue", MNI_T1.space} or settings.atlas_labels or not fa_template
    return Register(
        to_t1=bool(to_t1), force=settings.force_registration, **_given(fa_template=fa_template)
    )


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
