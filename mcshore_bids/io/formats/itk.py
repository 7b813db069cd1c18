"""Affine transforms in ITK's text format, which ANTs reads.

A transform that resamples a moving image onto a fixed one takes points of the fixed image to the
moving one. ITK's points are LPS+, and ours are RAS+.
"""

import re
from pathlib import Path

import numpy as np
from nibabel.affines import from_matvec

from mcshore_bids.arrays import Array
from mcshore_bids.errors import InputError
from mcshore_bids.io.formats.atomic import write_text
from mcshore_bids.io.formats.text import read_text

_FLIP = np.diag([-1.0, -1, 1, 1])
_REMEDY = "Convert it with `ConvertTransformFile 3 IN OUT.txt --convertToAffineType`."


def write_affine(path: Path, matrix: Array) -> Path:
    """Write a matrix (4, 4) that takes RAS+ points of the fixed image to the moving one."""
    lps = _FLIP @ matrix @ _FLIP
    parameters = " ".join(f"{value:.10g}" for value in (*lps[:3, :3].ravel(), *lps[:3, 3]))
    return write_text(
        path,
        "#Insight Transform File V1.0\n#Transform 0\nTransform: AffineTransform_double_3_3\n"
        f"Parameters: {parameters}\nFixedParameters: 0 0 0\n",
    )


def read_affine(path: Path) -> Array:
    """Read a file of one affine transform, as the matrix that `write_affine` takes."""
    text = read_text(path) if path.suffix in {".txt", ".tfm"} else ""
    lines = re.findall(r"(?m)^[ \t]*(?:Fixed)?Parameters:(.*)", text)
    try:
        parameters, centre = (np.array(line.split(), float) for line in lines)
        linear, shift = parameters[:9].reshape(3, 3), parameters[9:].reshape(3)
        lps = from_matvec(linear, shift + centre - linear @ centre)
    except ValueError as error:
        raise InputError(path, "it is not one affine transform as ITK text", _REMEDY) from error
    if not np.isfinite(lps).all() or not np.linalg.det(lps):
        raise InputError(path, "its transform cannot be inverted", "Register the images again.")
    return np.asarray(_FLIP @ lps @ _FLIP)
