"""Adding an image and its table to a BIDS dataset."""

import logging
import shutil
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal

from mcshore_bids.arrays import Array
from mcshore_bids.errors import InputError, ModelError, Problems
from mcshore_bids.imaging.series import Grid
from mcshore_bids.io.bids.by_slice import describe_slices
from mcshore_bids.io.bids.raw import (
    add_participant,
    timing_metadata,
    write_by_slice,
    write_dataset,
    write_gradients,
)
from mcshore_bids.io.bids.source import MASKS
from mcshore_bids.io.formats.atomic import atomic_path, write_image, write_json
from mcshore_bids.io.formats.frames import fsl_to_scanner, voxel_to_scanner
from mcshore_bids.io.formats.gradients import check_length
from mcshore_bids.io.formats.images import (
    Header,
    load_mask,
    read_header,
    read_volumes,
    verify_image,
)
from mcshore_bids.io.formats.nifti import is_gzipped
from mcshore_bids.io.formats.protocol import read_protocol
from mcshore_bids.io.formats.slice_protocol import SliceTiming, read_slice_protocol
from mcshore_bids.model.acquisition import Acquisition
from mcshore_bids.model.slices import SliceTable

logger = logging.getLogger(__name__)

_TO_SCANNER = {"fsl": fsl_to_scanner, "voxel": voxel_to_scanner, "scanner": lambda bvecs, _: bvecs}


@dataclass(frozen=True, kw_only=True)
class Import:
    """One scan to import.

    `frame` is that of the table's directions. `slices` gives each slice along the voxel axis
    `slice_axis` its own inversion time, unless the table has a row for each slice.
    """

    image: Path
    table: Path
    bids_dir: Path
    subject: str
    session: str | None = None
    mask: Path | None = None
    frame: Literal["fsl", "scanner", "voxel"] = "fsl"
    overwrite: bool = False
    slices: SliceTiming | None = None
    slice_axis: int = 2

    @property
    def stem(self) -> Path:
        """The path of the imported files, without their extension."""
        return self._path(self.bids_dir, "dwi")

    def run(self, **table_options: Any) -> Acquisition:
        """Check everything, then write. The options are those of `read_protocol`.

        Where the slices have their own timing, the first slice's acquisition is returned.
        """
        header, protocols, mask = self._check(table_options)
        grid, to_scanner = _placed(header.grid), _TO_SCANNER[self.frame]
        acquisition, *others = (
            p.replace(bvecs=to_scanner(p.bvecs, grid.affine)) for p in protocols
        )
        write_dataset(self.bids_dir, self.bids_dir.resolve().name)
        # A table of the scan that is being replaced would win over the new sidecar.
        if self.overwrite and self.stem.with_suffix(".tsv").resolve() != self.table.resolve():
            self.stem.with_suffix(".tsv").unlink(missing_ok=True)
        if others:
            by_slice, axis = [acquisition, *others], self.slice_axis
            sidecar = write_by_slice(self.bids_dir, self.stem, by_slice, grid.affine, axis)
            logger.info("The slices: %s.", describe_slices(SliceTable.sorting(by_slice, axis)))
        else:
            write_gradients(self.stem, acquisition, grid.affine)
            sidecar = timing_metadata(acquisition)
        write_json(self.stem.with_suffix(".json"), sidecar)
        self._write_mask(mask, grid)
        # The image goes last, since without it nobody takes the other files for a scan.
        _copy_image(header, grid, self.stem.with_suffix(".nii.gz"))
        self.stem.with_suffix(".nii").unlink(missing_ok=True)
        add_participant(self.bids_dir, self.subject)
        return acquisition

    def _check(
        self, table_options: dict[str, Any]
    ) -> tuple[Header, list[Acquisition], Array | None]:
        problems = Problems()
        header = problems.attempt(read_header, self.image)
        protocol = problems.attempt(self._protocols, header, table_options)
        mask = problems.attempt(load_mask, self.mask, header.grid) if self.mask and header else None
        if self.bids_dir.exists() and not self.bids_dir.is_dir():
            problems.add(InputError(self.bids_dir, "it is not a folder", "Check the path."))
        for existing in self.stem.parent.glob(f"{self.stem.name}.nii*"):
            if existing.resolve() == self.image.resolve():
                problems.add(InputError(existing, "it would replace itself", "Move it out first."))
            elif not self.overwrite:
                remedy = "Choose another label, or add --overwrite."
                problems.add(InputError(existing, "it exists already", remedy))
        problems.raise_any()
        assert header and protocol  # noqa: PT018
        verify_image(header)
        return header, protocol, mask

    def _protocols(self, header: Header | None, options: dict[str, Any]) -> list[Acquisition]:
        """Return the acquisition of the whole image, or that of each of its slices."""
        timings = {key: value for key, value in options.items() if key != "columns"}
        by_slice = read_slice_protocol(self.table, **timings)
        protocols = by_slice or [read_protocol(self.table, **options)]
        if header is None:
            return protocols
        slices = header.grid.shape[self.slice_axis]
        if by_slice and (self.slices or len(by_slice) != slices):
            cause = f"it lists {len(by_slice)} slices of each volume, and the image has {slices}"
            raise InputError(
                self.table, cause, "Check --slice-axis, and give no other slice option."
            )
        if self.slices:
            try:
                return self.slices.by_slice(protocols[0], header.volumes, slices)
            except ModelError as error:
                raise InputError(self.table, str(error), "Check the slice options.") from None
        what = "volumes" if by_slice else "rows"
        check_length(self.table, what, len(protocols[0]), self.image, header.volumes)
        return protocols

    def _write_mask(self, mask: Array | None, grid: Grid) -> None:
        stem = self._path(self.bids_dir / MASKS, "desc-brain_mask")
        if mask is None:
            if stem.with_suffix(".nii.gz").exists():
                logger.warning("The mask of an earlier import was kept: %s.nii.gz", stem)
            return
        write_dataset(self.bids_dir / MASKS, "Brain masks", derivative=True)
        write_json(stem.with_suffix(".json"), {"Type": "Brain", "Description": "Imported mask"})
        write_image(stem.with_suffix(".nii.gz"), mask, grid)

    def _path(self, root: Path, ending: str) -> Path:
        levels = [f"sub-{self.subject}", *([f"ses-{self.session}"] if self.session else [])]
        return root.joinpath(*levels, "dwi", "_".join([*levels, ending]))


def _placed(grid: Grid) -> Grid:
    """Declare the orientation that is assumed for an image without one, as the validator asks."""
    return grid if grid.qform_code or grid.sform_code else replace(grid, qform_code=1, sform_code=1)


def _copy_image(header: Header, grid: Grid, target: Path) -> None:
    """Copy the bytes where they are valid BIDS as they stand, which keeps the whole header."""
    if is_gzipped(header.path) and grid is header.grid and len(header.nifti.get_data_shape()) == 4:
        with atomic_path(target) as partial:
            shutil.copyfile(header.path, partial)
    else:
        write_image(target, read_volumes([header]), grid)
