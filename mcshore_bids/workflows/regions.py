"""From a scan's maps to its regions and its rows of the group tables."""

from pathlib import Path

from nipype.interfaces.utility import IdentityInterface
from nipype.pipeline import engine as pe

from mcshore_bids.errors import MCShoreError
from mcshore_bids.interfaces.registration import Register, WarpAtlases
from mcshore_bids.interfaces.statistics import FitQuality, RegionStatistics
from mcshore_bids.io.atlases import jhu
from mcshore_bids.io.atlases.labels import load_custom, names_beside, read_volume
from mcshore_bids.io.derivatives.naming import Destination
from mcshore_bids.settings import ATLASES, Settings


def check_atlases(settings: Settings) -> None:
    """Raise the project's own error if an atlas that is asked for is missing or unreadable."""
    if files := _jhu_files(settings):
        jhu.read_jhu(files.labels, files.names)
        if files.fa:
            read_volume(files.fa)
    elif "JHU" in (settings.atlases or ()):
        places = ", ".join(map(str, jhu.search_path(settings.atlas_dir).values()))
        raise MCShoreError(f"The JHU atlas is in none of {places}. {jhu.HOW_TO_GET}")
    if settings.atlas_labels:
        load_custom(settings.atlas_labels)


def init_regions_wf(
    settings: Settings, destination: Destination, *, name: str = "regions_wf"
) -> pe.Workflow:
    """Wire the quality of fit and, if there is an atlas, registration and region statistics.

    ``inputnode`` takes ``series_file``, ``mask_file``, ``tensor_file`` and ``maps_files``.
    """
    workflow = pe.Workflow(name)
    fields = ["series_file", "mask_file", "tensor_file", "maps_files"]
    inputnode = pe.Node(IdentityInterface(fields), "inputnode")
    quality = pe.Node(FitQuality(destination=destination), "quality")
    workflow.connect([(inputnode, quality, _same("series_file", "maps_files"))])
    if not (_wanted(settings) or settings.atlas_labels):
        return workflow

    registration, warping = _atlas_stages(settings, destination)
    register, warp = pe.Node(registration, "register"), pe.Node(warping, "atlases")
    statistics = pe.Node(RegionStatistics(destination=destination), "statistics")
    workflow.connect(
        [
            (inputnode, register, _same("series_file", "mask_file", "tensor_file")),
            (inputnode, warp, _same("series_file", "mask_file")),
            (register, warp, _same("registrations_file")),
            (inputnode, statistics, _same("maps_files")),
            (warp, statistics, _same("segmentations_file")),
        ]
    )
    return workflow


def _atlas_stages(settings: Settings, destination: Destination) -> tuple[Register, WarpAtlases]:
    files, custom, wanted = _jhu_files(settings), settings.atlas_labels, _wanted(settings)
    fa_template = files.fa if files else None
    register = Register(
        destination=destination,
        n_jobs=settings.threads,
        to_t1=bool("tissue" in wanted or custom or not fa_template),
        **_given(fa_template=fa_template),
    )
    warp = WarpAtlases(
        destination=destination,
        jhu="JHU" in wanted,
        tissue="tissue" in wanted,
        **(_given(jhu_labels=files.labels, jhu_names=files.names) if files else {}),
        **(_given(custom_labels=custom, custom_names=names_beside(custom)) if custom else {}),
    )
    return register, warp


def _wanted(settings: Settings) -> tuple[str, ...]:
    return ATLASES if settings.atlases is None else settings.atlases


def _jhu_files(settings: Settings) -> jhu.JHUFiles | None:
    return jhu.find_jhu(settings.atlas_dir) if "JHU" in _wanted(settings) else None


def _given(**paths: Path | None) -> dict[str, str]:
    return {name: str(path.absolute()) for name, path in paths.items() if path}


def _same(*fields: str) -> list[tuple[str, str]]:
    return [(field, field) for field in fields]
