"""The table of maps, which drives file names, sidecars, reports and the manual."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from mcshore_bids.arrays import Array
from mcshore_bids.model.flags import DESCRIPTIONS

#: The units of a map that scales with the input image.
SIGNAL_UNITS = "arbitrary"
#: The units of a ratio.
NO_UNITS = "1"


@dataclass(frozen=True)
class MapType:
    """One value of the ``param-`` entity."""

    title: str
    description: str
    units: str = NO_UNITS


MAPS = {
    "rtop": MapType("RTOP", "Return-to-origin probability", "mm^-3"),
    "rtap": MapType("RTAP", "Return-to-axis probability", "mm^-2"),
    "rtpp": MapType("RTPP", "Return-to-plane probability", "mm^-1"),
    "msd": MapType("MSD", "Mean squared displacement", "mm^2"),
    "gfa": MapType("GFA", "Generalised fractional anisotropy"),
    "odf": MapType("ODF", "Solid-angle orientation distribution, in spherical harmonics"),
    "coeffs": MapType("Coefficients", "3D-SHORE coefficients"),
    "fwf": MapType("Free-water fraction", "Share of the proton density that is free water"),
    "fwfse": MapType("Free-water standard error", "Standard error of the free-water fraction"),
    "pd": MapType("PD", "Proton density: the recovered signal at b = 0", SIGNAL_UNITS),
    "t1": MapType("T1", "Longitudinal relaxation time of the tissue", "s"),
    "t2star": MapType("T2*", "Effective transverse relaxation time of the tissue", "s"),
    "t1spectrum": MapType("T1 spectrum", "Weight of each T1 of the sidecar's T1Grid"),
    "zeta": MapType("ζ", "Scale of the 3D-SHORE basis", "mm^-2"),
    "rmse": MapType("RMSE", "Root mean square of the residuals", SIGNAL_UNITS),
    "flags": MapType("Flags", "Sum of the bits that say why a voxel needs care"),
    "fa": MapType("FA", "Fractional anisotropy"),
    "md": MapType("MD", "Mean diffusivity", "mm^2/s"),
}
#: The scalar indices of the propagator, which each compartment has.
INDICES = ("rtop", "rtap", "rtpp", "msd", "gfa")
#: The values of a map's ``desc-`` entity.
COMPARTMENTS = {
    "total": "the whole signal (IEW+FW)",
    "iew": "intra- and extra-axonal water, without free water (IEW)",
}

#: What a reader needs, beyond the units, to interpret a map.
_ENCODINGS: dict[str, dict[str, Any]] = {
    "odf": {
        "OrientationEncoding": {
            "EncodingAxis": 3,
            "Reference": "xyz",
            "Type": "sh",
            "SphericalHarmonicBasis": "MRtrix3",
        }
    },
    "flags": {"Flags": {str(flag.value): text for flag, text in DESCRIPTIONS.items()}},
}


def describe_map(param: str, compartment: str | None) -> tuple[str, str, dict[str, Any]]:
    """Return a map's description, its units, and further keys for its sidecar."""
    kind = MAPS[param]
    of = f", of {COMPARTMENTS[compartment]}" if compartment else ""
    return f"{kind.description}{of}.", kind.units, _ENCODINGS.get(param, {})


@dataclass(frozen=True)
class ModelMaps:
    """Every map of one model, held for the voxels of the mask alone.

    Attributes
    ----------
    label, title
        The ``model-`` entity, and the model's name in prose.
    mask : (x, y, z)
    values
        ``(param, compartment or None)`` to an array of shape (voxels,) or (voxels, k).
    metadata
        The keys that the model adds to each sidecar.
    """

    label: str
    title: str
    mask: Array
    values: dict[tuple[str, str | None], Array]
    metadata: dict[str, Any]

    @classmethod
    def collect(
        cls,
        label: str,
        title: str,
        mask: Array,
        maps: Iterable[tuple[str, str | None, Array]],
        metadata: dict[str, Any],
    ) -> "ModelMaps":
        """Gather maps that lie on the grid, one at a time."""
        values = {(param, desc): _stored(image[mask]) for param, desc, image in maps}
        return cls(label, title, np.asarray(mask), values, metadata)

    def image(self, param: str, compartment: str | None = None) -> Array:
        """Return one map on the grid, with 0 outside the mask."""
        values = self.values[param, compartment]
        image = np.zeros(self.mask.shape + values.shape[1:], values.dtype)
        image[self.mask] = values
        return image


def _stored(values: Array) -> Array:
    return values.astype(np.float32, copy=False) if values.dtype.kind == "f" else values
