"""Reading back the derivatives of one source. Only files that its record lists are seen."""

from functools import cached_property
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
import pandas as pd

from mcshore_bids.arrays import Array
from mcshore_bids.io.derivatives.naming import sibling
from mcshore_bids.io.derivatives.record import Record
from mcshore_bids.io.formats.nifti import open_nifti
from mcshore_bids.io.formats.text import MISSING, read_json
from mcshore_bids.model.maps import COMPARTMENTS
from mcshore_bids.reports.slices import Slicer


def read_tsv(path: Path, *, numeric: tuple[str, ...] | None = None) -> pd.DataFrame:
    """Read one of the project's tables.

    Parameters
    ----------
    path : Path
    numeric : tuple of str, optional
        The columns to read as numbers; the others then stay text. By default types are guessed.

    Returns
    -------
    DataFrame
    """
    if numeric is None:
        return pd.read_csv(path, sep="\t", na_values=MISSING, keep_default_na=False)
    table = pd.read_csv(path, sep="\t", dtype=str, keep_default_na=False)
    present = [name for name in numeric if name in table]
    return table.assign(**{name: pd.to_numeric(table[name], errors="coerce") for name in present})


def read_stored(path: Path) -> Array:
    """Read an image in its stored type."""
    with open_nifti(path) as file:
        return np.asarray(nib.Nifti1Image.from_stream(file).dataobj)


def read_sidecar(path: Path | None) -> dict[str, Any]:
    """Read the sidecar of a derivative. That of no file is empty."""
    return read_json(sibling(path, ".json")) if path else {}


class Outputs:
    """The files of one source, by what they hold. A path is None if the run did not write it.

    Parameters
    ----------
    record : Record

    Attributes
    ----------
    mask, reference, weighted : Path or None
        The brain mask, the reference image and one volume of the highest shell.
    field, distorted : Path or None
        The off-resonance field, and the reference image before its correction.
    acquisition, confounds, slices, slice_timing, regions, quality : Path or None
        The tables of volumes, motion, excluded slices, slice timing, regions and quality.
    """

    def __init__(self, record: Record) -> None:
        self.record = record
        self.mask = record.find("mask", ".nii.gz", desc="brain")
        self.reference = record.find("dwiref", ".nii.gz")
        self.weighted = record.find("dwiref", ".nii.gz", desc="weighted")
        self.field = record.find("fieldmap", ".nii.gz")
        self.distorted = record.find("dwiref", ".nii.gz", desc="distorted")
        self.acquisition = record.find("timeseries", ".tsv", desc="acquisition")
        self.confounds = record.find("timeseries", ".tsv", desc="confounds")
        self.slices = record.find("stats", ".tsv", desc="slices")
        self.slice_timing = record.find("stats", ".tsv", desc="slicetiming")
        self.regions = record.find("stats", ".tsv", desc="rois")
        self.quality = record.find("stats", ".tsv", desc="qc")

    def map(self, model: str, param: str, compartment: str | None = None) -> Path | None:
        """Find one map of one model.

        Parameters
        ----------
        model, param : str
            Its ``model-`` and ``param-`` entities.
        compartment : {"total", "iew"}, optional

        Returns
        -------
        Path or None
        """
        return self.record.find("dwimap", ".nii.gz", model=model, param=param, desc=compartment)

    def compartments(self, model: str, param: str) -> dict[str | None, Path]:
        """Find one map for each compartment that has it.

        Parameters
        ----------
        model, param : str
            Its ``model-`` and ``param-`` entities.

        Returns
        -------
        dict of Path
            By compartment, or under None for a map that has none.
        """
        paths = {name: self.map(model, param, name) for name in (None, *COMPARTMENTS)}
        return {name: path for name, path in paths.items() if path}

    def labels(self, atlas: str) -> Path | None:
        """Return an atlas on the source's grid."""
        return self.record.find("dseg", ".nii.gz", seg=atlas)

    def residuals(self, model: str) -> Path | None:
        """Return a model's table of residuals by volume."""
        return self.record.find("timeseries", ".tsv", model=model, desc="residuals")

    def curves(self, model: str) -> Path | None:
        """Return a model's table of measured and fitted signals."""
        return self.record.find("stats", ".tsv", model=model, desc="curves")

    def findings(self, model: str) -> dict[str, Any]:
        """Return the settings and estimates of a fit, which each of its maps carries."""
        return read_sidecar(self.map(model, "flags"))

    @cached_property
    def tissues(self) -> dict[str, Array]:
        """Masks (x, y, z) of the brain and, where they were found, of white and grey matter."""
        masks = {"Brain": self.slicer.mask}
        if path := self.labels("tissue"):
            labels, names = read_stored(path), read_tsv(sibling(path, ".tsv"))
            index = dict(zip(names["name"], names["index"], strict=True))
            masks |= {name: labels == index[name] for name in ("WM", "GM")}
        return {name: mask for name, mask in masks.items() if mask.any()}

    @cached_property
    def slicer(self) -> Slicer:
        """What cuts this source's images."""
        if self.mask is None:
            raise FileNotFoundError("the run wrote no brain mask")
        image: Any = nib.load(self.mask)
        return Slicer(np.asarray(image.dataobj) > 0, image.affine)
