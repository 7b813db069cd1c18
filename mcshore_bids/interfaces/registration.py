"""Stages that register a scan to the templates and bring the atlases onto its grid."""

import logging
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd
from nipype.interfaces.base import File, traits

from mcshore_bids.imaging.atlas import JHU_TO_MNI2009, Atlas, Segmentation, segment
from mcshore_bids.imaging.mapping import LEAST_SCORE, Registration
from mcshore_bids.imaging.series import Grid
from mcshore_bids.imaging.volume import Volume
from mcshore_bids.interfaces.base import Stage, StageInputs, StageOutputs
from mcshore_bids.io.atlases import jhu
from mcshore_bids.io.atlases.labels import load_custom, read_volume
from mcshore_bids.io.atlases.templates import (
    JHU_FA,
    MNI_T1,
    Template,
    load_mni,
    load_tissue,
    write_displacements,
)
from mcshore_bids.io.derivatives.naming import Destination
from mcshore_bids.io.formats import store

logger = logging.getLogger(__name__)

#: A scan that holds less of the template's brain gives the registration little to hold on to.
_LEAST_OVERLAP = 0.5


class _ScanInputs(StageInputs):
    series_file = File(exists=True, mandatory=True)
    mask_file = File(exists=True, mandatory=True)
    destination = traits.Instance(Destination, mandatory=True)


class _RegisterInputs(_ScanInputs):
    tensor_file = File(exists=True, mandatory=True)
    fa_template = File(exists=True, desc="register FA to this image")
    to_t1 = traits.Bool(True, usedefault=True, desc="register to the MNI152 T1")


class _RegisterOutputs(StageOutputs):
    registrations_file = File(exists=True, desc="by template; none if the scan cannot have any")


class Register(Stage):
    """Register a scan to the JHU FA template, the MNI152 T1 or both, and save the transforms."""

    input_spec, output_spec = _RegisterInputs, _RegisterOutputs

    def _run(self) -> dict[str, Any]:
        # DIPY's registration takes a second to import, which a run without atlases is spared.
        from mcshore_bids.imaging.registration import register, t1_like, why_unregistrable

        affine = store.load(self.inputs.series_file).grid.affine
        mask = Volume(store.load(self.inputs.mask_file), affine)
        tensor, pairs = store.load(self.inputs.tensor_file), {}
        if reason := why_unregistrable(mask, tensor.fa):
            logger.info("Registration and the atlases were skipped: %s.", reason)
            return {"registrations_file": self.save({}, "registrations"), "written": []}
        if self.inputs.fa_template:
            pairs[JHU_FA] = Volume(tensor.fa, affine), read_volume(Path(self.inputs.fa_template))
        if self.inputs.to_t1:
            pairs[MNI_T1] = Volume(t1_like(tensor.fa, tensor.md), affine), load_mni("t1")
        results = self.workers.map(lambda p: register(p[0], mask.data, p[1]), [*pairs.values()])
        registrations = dict(zip(pairs, results, strict=True))
        written: list[Path] = []
        for template, registration in registrations.items():
            _announce(template, registration)
            written += self._write(template, registration, mask)
        return {"registrations_file": self.save(registrations, "registrations"), "written": written}

    def _write(self, template: Template, registration: Registration, scan: Volume) -> list[Path]:
        destination, written = self.inputs.destination, []
        # To bring an image onto a grid, each voxel of that grid must say where it lies in it.
        for origin, target, grid, locate in (
            (template.space, "dwi", scan, registration.to_template),
            ("dwi", template.space, registration.backward, registration.to_scan),
        ):
            path = destination.path("xfm", ".nii.gz", from_=origin, to=target, mode="image")
            destination.write_sidecar(
                path,
                description=f"ITK displacement field that resamples images from {origin} space "
                f"to {target} space. It includes the affine part.",
                units="mm",
                metadata=_describe(template, registration),
            )
            written.append(write_displacements(path, grid, locate(grid.points())))
        return written


class _WarpInputs(_ScanInputs):
    registrations_file = File(exists=True, mandatory=True)
    jhu = traits.Bool(False, usedefault=True, desc="wanted, whether or not it was found")
    jhu_labels = File(exists=True)
    jhu_names = File(exists=True)
    tissue = traits.Bool(False, usedefault=True)
    custom_labels = File(exists=True)
    custom_names = File(exists=True, desc="found beside the labels; here to be hashed")


class _WarpOutputs(StageOutputs):
    segmentations_file = File(exists=True)


class WarpAtlases(Stage):
    """Bring each atlas onto the scan's grid, by nearest neighbour."""

    input_spec, output_spec = _WarpInputs, _WarpOutputs

    def _run(self) -> dict[str, Any]:
        grid = store.load(self.inputs.series_file).grid
        mask = Volume(store.load(self.inputs.mask_file), grid.affine)
        registrations = store.load(self.inputs.registrations_file)
        segmentations, written = [], []
        for atlas, template in self._atlases(JHU_FA in registrations) if registrations else ():
            segmentations.append(segment(atlas, registrations[template], mask))
            metadata = _describe(template, registrations[template])
            written += self._write(atlas, segmentations[-1], grid, metadata)
        return {"segmentations_file": self.save(segmentations, "segmentations"), "written": written}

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
            yield load_custom(Path(inputs.custom_labels)), MNI_T1

    def _write(
        self, atlas: Atlas, segmentation: Segmentation, grid: Grid, metadata: dict[str, Any]
    ) -> list[Path]:
        rows = [(n, name, atlas.abbreviations.get(n)) for n, name in atlas.names.items()]
        table = pd.DataFrame(rows, columns=["index", "name", "abbreviation"])
        description = f"The {atlas.name} atlas on the scan's grid, inside the brain mask."
        shared = {"description": description, "metadata": metadata, "seg": atlas.name}
        return [
            self.inputs.destination.write_image(segmentation.labels, grid, "dseg", **shared),
            self.inputs.destination.write_table(table, "dseg", **shared),
        ]


def _describe(template: Template, registration: Registration) -> dict[str, Any]:
    return {
        "Template": template.title,
        "TemplateSpace": template.space,
        "RegistrationScore": round(registration.score, 3),
        "RegistrationPoor": registration.is_poor,
        "TemplateOverlap": round(registration.overlap, 3),
    }


def _announce(template: Template, registration: Registration) -> None:
    if registration.is_poor:
        logger.warning(
            "The registration to the %s template is poor: it scores %.2f, and a good one at "
            "least %.2f. Check the brain mask and the atlas overlay before using the regions.",
            template.title,
            registration.score,
            LEAST_SCORE,
        )
    if registration.overlap < _LEAST_OVERLAP:
        logger.warning(
            "The scan holds less than half of the brain, so the atlases may be misplaced. "
            "Check the atlas overlay and each region's coverage."
        )
