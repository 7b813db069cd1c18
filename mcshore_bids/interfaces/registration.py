"""Stages that register a scan to the templates and bring the atlases onto its grid."""

import logging
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from nibabel.affines import apply_affine
from nipype.interfaces.base import File, InputMultiObject, traits
from nipype.utils.filemanip import ensure_list

from mcshore_bids.arrays import Array
from mcshore_bids.compat.fields import with_old_fields
from mcshore_bids.errors import MCShoreError
from mcshore_bids.imaging.atlas import JHU_TO_MNI2009, Atlas, Segmentation, segment
from mcshore_bids.imaging.mapping import MIN_SCORE, Registration
from mcshore_bids.imaging.registration import register, t1_like, ventricle_volume, why_unregistrable
from mcshore_bids.imaging.series import Grid
from mcshore_bids.imaging.volume import Volume
from mcshore_bids.interfaces.base import InFile, Stage, StageInputs, StageOutputs
from mcshore_bids.io.atlases import jhu
from mcshore_bids.io.atlases.labels import load_custom, names_beside, read_volume
from mcshore_bids.io.atlases.spaces import MNI_SHAPES, SPACES, covering_grid
from mcshore_bids.io.atlases.templates import (
    JHU_FA,
    MNI_T1,
    Template,
    load_mni,
    load_tissue,
    write_displacements,
)
from mcshore_bids.io.derivatives.indexes import (
    read_on_grid,
    read_registrations,
    write_registrations,
    write_segmentations,
)
from mcshore_bids.io.formats import store
from mcshore_bids.io.formats.images import read_header, same_grid
from mcshore_bids.model.initial_fit import TensorFit

logger = logging.getLogger(__name__)

#: Warn if a scan holds less than this fraction of the template's brain. Not tuned.
_MIN_OVERLAP = 0.5
#: Warn of ventricles larger than this, in ml. In ``benchmarks.regions``, the Dice overlap of the
#: internal capsule falls under 0.85 from here on.
_MAX_VENTRICLES = 80.0
#: A mask of more than this fraction of the brain is a tissue or a hemisphere. Not tuned.
_MAX_LESION = 1 / 3


class ScanInputs(StageInputs):
    """The inputs of a stage that works on a scan's grid."""

    mask_file = InFile("brain mask", mandatory=True)
    series_file = InFile("any image on the scan's grid; by default the grid is that of the mask")


class ScanStage(Stage):
    """A stage that works on a scan's grid, and does not read its series."""

    copies = 0.0

    def brain(self, *others: Path | None) -> tuple[Volume, Grid]:
        """Return the mask, on the grid of the first image that was given."""
        grid = read_header(
            next(filter(None, [self.path("series_file"), *others, self.path("mask_file")]))
        ).grid
        return Volume(self.mask(grid), grid.affine), grid

    def tensor_maps(self, grid: Grid) -> list[Array]:
        """Return FA and MD, for a stage that has `TensorInputs`."""
        if tensor_file := self.path("tensor_file"):
            tensor = store.load(tensor_file, TensorFit)
            return [tensor.fa, tensor.md]
        return [read_on_grid(Path(p), grid) for p in (self.inputs.fa_file, self.inputs.md_file)]

    def write_labels(
        self, atlas: Atlas, segmentation: Segmentation, grid: Grid, metadata: dict[str, Any]
    ) -> list[Path]:
        """Write a label image, and the table of its names."""
        rows = [(n, name, atlas.abbreviations.get(n)) for n, name in atlas.names.items()]
        table = pd.DataFrame(rows, columns=["index", "name", "abbreviation"])
        text = f"The {atlas.name} atlas on the scan's grid, inside the brain mask."
        shared: dict[str, Any] = {"description": text, "metadata": metadata, "seg": atlas.name}
        return [
            self.destination.write_image(segmentation.labels, grid, "dseg", **shared),
            self.destination.write_table(table, "dseg", **shared),
        ]


class TensorInputs(ScanInputs):
    """The inputs of a stage that aligns a scan by its tensor maps."""

    fa_file = InFile(
        "fractional anisotropy", mandatory=True, xor=["tensor_file"], requires=["md_file"]
    )
    md_file = InFile("mean diffusivity, in mm²/s")
    tensor_file = InFile("from FitTensor, in place of the two maps")
    force = traits.Bool(False, usedefault=True, desc="also if the mask is small for a human brain")


@with_old_fields("destination")
class _RegisterInputs(TensorInputs):
    fa_template = InFile("register FA to this image, in the space of the JHU atlas")
    to_t1 = traits.Bool(True, usedefault=True, desc="register to the MNI152 T1")
    output_spaces = traits.List(traits.Enum(*SPACES), desc="further spaces to write fields for")
    lesion_files = InputMultiObject(InFile(), desc="masks on the scan's grid, left out of the cost")


class _RegisterOutputs(StageOutputs):
    registrations_file = File(exists=True, desc="JSON index; empty if the scan cannot have any")
    to_scan_files = traits.List(File(), desc="ITK fields that resample each template to the scan")
    to_template_files = traits.List(File(), desc="ITK fields that resample the scan to each")


class Register(ScanStage):
    """Register a scan to the JHU FA template, the MNI152 T1 or both, and save the transforms.

    The transforms of both standard spaces come from the T1 template where it is used. The JHU
    template, whose brain is smaller than that of either space, then serves its own labels alone.

    Examples
    --------
    >>> stage = Register(fa_file="fa.nii.gz", md_file="md.nii.gz", mask_file="mask.nii.gz")
    >>> stage.run().outputs.to_scan_files
    ['.../from-MNI152NLin2009aSym_to-dwi_mode-image_xfm.nii.gz']
    """

    input_spec, output_spec = _RegisterInputs, _RegisterOutputs

    def _run(self) -> dict[str, Any]:
        mask, grid = self.brain(self.path("fa_file"))
        fa, md = self.tensor_maps(grid)
        registrations, written = {}, list[Path]()
        if reason := why_unregistrable(mask, fa, any_size=self.inputs.force):
            logger.info("Registration and the atlases were skipped: %s.", reason)
        elif found := self._register(fa, md, mask, lesion := self._lesion(mask, grid)):
            ventricles = ventricle_volume(np.where(lesion, np.nan, md), mask)
            _announce(found, ventricles)
            registrations = {template.space: each for template, each in found.items()}
            template = MNI_T1 if MNI_T1 in found else JHU_FA
            metadata = _describe(template, found[template]) | {
                "VentricleVolume": round(ventricles, 1),
                "ExcludedLesionVolume": round(lesion.sum() * mask.voxel_volume / 1000, 1),
            }
            for space in dict.fromkeys([*registrations, *(self.inputs.output_spaces or ())]):
                written += self._write(space, template, found[template], mask, metadata)
        index = write_registrations(self.folder / "registrations.json", registrations)
        fields = {"to_scan_files": written[::2], "to_template_files": written[1::2]}
        return {"registrations_file": index, "written": written, **fields}

    def _lesion(self, mask: Volume, grid: Grid) -> Array:
        lesion = np.zeros(grid.shape, bool)
        for path in map(Path, self.inputs.lesion_files or ()):
            inside = read_on_grid(path, grid) > 0
            if inside.sum() > _MAX_LESION * mask.data.sum():
                message = "%s is over a third of the brain, so registration does not leave it out."
                logger.warning(message, path.name)
            else:
                lesion |= inside
        return lesion

    def _register(
        self, fa: Array, md: Array, mask: Volume, lesion: Array
    ) -> dict[Template, Registration]:
        pairs = {}
        if fa_template := self.path("fa_template"):
            pairs[JHU_FA] = Volume(fa, mask.affine), read_volume(fa_template)
        if self.inputs.to_t1:
            pairs[MNI_T1] = Volume(t1_like(fa, md), mask.affine), load_mni("t1")
        found = self.workers.map(
            lambda p: register(p[0], mask.data, p[1], lesion), [*pairs.values()]
        )
        return dict(zip(pairs, found, strict=True))

    def _write(
        self,
        space: str,
        template: Template,
        registration: Registration,
        scan: Volume,
        metadata: dict[str, Any],
    ) -> Iterator[Path]:
        """Write the fields from a standard space to the scan, and back."""
        to_template = np.linalg.solve(template.to_mni2009, SPACES[space].to_mni2009)
        standard = covering_grid(registration.backward)
        in_scan = registration.to_scan(apply_affine(to_template, standard.points()))
        in_space = apply_affine(np.linalg.inv(to_template), registration.to_template(scan.points()))
        # To bring an image onto a grid, each voxel of that grid must say where it lies in it.
        for origin, target, grid, points in (
            (space, "dwi", scan, in_space),
            ("dwi", space, standard, in_scan),
        ):
            path = self.destination.path("xfm", ".nii.gz", from_=origin, to=target, mode="image")
            self.destination.write_sidecar(
                path,
                description=f"ITK displacement field that resamples images from {origin} space "
                f"to {target} space. It includes the affine part.",
                units="mm",
                metadata=metadata | {"SpaceDefinition": SPACES[space].definition},
            )
            yield write_displacements(path, grid, points)


@with_old_fields("destination")
class _WarpInputs(ScanInputs):
    registrations_file = InFile("from Register", mandatory=True)
    jhu = traits.Bool(False, usedefault=True, desc="warn if the JHU labels are not given")
    jhu_labels = InFile("the JHU ICBM-DTI-81 label image")
    jhu_names = InFile("the names of its labels")
    tissue = traits.Bool(False, usedefault=True, desc="warp white and grey matter of the MNI152")
    custom_labels = InFile("any label image in MNI space")
    custom_names = InFile("the names of its labels, where no table of them lies beside it")

    def also_used(self) -> list[Any]:
        return [names_beside(Path(path)) for path in ensure_list(self.custom_labels or [])]


class _WarpOutputs(StageOutputs):
    segmentations_file = File(exists=True, desc="JSON index of all the label images")
    jhu_file = File(exists=True, desc="JHU labels on the scan's grid, with a TSV of names beside")
    tissue_file = File(exists=True, desc="likewise, grey (1) and white (2) matter")
    custom_file = File(exists=True, desc="likewise, the custom labels")


class WarpAtlases(ScanStage):
    """Bring each atlas onto the scan's grid, by nearest neighbour.

    Examples
    --------
    >>> warp = WarpAtlases(registrations_file="registrations.json", mask_file="mask.nii.gz")
    >>> warp.run(tissue=True).outputs.tissue_file
    '.../seg-tissue_dseg.nii.gz'
    """

    input_spec, output_spec = _WarpInputs, _WarpOutputs

    def _run(self) -> dict[str, Any]:
        (mask, grid), found = self.brain(), read_registrations(self.inputs.registrations_file)
        entries, images, written = {}, {}, []
        for atlas, template in self._atlases(JHU_FA.space in found) if found else ():
            if not (registration := found.get(template.space)):
                raise MCShoreError(f"The {atlas.name} atlas needs Register with to_t1=True.")
            if atlas.name == "custom":
                _warn_if_native(atlas.labels, grid)
            result = segment(atlas, registration, mask)
            image, table = self.write_labels(atlas, result, grid, _describe(template, registration))
            entries[image] = result
            images[f"{atlas.name.lower()}_file"] = image
            written += [image, table]
        index = write_segmentations(self.folder / "segmentations.json", entries)
        return {"segmentations_file": index, "written": written, **images}

    def _atlases(self, has_fa_template: bool) -> Iterator[tuple[Atlas, Template]]:
        """Yield each atlas, in the space of the template that carries it to the scan."""
        inputs = self.inputs
        if inputs.jhu_labels:
            names = Path(inputs.jhu_names) if inputs.jhu_names else None
            atlas = jhu.load_jhu(Path(inputs.jhu_labels), names)
            if has_fa_template:
                yield atlas, JHU_FA
            else:
                logger.info(
                    "The JHU FA template was not found, so the JHU labels were placed through "
                    "the MNI152 T1, which is less exact. %s",
                    jhu.HOW_TO_GET,
                )
                yield atlas.moved(JHU_TO_MNI2009), MNI_T1
        elif inputs.jhu:
            logger.warning("The JHU atlas was not found and was left out. %s", jhu.HOW_TO_GET)
        if inputs.tissue:
            yield load_tissue(), MNI_T1
        if inputs.custom_labels:
            yield load_custom(Path(inputs.custom_labels), self.path("custom_names")), MNI_T1


def _warn_if_native(labels: Volume, scan: Grid) -> None:
    own = Grid(labels.data.shape, labels.affine)
    if own.shape not in MNI_SHAPES and same_grid(own, scan):
        logger.warning(
            "The custom labels are on the scan's grid, but are placed through MNI space. A "
            "subject's own labels go to WarpLabels, or to --atlases."
        )


def _describe(template: Template, registration: Registration) -> dict[str, Any]:
    return {
        "Template": template.title,
        "TemplateSpace": template.space,
        "RegistrationScore": round(registration.score, 3),
        "RegistrationPoor": registration.is_poor,
        "TemplateOverlap": round(registration.overlap, 3),
    }


def _announce(registrations: dict[Template, Registration], ventricles: float) -> None:
    for template, registration in registrations.items():
        if registration.is_poor:
            logger.warning(
                "The registration to the %s template is poor: it scores %.2f, and a good one at "
                "least %.2f. Check the brain mask and the atlas overlay before using the regions.",
                *(template.title, registration.score, MIN_SCORE),
            )
    if any(registration.overlap < _MIN_OVERLAP for registration in registrations.values()):
        logger.warning(
            "The scan holds less than half of the brain, so the atlases may be misplaced. "
            "Check the atlas overlay and each region's coverage."
        )
    if ventricles > _MAX_VENTRICLES:
        logger.warning(
            "The ventricles, with any fluid that adjoins them, hold about %.0f ml. Above %.0f ml "
            "the atlas regions beside them are displaced even if the registration scores well. "
            "Check the atlas overlay, or give the subject's own labels as --atlases.",
            *(ventricles, _MAX_VENTRICLES),
        )
