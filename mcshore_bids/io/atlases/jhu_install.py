"""Installing pinned copies of the JHU files. Nothing else in the package uses the network."""

import logging
import shutil
import tempfile
from dataclasses import dataclass
from pathlib import Path

import pooch

from mcshore_bids.errors import InputError
from mcshore_bids.io.atlases.jhu import find_image
from mcshore_bids.io.formats.atomic import atomic_path, write_text

logger = logging.getLogger(__name__)

LICENCE = """\
The JHU ICBM-DTI-81 white-matter labels and FA template come from Susumu Mori's
laboratory at Johns Hopkins University. They are distributed under the licence of
the FMRIB Software Library (FSL), and not under the MIT licence of mcshore-bids.

In short:
  - They are for non-commercial use only. Paid services, and research towards a
    product for sale, count as commercial.
  - You may pass them on only free of charge, complete, and under the same terms.
  - They come without warranty, and you bear any claim that arises from your use.

This is a summary. The FSL licence itself, published with FSL, is what binds you.
For commercial use, ask the atlas's owners at Johns Hopkins University.
"""


@dataclass(frozen=True)
class _Pinned:
    """One file at one commit of a public repository."""

    stem: str
    url: str
    sha256: str

    @property
    def name(self) -> str:
        return f"{self.stem}.nii.gz"


_PINNED = (
    _Pinned(
        "JHU-ICBM-labels-1mm",
        "https://raw.githubusercontent.com/neurodata/neuroparc/"
        "5a5e7469671e65cb58087c47b69d0edb71dc2966/"
        "atlases/label/Human/JHU_space-MNI152NLin6_res-1x1x1.nii.gz",
        "23eaaf1bc8edfb90224c74be2650ed69a6da8dff9944da3f486ce25e1e5ee60d",
    ),
    _Pinned(
        "JHU-ICBM-FA-2mm",
        "https://raw.githubusercontent.com/CSIM-Toolkits/MSLesionTrackExtension/"
        "4470e1df2a0072dee58e0a755bf8968bda3e2e10/"
        "DTILesionTrack/DTI-Templates/JHU-ICBM-FA-2mm.nii.gz",
        "d9def5c8482674db313e097c2fe39ea9f4fe79252f596ed82fc3bfbf6ed0f417",
    ),
)


def install_jhu(folder: Path, *, source: str | None = None) -> list[Path]:
    """Install the labels and the FA template, once both have the right checksum.

    Parameters
    ----------
    folder
        They go into its subfolder ``JHU``. A file that is intact there is not fetched again.
    source
        A folder, or the URL of one, that holds the two files. By default, the pinned addresses.

    Returns
    -------
    list of Path
        The two images.

    Raises
    ------
    InputError
        If a file cannot be fetched, is not the pinned one, or cannot be written.
    """
    target = folder / "JHU"
    wanted = [file for file in _PINNED if not _is_intact(target / file.name, file)]
    with tempfile.TemporaryDirectory() as scratch:
        copies = {file.name: _fetch(file, source, Path(scratch)) for file in wanted}
        try:
            if copies:
                write_text(target / "LICENCE.txt", LICENCE)
            for name, copy in copies.items():
                with atomic_path(target / name) as partial:
                    shutil.copyfile(copy, partial)
        except OSError as error:
            cause = f"it cannot be written to ({error.strerror})"
            raise InputError(folder, cause, "Choose another folder with --atlas-dir.") from error
    return [target / file.name for file in _PINNED]


def _fetch(file: _Pinned, source: str | None, scratch: Path) -> Path:
    if source is None or source.lower().startswith(("http://", "https://")):
        origin = file.url if source is None else f"{source.rstrip('/')}/{file.name}"
        copy = _download(origin, scratch / file.name)
    elif found := find_image([Path(source)], [file.stem]):
        origin, copy = str(found), found
    else:
        raise InputError(source, f"it is not a folder that holds {file.name}", "Check --source.")
    if not _is_intact(copy, file):
        remedy = "Nothing was installed. To use another copy as it is, give it as --atlas-dir."
        raise InputError(origin, "its checksum is not that of the pinned file", remedy)
    return copy


def _download(url: str, path: Path) -> Path:
    logger.info("Downloading %s", url)
    try:
        pooch.HTTPDownloader(timeout=60)(url, str(path), None)
    except (OSError, ValueError) as error:
        remedy = "Try again, or copy the files by other means and give their folder as --source."
        raise InputError(url, f"it could not be downloaded ({error})", remedy) from error
    return path


def _is_intact(path: Path, file: _Pinned) -> bool:
    try:
        return bool(pooch.file_hash(str(path)) == file.sha256)
    except OSError:
        return False
