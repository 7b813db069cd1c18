"""The largest inputs that are read. Each is far above real data, and is checked before reading."""

import logging
import os
from pathlib import Path

from mcshore_bids.errors import InputError

logger = logging.getLogger(__name__)

#: A variable and no option, since the limits also hold for the tools and the Python interfaces.
_OVERRIDE = "MCSHORE_IGNORE_LIMITS"

#: Voxels along one axis of an image.
MAX_AXIS = 2048
#: Voxels in one volume.
MAX_VOXELS = 512**3
#: Volumes in a series, and so rows in its tables.
MAX_VOLUMES = 20_000
#: Voxels times volumes: 32 GB as float32, fifteen times all of MUDI.
MAX_VALUES = 8 * 10**9
#: Bytes in a table or a sidecar.
MAX_TEXT_BYTES = 16 * 10**6
#: Cells in a table with a header, such as ``participants.tsv``.
MAX_CELLS = 2 * 10**6
#: Numbers in a gradient table: enough for twelve columns, of which a decimal comma splits each.
MAX_NUMBERS = 25 * MAX_VOLUMES


def refuse(path: str | os.PathLike[str], cause: str, remedy: str) -> None:
    """Raise `InputError` for a file beyond a limit, or only warn if the user has lifted them."""
    if os.environ.get(_OVERRIDE, "0") in ("", "0"):
        raise InputError(path, cause, f"{remedy} To read it as it is, set {_OVERRIDE}=1.")
    logger.warning("%s: %s. It is read because %s is set.", Path(path).name, cause, _OVERRIDE)
