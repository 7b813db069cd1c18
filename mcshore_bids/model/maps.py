"""The table of maps, which drives file names, sidecars, Nipype outputs, statistics and reports."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from operator import attrgetter, methodcaller
from typing import Any, Literal

from mcshore_bids.arrays import Array
from mcshore_bids.model.flags import DESCRIPTIONS, Flag

#: The units of a map that scales with the input image.
SIGNAL_UNITS = "arbitrary"
#: The units of a ratio.
NO_UNITS = "1"

#: The values of a map's ``desc-`` entity.
COMPARTMENTS = {
    "total": "the whole signal (IEW+FW)",
    "iew": "intra- and extra-axonal water, without free water (IEW)",
}


@dataclass(frozen=True)
class MapType:
    """One row of the table of maps: a value of the ``param-`` entity.

    Attributes
    ----------
    title, description, units
        For figures and sidecars. A map in `SIGNAL_UNITS` is scaled back from working units.
    role
        A ``measure`` is drawn, summarised by region and compared between groups. ``context`` is
        drawn and summarised. A ``detail`` is only written.
    of
        A map of the ``tissue`` is NaN where there is none. A map of a ``compartment`` exists
        once for each of `COMPARTMENTS`.
    of_tensor
        A map of a compartment that tensor models write too, without a compartment.
    compute
        Takes an `MCShoreFit`, or a `CompartmentFit`, and returns the map or raises `ModelError`.
        Without it, the map exists where an estimator returns it among its parameters.
    needs_diffusion
        It has no meaning for a series without diffusion weighting.
    fraction
        It lies between 0 and 1.
    colours, colour_limits
        A Matplotlib colour map, and its ends. An end that is None is taken from the map.
    metadata
        What a reader needs in the sidecar, beyond the units.
    """

    title: str
    description: str
    units: str = NO_UNITS
    role: Literal["measure", "context", "detail"] = "measure"
    of: Literal["voxel", "tissue", "compartment"] = "voxel"
    of_tensor: bool = False
    compute: Callable[[Any], Array] | None = None
    needs_diffusion: bool = False
    fraction: bool = False
    colours: str = "magma"
    colour_limits: tuple[float | None, float | None] = (0, None)
    metadata: Mapping[str, Any] = field(default_factory=dict)

    @property
    def compartments(self) -> tuple[str | None, ...]:
        """The values of the ``desc-`` entity with which `compute` gives the map."""
        return (*COMPARTMENTS,) if self.of == "compartment" else (None,)


def _of_signal(method: str, title: str, text: str, units: str = NO_UNITS, **more: Any) -> MapType:
    return MapType(title, text, units, of="compartment", compute=methodcaller(method), **more)


def _band_limited(method: str, text: str, units: str, **more: Any) -> MapType:
    def compute(signal: Any) -> Array:
        values: Array = getattr(signal, method)(bmax=signal.band_limit)
        return values

    title, text = f"Band-limited {method.upper()}", f"{text} up to the sidecar's BandLimit"
    return MapType(title, text, units, of="compartment", compute=compute, **more)


_NARROW: dict[str, Any] = {"colours": "plasma", "colour_limits": (None, None)}
_FRACTION: dict[str, Any] = {"fraction": True, "colour_limits": (0, 1)}
_context, _detail = partial(MapType, role="context"), partial(MapType, role="detail")
# Plasma, since the lowest values are tissue, which must not fade into a figure's black ground.
_relaxation = partial(MapType, units="s", of="tissue", colours="plasma", colour_limits=(None, None))
_tensor = partial(_of_signal, of_tensor=True, needs_diffusion=True, colours="gray")


def _oriented(kind: str, **more: str) -> dict[str, Any]:
    """Return the columns of a 4D map that holds directions, with BEP016's description of them."""
    encoding = {"EncodingAxis": 3, "Reference": "xyz", "Type": kind, **more}
    return {"role": "detail", "metadata": {"OrientationEncoding": encoding}}


#: In the order of the reports.
MAPS = {
    "fa": _tensor("fa", "FA", "Fractional anisotropy", **_FRACTION),
    "md": _tensor("md", "MD", "Mean diffusivity", "mm^2/s"),
    "ad": _tensor("ad", "AD", "Axial diffusivity", "mm^2/s"),
    "rd": _tensor("rd", "RD", "Radial diffusivity", "mm^2/s"),
    "rgb": _tensor(
        "rgb",
        "Colour FA",
        "FA coloured by the principal axis",
        colour_limits=(0, 0.7),
        **_oriented("dec"),
    ),
    "mk": _of_signal(
        "mk", "MK", "Mean kurtosis up to the sidecar's BandLimit", colour_limits=(0, 1.5)
    ),
    "rtopband": _band_limited("rtop", "Return-to-origin probability", "mm^-3"),
    "rtapband": _band_limited("rtap", "Return-to-axis probability", "mm^-2"),
    "rtppband": _band_limited("rtpp", "Return-to-plane probability", "mm^-1", **_NARROW),
    "rtop": _of_signal("rtop", "RTOP", "Return-to-origin probability", "mm^-3"),
    "rtap": _of_signal("rtap", "RTAP", "Return-to-axis probability", "mm^-2"),
    "rtpp": _of_signal("rtpp", "RTPP", "Return-to-plane probability", "mm^-1", **_NARROW),
    "msd": _of_signal("msd", "MSD", "Mean squared displacement", "mm^2"),
    "gfa": _of_signal(
        "gfa", "GFA", "Generalised fractional anisotropy", fraction=True, colours="viridis"
    ),
    "odf": _of_signal(
        "odf_sh",
        "ODF",
        "Solid-angle orientation distribution, in spherical harmonics",
        **_oriented("sh", SphericalHarmonicBasis="MRtrix3"),
    ),
    "peaks": _of_signal(
        "peaks", "Peaks", "The three largest peaks of the ODF", **_oriented("3vector")
    ),
    "coeffs": _of_signal("coefficients", "Coefficients", "3D-SHORE coefficients", role="detail"),
    "fwf": MapType(
        "Free-water fraction",
        "Fraction of the proton density that is free water",
        colours="viridis",
        **_FRACTION,
    ),
    "fwfse": _context(
        "Free-water standard error", "Standard error of the free-water fraction", colours="viridis"
    ),
    "pd": _context(
        "PD", "Proton density: the recovered signal at b = 0", SIGNAL_UNITS, colours="gray"
    ),
    "t1": _relaxation(
        "T1",
        "Longitudinal relaxation time of the tissue: the geometric mean of its compartments for "
        "joint, and the arithmetic mean for the other methods",
    ),
    "t2": _relaxation("T2", "Transverse relaxation time of the tissue"),
    "t2star": _relaxation("T2*", "Effective transverse relaxation time of the tissue"),
    "t1spectrum": _detail("T1 spectrum", "Weight of each T1 of the sidecar's T1Grid"),
    "zeta": _detail("ζ", "Scale of the 3D-SHORE basis", "mm^-2", needs_diffusion=True),
    "rmse": _context(
        "RMSE", "Root mean square of the residuals", SIGNAL_UNITS, compute=attrgetter("rmse")
    ),
    "sigma": _context("Noise", "Standard deviation of the noise, as a smooth map", SIGNAL_UNITS),
    "floor": _detail(
        "Noise floor", "Noise in each channel that sets the mean of the magnitudes", SIGNAL_UNITS
    ),
    "flags": _detail(
        "Flags",
        "Sum of the bits that say why a voxel needs care",
        compute=attrgetter("flags"),
        metadata={"Flags": {str(flag.value): text for flag, text in DESCRIPTIONS.items()}},
    ),
}


def map_names(*roles: str, of_compartment: bool | None = None) -> tuple[str, ...]:
    """Return the keys of `MAPS` that have one of some roles, and are of a compartment or not."""
    return tuple(
        name
        for name, kind in MAPS.items()
        if kind.role in roles and of_compartment in {None, kind.of == "compartment"}
    )


def describe_map(param: str, compartment: str | None) -> tuple[str, str, dict[str, Any]]:
    """Return a map's description, its units, and further keys for its sidecar."""
    kind = MAPS[param]
    of = f", of {COMPARTMENTS[compartment]}" if compartment else ""
    return f"{kind.description}{of}.", kind.units, dict(kind.metadata)


def disqualifying(param: str, compartment: str | None) -> Flag:
    """Return the flags that keep a voxel out of the statistics of one map.

    A ventricle has no tissue indices, but its free-water fraction is sound.
    """
    flags = Flag.BAD_DATA | Flag.NO_SIGNAL | Flag.NOT_CONVERGED | Flag.SINGULAR | Flag.AT_LIMIT
    if compartment == "total":
        return flags | Flag.TOTAL_UNPHYSICAL
    if compartment == "iew":
        return flags | Flag.NO_TISSUE | Flag.IEW_UNPHYSICAL
    return flags | Flag.NO_TISSUE if param in MAPS and MAPS[param].of == "tissue" else flags


@dataclass(frozen=True)
class ModelMaps:
    """The scalar maps of one model, held for the voxels of a mask alone.

    Attributes
    ----------
    label
        The ``model-`` entity.
    mask : (x, y, z)
    values
        ``(param, compartment or None)`` to an array of shape (voxels,).
    """

    label: str
    mask: Array
    values: dict[tuple[str, str | None], Array]
