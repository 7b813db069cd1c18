"""The stages of a fit: tensor, T1 spectrum, coefficients, indices."""

import logging
from collections.abc import Iterable, Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
from nipype.interfaces.base import File, traits
from nipype.utils.filemanip import ensure_list

from mcshore_bids.arrays import Array
from mcshore_bids.errors import InputError
from mcshore_bids.imaging.series import Grid, Series
from mcshore_bids.interfaces.base import (
    InFile,
    MaskedInputs,
    Stage,
    StageInputs,
    StageOutputs,
    with_options,
)
from mcshore_bids.io.derivatives.indexes import write_index
from mcshore_bids.io.derivatives.naming import sibling
from mcshore_bids.io.formats import store
from mcshore_bids.io.formats.atomic import write_image
from mcshore_bids.io.formats.images import read_header
from mcshore_bids.model.fit import MCShoreFit
from mcshore_bids.model.initial_fit import TensorFit
from mcshore_bids.model.maps import MAPS, describe_map
from mcshore_bids.model.mcshore import MCShoreModel
from mcshore_bids.model.methods import METHODS, SHORE, SPECTRA, Method, stage_options
from mcshore_bids.model.options import FitOptions
from mcshore_bids.model.slice_groups import SliceGroupModel
from mcshore_bids.settings import FIT_KEYS

logger = logging.getLogger(__name__)

_Model = MCShoreModel | SliceGroupModel


def map_field(param: str, compartment: str | None) -> str:
    """Name the output that holds a map, as in ``fwf`` or ``rtop_iew``."""
    return f"{param}_{compartment}" if compartment else param


def _own_mask(state_file: str | Path) -> Path:
    """Name the mask beside an inner state, which gives the maps their grid."""
    return sibling(Path(state_file), "_desc-fitted_mask.nii.gz")


#: The description of each map, by the name of its output.
MAP_FIELDS = {
    map_field(param, part): "{} Units: {}.".format(*describe_map(param, part))
    for param, kind in MAPS.items()
    for part in (*kind.compartments, *[None] * kind.of_tensor)
}
#: The maps of the tensor stage.
TENSOR_FIELDS = tuple(param for param, kind in MAPS.items() if kind.of_tensor)


# The method and the options reach the hash through `also_used`, and only where they have an effect.
@with_options(stage_options(), nohash=True)
class _ModelInputs(MaskedInputs):
    method = traits.Enum(*METHODS, usedefault=True, nohash=True, desc="all share the tensor")
    options = traits.Instance(FitOptions, nohash=True, desc="all options, as one object")

    def fit_options(self) -> dict[str, Any]:
        """Return the options: the plain traits over `options` over the defaults."""
        return asdict(self.options or FitOptions()) | self.given(*FIT_KEYS)

    def depends_on(self, method: Method) -> tuple[str | None, Iterable[str]]:
        """Return what the stage does for a method, and the options that it reads."""
        return None, stage_options()

    def also_used(self) -> list[Any]:
        options = self.fit_options()
        uses = (self.depends_on(METHODS[name]) for name in ensure_list(self.method))
        # Nipype would round a float to ten decimals.
        return [
            super().also_used(),
            *(repr((job, [options[k] for k in keys])) for job, keys in uses),
        ]


class _MapsStage(Stage):
    """A stage that writes maps, each as an output of its own, and an index of them."""

    copies = 1.5

    def _write_maps(
        self,
        method: Method,
        maps: Iterable[tuple[str, str | None, Array]],
        findings: Mapping[str, Any],
        mask_file: Path,
    ) -> dict[str, Any]:
        grid, paths = read_header(mask_file).grid, {}
        for param, compartment, image in maps:
            description, units, encoding = describe_map(param, compartment)
            paths[map_field(param, compartment)] = self.destination.write_image(
                image,
                grid,
                "dwimap",
                description=description,
                units=units,
                metadata={**encoding, "Model": method.title, **findings},
                n_jobs=self.inputs.n_jobs,
                model=method.label,
                param=param,
                desc=compartment,
            )
        index = self.destination.path("maps", ".json", model=method.label)
        entries = {path: {"Mask": mask_file} for path in paths.values()}
        return {**paths, "maps_file": write_index(index, entries), "written": [*paths.values()]}


class _ModelStage(_MapsStage):
    def _load(self, method: str) -> tuple[_Model, Series, Array]:
        """Return the model, the series and the mask."""
        series, options = self.series(), self.inputs.fit_options()
        if options["noise_sigma"] is None:
            options["noise_sigma"] = series.noise_sigma
        options |= {"n_jobs": self.inputs.n_jobs, "progress": True}
        model: _Model = (
            SliceGroupModel(table, method, **options)
            if (table := series.slice_groups)
            else MCShoreModel(series.acquisition, method, **options)
        )
        return model, series, self.mask(series.grid)

    def _tensor(self, model: _Model, series: Series, mask: Array) -> tuple[TensorFit, Array]:
        """Fit the tensor, or read that of `FitTensor`. Return it with the mask that it lies in."""
        if not (path := self.path("tensor_file")):
            fitted = model.fit_tensor(series.data, mask)
            fitted.metadata["SlicesSetAside"] += len(series.metadata.get("DropoutSlices", ()))
            return fitted, mask
        tensor: TensorFit = store.load(path, TensorFit)
        own = np.zeros(tensor.coverage.fitted.shape, bool)
        own.flat[tensor.coverage.fitted.index] = own.flat[tensor.coverage.skipped] = True
        if not np.array_equal(own, mask):
            logger.warning("%s was fitted within another mask, which is used here too.", path)
        return tensor, own

    def _save_with_mask(self, state: object, name: str, mask: Array, grid: Grid) -> Path:
        path = self.save(state, name)
        write_image(_own_mask(path), mask, grid)
        return path


class _MapsOutputs(StageOutputs):
    maps_file = File(exists=True, desc="JSON index of all the maps")


class _TensorOutputs(_MapsOutputs):
    tensor_file = File(exists=True, desc="inner state, for the later stages of a fit")


for _name in TENSOR_FIELDS:
    _TensorOutputs.add_class_trait(_name, File(exists=True, desc=MAP_FIELDS[_name]))


class FitTensor(_ModelStage):
    """Screen the voxels, calibrate the scan, and fit the tensor over all inversion times.

    Examples
    --------
    >>> FitTensor(series_file="dwi.nii.gz", mask_file="mask.nii.gz").run().outputs.fa
    '.../model-tensor_param-fa_dwimap.nii.gz'
    """

    input_spec, output_spec = _ModelInputs, _TensorOutputs

    def _run(self) -> dict[str, Any]:
        model, series, mask = self._load(self.inputs.method)
        tensor, mask = self._tensor(model, series, mask)
        path = self._save_with_mask(tensor, "tensor", mask, series.grid)
        maps = self._write_maps(
            Method("tensor", "Tensor"), tensor.maps(), tensor.metadata, _own_mask(path)
        )
        return {"tensor_file": path, **maps}


_SPECTRUM_KEYS = [key for key in FIT_KEYS if any(key in keys for _, keys in SPECTRA.values())]


@with_options(_SPECTRUM_KEYS, nohash=True)
class _SpectrumInputs(_ModelInputs):
    method = traits.Enum(*METHODS, usedefault=True, nohash=True, desc="the estimator")
    tensor_file = InFile("from FitTensor with the same options; computed if it is not given")

    def depends_on(self, method: Method) -> tuple[str | None, Iterable[str]]:
        return method.spectrum, stage_options(method, spectrum_only=True)


class _SpectrumOutputs(StageOutputs):
    spectrum_file = File(exists=True, desc="inner state, for FitModel")


class FitSpectrum(_ModelStage):
    """Find each voxel's T1 compartments. One result serves ``s``, ``l`` and ``wl``.

    Examples
    --------
    >>> stage = FitSpectrum(series_file="dwi.nii.gz", mask_file="mask.nii.gz", method="s")
    >>> stage.run().outputs.spectrum_file
    '.../spectrum.joblib'
    """

    input_spec, output_spec = _SpectrumInputs, _SpectrumOutputs

    def _run(self) -> dict[str, Any]:
        model, series, mask = self._load(self.inputs.method)
        tensor, mask = self._tensor(model, series, mask)
        spectrum = model.fit_spectrum(series.data, mask, tensor=tensor)
        return {"spectrum_file": self.save(spectrum, "spectrum")}


@with_options([k for k in FIT_KEYS if k not in (*stage_options(), *_SPECTRUM_KEYS)], nohash=True)
class _FitInputs(_SpectrumInputs):
    spectrum_file = InFile("from FitSpectrum with the same options; computed if it is not given")

    def depends_on(self, method: Method) -> tuple[str | None, Iterable[str]]:
        # Only the series tells whether the method will become `SHORE`.
        return method.label, (*stage_options(method), *SHORE.options)


class _FitOutputs(StageOutputs):
    fit_file = File(exists=True, desc="inner state, for ComputeIndices")


class FitModel(_ModelStage):
    """Fit one method.

    Examples
    --------
    >>> stage = FitModel(series_file="dwi.nii.gz", mask_file="mask.nii.gz", radial_order=4)
    >>> stage.run().outputs.fit_file
    '.../fit.joblib'
    """

    input_spec, output_spec = _FitInputs, _FitOutputs

    def _run(self) -> dict[str, Any]:
        model, series, mask = self._load(self.inputs.method)
        spectrum = store.load(path) if (path := self.path("spectrum_file")) else None
        tensor, mask = self._tensor(model, series, mask)
        fit = model.fit(series.data, mask, tensor=tensor, spectrum=spectrum)
        return {"fit_file": self._save_with_mask(fit, "fit", mask, series.grid)}


class FittedInputs(StageInputs):
    """The inputs of a stage that reads a fit."""

    fit_file = InFile("from FitModel", mandatory=True)
    mask_file = InFile("gives the grid, if the fit's own mask no longer lies beside it")
    method = traits.Either(
        traits.Enum(*METHODS), traits.Instance(Method), desc="names the maps; by default the fit's"
    )

    def also_used(self) -> list[Any]:
        """Return the mask beside each fit."""
        return [_own_mask(path) for path in ensure_list(self.fit_file or [])]

    def load(self) -> tuple[MCShoreFit, Method, Path]:
        """Return the fit, the method that names its files, and a mask on its grid."""
        path = Path(self.fit_file)
        fit, own = store.load(path, MCShoreFit), _own_mask(path)
        mask_file = own if own.exists() else self.mask_file
        if not mask_file or read_header(Path(mask_file)).grid.shape != fit.pd.shape:
            remedy = "Give mask_file, on the grid of the series."
            raise InputError(path, f"{own.name} does not lie beside it", remedy)
        method: Any = self.method or METHODS.get(fit.method, SHORE)
        return fit, METHODS.get(method, method), Path(mask_file)


class _IndicesOutputs(_MapsOutputs):
    pass


for _name, _text in MAP_FIELDS.items():
    _IndicesOutputs.add_class_trait(_name, File(exists=True, desc=_text))


class ComputeIndices(_MapsStage):
    """Write every map of a fit. One that the method or the series does not give is undefined.

    Examples
    --------
    >>> fit = FitModel(series_file="dwi.nii.gz", mask_file="mask.nii.gz").run().outputs
    >>> ComputeIndices(fit_file=fit.fit_file).run().outputs.rtop_iew
    '.../model-mcshore_param-rtop_desc-iew_dwimap.nii.gz'
    """

    input_spec, output_spec = FittedInputs, _IndicesOutputs

    def _run(self) -> dict[str, Any]:
        fit, method, mask_file = self.inputs.load()
        return self._write_maps(method, fit.maps(), fit.metadata, mask_file)
