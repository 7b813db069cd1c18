"""The files that make up one series, as found and before they are read."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from mcshore_bids.errors import InputError

#: Where ``mcshore import`` puts masks, within the dataset.
MASKS = Path("derivatives", "masks")


def parse_name(path: Path) -> tuple[dict[str, str], str, str]:
    """Split a BIDS file name into its entities, suffix and extension.

    Examples
    --------
    >>> parse_name(Path("sub-01_acq-b_dwi.nii.gz"))
    ({'sub': '01', 'acq': 'b'}, 'dwi', '.nii.gz')
    """
    stem, dot, extension = path.name.partition(".")
    *pairs, suffix = stem.split("_")
    return dict(pair.partition("-")[::2] for pair in pairs), suffix, dot + extension


@dataclass(frozen=True)
class ImageFiles:
    """One image and the files that describe it.

    Attributes
    ----------
    sidecars
        The JSON files that apply, from the most general to the image's own.
    table
        A ``_dwi.tsv`` with a row for each volume.
    scanner_table
        Gradients in MRtrix3's ``.b`` format, to be read in place of `bval` and `bvec`.
    voxel_frame
        `bvec` follows the voxel axes, as QSIPrep writes it, and not FSL's rule.
    """

    image: Path
    sidecars: tuple[Path, ...] = ()
    bval: Path | None = None
    bvec: Path | None = None
    table: Path | None = None
    scanner_table: Path | None = None
    voxel_frame: bool = False
    phase: "ImageFiles | None" = None

    @property
    def entities(self) -> dict[str, str]:
        """The entities in the image's name."""
        return parse_name(self.image)[0]

    @property
    def suffix(self) -> str:
        """The last word of the image's name, such as ``dwi`` or ``phasediff``."""
        return parse_name(self.image)[1]

    @property
    def timing_files(self) -> tuple[Path, ...]:
        """The files that may hold its timings."""
        return (*self.sidecars, self.table) if self.table else self.sidecars

    @property
    def files(self) -> tuple[Path, ...]:
        """Every file, the image first."""
        own = (self.image, self.bval, self.bvec, self.scanner_table, *self.timing_files)
        return (*filter(None, own), *(self.phase.files if self.phase else ()))


#: The images of one field map.
FieldMapFiles = tuple[ImageFiles, ...]


class UnusedImage(NamedTuple):
    """Why a field map is not used. That is `expected` if the series has another."""

    reason: InputError
    expected: bool


@dataclass(frozen=True)
class Source:
    """What becomes one series and one set of outputs.

    Attributes
    ----------
    entities
        Those of the output names, in order.
    scans
        Several where each inversion or echo time has an image of its own.
    originals
        The raw scans that preprocessed `scans` stand for. They supply timings that were lost.
    reverse
        The first of `fieldmaps` that is one scan with the opposite phase encoding.
    fieldmaps
        All that can correct its distortion, best first.
    unused
        The images that might have done so, each with the reason why it does not.
    """

    entities: dict[str, str]
    scans: tuple[ImageFiles, ...]
    mask: Path | None = None
    preprocessed: bool = False
    originals: tuple[ImageFiles, ...] = ()
    reverse: FieldMapFiles = ()
    fieldmaps: tuple[FieldMapFiles, ...] = ()
    unused: tuple[UnusedImage, ...] = field(default=(), repr=False, compare=False)

    @property
    def name(self) -> str:
        """The start of its output names, such as ``sub-01_ses-a``."""
        stem = "_".join(f"{key}-{value}" for key, value in self.entities.items())
        return stem or self.images[0].name

    @property
    def images(self) -> tuple[Path, ...]:
        """The images that are fitted."""
        return tuple(scan.image for scan in self.scans)

    @property
    def has_phase(self) -> bool:
        """Whether every image has a phase image."""
        return all(scan.phase for scan in self.scans)

    @property
    def files(self) -> tuple[Path, ...]:
        """Every input file that is there, once. Unfetched ones that a run can spare are not."""
        groups = (self.scans, self.reverse, *self.fieldmaps)
        files = [file for scans in groups for scan in scans for file in scan.files]
        files += [file for scan in self.originals for file in scan.timing_files]
        return tuple(file for file in dict.fromkeys([*files, self.mask]) if file and file.exists())
