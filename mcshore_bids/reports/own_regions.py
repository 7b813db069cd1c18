"""The overlay of a subject's own regions, and their sentence of the methods text."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy import ndimage

from mcshore_bids.arrays import Array
from mcshore_bids.imaging.alignment import MIN_ALIGNMENT_SCORE
from mcshore_bids.io.bids.source import parse_name
from mcshore_bids.io.formats.images import read_header
from mcshore_bids.reports.model_text import listed
from mcshore_bids.reports.mosaic import Outline, Tile, draw_mosaic, robust_limits
from mcshore_bids.reports.outputs import Outputs, read_sidecar, read_stored
from mcshore_bids.reports.slices import Cut, Slicer

CAPTION = (
    "The outlines from the diffusion scan should follow the ventricles and the white matter of the "
    "anatomical image, and the labels should fit the mean diffusivity. The score is the local "
    f"correlation of the two: 1 at best, and poor under {MIN_ALIGNMENT_SCORE} (more for coarse "
    "voxels). The alignment is rigid, so uncorrected distortion shows as a local mismatch."
)
#: The outlines of the scan: FA above this, and MD above this multiple of its median.
_WHITE_FA, _FLUID_MD = 0.25, 2.0
_YELLOW, _BLUE, _RED = "#ffd166", "#4cc9f0", "#ff6b6b"


def own_labels(outputs: Outputs) -> dict[str, Path]:
    """Return the label images that no template placed, by name."""
    images = (path for path in outputs.record.paths if path.name.endswith("_dseg.nii.gz"))
    return {parse_name(p)[0]["seg"]: p for p in images if "Template" not in read_sidecar(p)}


def draw_own_regions(outputs: Outputs) -> Figure:
    """Outline the scan on each aligned anatomical image, and each set of labels on the scan."""
    mask = outputs.slicer.mask
    fa, md = (np.nan_to_num(read_stored(outputs.map("tensor", p))) for p in ("fa", "md"))  # type: ignore[arg-type]
    outlines = [
        Outline("High FA", mask & (ndimage.gaussian_filter(fa, 0.5) > _WHITE_FA), _YELLOW, 0.4),
        Outline("CSF", md > _FLUID_MD * np.median(md[mask]), _BLUE, 0.4),
    ]
    tiles = []
    for space, path in _aligned(outputs).items():
        image, sidecar = read_stored(path), read_sidecar(path)
        score = f"{sidecar['AlignmentScore']:.2f}{', poor' * sidecar['AlignmentPoor']}"
        limits = robust_limits(1.2 * image[mask], from_zero=True)
        tiles.append(Tile(f"Aligned {space} (score {score})", image, limits, "gray", outlines))
    labels = {name: read_stored(path) for name, path in own_labels(outputs).items()}
    for name, image in labels.items():
        outline = Outline("Borders", image, _RED, 0.4 if image.max() > 1 else 0.9)
        limits = robust_limits(md[mask], from_zero=True)
        tiles.append(Tile(f"{name} over MD", md, limits, "gray", [outline]))
    regions = [image > 0 for image in labels.values() if image.any()]
    slicer = _RegionSlicer(outputs, min(regions, key=np.count_nonzero, default=mask))
    return draw_mosaic(slicer, tiles, columns=1)


class _RegionSlicer(Slicer):
    """Shows the whole brain, but cuts where a region lies, so that a small lesion is not missed."""

    def __init__(self, outputs: Outputs, region: Array) -> None:
        affine = read_header(str(outputs.mask)).grid.affine
        super().__init__(outputs.slicer.mask, affine)
        self._region = Slicer(region, affine)

    def cuts(self, count: int) -> list[Cut]:
        """Take the region's cuts, and then as many of the brain's as there is room for."""
        return [*dict.fromkeys([*self._region.cuts(count // 2), *super().cuts(count)])][:count]


def describe_own_regions(outputs: Outputs) -> Iterator[str]:
    """Yield the sentences on the subject's own regions, if there are any."""
    if _aligned(outputs):
        yield (
            "The subject's anatomical image was aligned rigidly to the diffusion scan, by a robust "
            "regression of its intensities on FA and MD."
        )
    if names := own_labels(outputs):
        yield (
            f"The subject's own labels ({listed(names)}) were sampled on the diffusion grid by "
            "nearest neighbour."
        )
    transforms = (path for path in outputs.record.paths if path.name.endswith("_xfm.json"))
    if any(read_sidecar(path).get("ExcludedLesionVolume") for path in transforms):
        yield "Lesions were left out of the cost function of the registration to the templates."


def _aligned(outputs: Outputs) -> dict[str, Path]:
    images = (path for path in outputs.record.paths if path.name.endswith("_dwiref.nii.gz"))
    return {parse_name(p)[0]["desc"]: p for p in images if "AlignmentScore" in read_sidecar(p)}
