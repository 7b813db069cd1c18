"""Stages that align a subject's anatomical image to a scan, and carry over what was drawn on it."""

import logging
from pathlib import Path
from typing import Any

import numpy as np
from nibabel.affines import apply_affine, voxel_sizes
from nipype.interfaces.base import File, traits
from nipype.utils.filemanip import ensure_list
from scipy import ndimage

from mcshore_bids.arrays import Array
from mcshore_bids.imaging.alignment import Alignment, align
from mcshore_bids.imaging.atlas import segment
from mcshore_bids.imaging.mapping import Registration
from mcshore_bids.imaging.registration import why_unregistrable
from mcshore_bids.imaging.volume import Volume
from mcshore_bids.interfaces.base import InFile, StageOutputs
from mcshore_bids.interfaces.registration import ScanInputs, ScanStage, TensorInputs
from mcshore_bids.io.atlases.labels import names_beside, read_volume
from mcshore_bids.io.atlases.own import load_own
from mcshore_bids.io.derivatives.indexes import write_segmentations
from mcshore_bids.io.formats.atomic import write_image
from mcshore_bids.io.formats.itk import read_affine, write_affine

logger = logging.getLogger(__name__)

#: The aligned image is kept to this distance from the brain, in mm, which leaves out the face.
_MARGIN = 8.0
#: Warn if less than this fraction of the labels lies in the brain mask. Not tuned.
_MIN_INSIDE = 0.5


class _AlignInputs(TensorInputs):
    anatomy_file = InFile("the subject's T1-weighted image, as NIfTI or MGH", mandatory=True)
    space = traits.Str("T1w", usedefault=True, desc="its name in the names of the outputs")


class _AlignOutputs(StageOutputs):
    transform_file = File(exists=True, desc="ITK text transform that resamples it to the scan")
    inverse_file = File(exists=True, desc="the one that resamples the scan to it")
    aligned_file = File(exists=True, desc="the image on the scan's grid, around the brain")


class AlignAnatomy(ScanStage):
    """Align a subject's anatomical image rigidly to a scan. Warn if they agree poorly.

    Examples
    --------
    >>> stage = AlignAnatomy(fa_file="fa.nii.gz", md_file="md.nii.gz", mask_file="mask.nii.gz")
    >>> stage.run(anatomy_file="reverse.nii.gz").outputs.transform_file
    '.../from-T1w_to-dwi_mode-image_xfm.txt'
    """

    input_spec, output_spec = _AlignInputs, _AlignOutputs

    def _run(self) -> dict[str, Any]:
        (mask, grid), space = self.brain(self.path("fa_file")), self.inputs.space
        anatomy = read_volume(Path(self.inputs.anatomy_file))
        fa, md = self.tensor_maps(grid)
        found = self._align(anatomy, fa, md, mask)
        metadata = {"AlignmentScore": round(found.score, 3), "AlignmentPoor": found.is_poor}
        aligned = self.destination.write_image(
            _on_scan(anatomy, found.matrix, mask),
            grid,
            "dwiref",
            description=f"The subject's {space} image, aligned to the scan, around the brain.",
            metadata=metadata,
            desc=space,
        )
        files = {
            "transform_file": self._write(space, "dwi", found.matrix, metadata),
            "inverse_file": self._write("dwi", space, np.linalg.inv(found.matrix), metadata),
            "aligned_file": aligned,
        }
        return {**files, "written": [*files.values()]}

    def _align(self, anatomy: Volume, fa: Array, md: Array, mask: Volume) -> Alignment:
        name = Path(self.inputs.anatomy_file).name
        if reason := why_unregistrable(mask, fa, any_size=self.inputs.force):
            logger.warning(
                "%s was not aligned to the scan: %s. Its labels are placed by the headers alone, "
                "so check their overlay.",
                *(name, reason),
            )
            return Alignment(np.eye(4), 0.0)
        found = align(anatomy, fa, md, mask)
        if found.is_poor:
            logger.warning(
                "The alignment of %s to the scan is poor: it scores %.2f, and a good one at least "
                "%.2f. It may show another head, or the scan may be distorted. Check the overlay "
                "before using the subject's own regions.",
                *(name, found.score, found.min_score),
            )
        return found

    def _write(self, origin: str, target: str, matrix: Array, metadata: dict[str, Any]) -> Path:
        path = self.destination.path("xfm", ".txt", from_=origin, to=target, mode="image")
        text = f"Rigid ITK transform that resamples images from {origin} space to {target} space."
        self.destination.write_sidecar(path, description=text, metadata=metadata)
        return write_affine(path, matrix)


def _on_scan(anatomy: Volume, matrix: Array, mask: Volume) -> Array:
    distance = ndimage.distance_transform_edt(~mask.data, sampling=voxel_sizes(mask.affine))
    return anatomy.sample(apply_affine(matrix, mask.points()), fill=0) * (distance <= _MARGIN)


class _LabelsInputs(ScanInputs):
    labels_file = InFile("a segmentation, or a mask named *_mask or *_roi", mandatory=True)
    names_file = InFile("the names of its labels, where no table of them lies beside it")
    transform_file = InFile("from AlignAnatomy; without it the headers place the labels")
    atlas = traits.Str("own", usedefault=True, desc="their name in file names and in tables")

    def also_used(self) -> list[Any]:
        return [names_beside(Path(path)) for path in ensure_list(self.labels_file or [])]


class _LabelsOutputs(StageOutputs):
    labels_file = File(exists=True, desc="on the scan's grid, with a TSV of names beside it")
    segmentations_file = File(exists=True, desc="JSON index, with the regions' whole sizes")
    extent_file = File(exists=True, desc="mask of all labelled voxels, in the brain or not")


class WarpLabels(ScanStage):
    """Bring a subject's own labels onto the scan's grid, by nearest neighbour.

    Examples
    --------
    >>> warp = WarpLabels(labels_file="mask.nii.gz", mask_file="mask.nii.gz", atlas="brain")
    >>> warp.run().outputs.labels_file
    '.../seg-brain_dseg.nii.gz'
    """

    input_spec, output_spec = _LabelsInputs, _LabelsOutputs

    def _run(self) -> dict[str, Any]:
        (mask, grid), path = self.brain(), Path(self.inputs.labels_file)
        atlas = load_own(path, self.inputs.atlas, self.path("names_file"))
        transform = self.path("transform_file")
        matrix = read_affine(transform) if transform else np.eye(4)
        result = segment(atlas, Registration.affine(matrix), mask)
        inside, whole = np.count_nonzero(result.labels), sum(result.sizes.values())
        if inside < _MIN_INSIDE * whole:
            logger.warning(
                "Only %.0f%% of the labelled volume of %s lies in the scan's brain mask. Check "
                "the overlay, and that it was drawn on this subject's image.",
                *(100 * inside / whole, path.name),
            )
        metadata = {"Transform": transform.name} if transform else {}
        image, table = self.write_labels(atlas, result, grid, metadata)
        index = write_segmentations(self.folder / "segmentations.json", {image: result})
        labelled = atlas.labels.sample(apply_affine(matrix, mask.points()), order=0, fill=0) > 0
        extent = write_image(self.folder / f"label-{atlas.name}_mask.nii.gz", labelled, grid)
        files = {"labels_file": image, "segmentations_file": index, "extent_file": extent}
        return {**files, "written": [image, table]}
