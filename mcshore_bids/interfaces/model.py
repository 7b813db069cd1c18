"""The stages of a fit: tensor, T1 spectrum, coefficients, indices."""

from dataclasses import asdict, replace
from typing import Any

from nipype.interfaces.base import File, isdefined, traits

from mcshore_bids.arrays import Array
from mcshore_bids.interfaces.base import Stage, StageInputs, StageOutputs
from mcshore_bids.io.formats import store
from mcshore_bids.model.maps import ModelMaps
from mcshore_bids.model.mcshore import MCShoreModel
from mcshore_bids.model.options import METHODS, FitOptions, Method


class _ModelInputs(StageInputs):
    series_file = File(exists=True, mandatory=True)
    mask_file = File(exists=True, mandatory=True)
    options = traits.Instance(FitOptions, mandatory=True)
    method = traits.Enum(*METHODS, mandatory=True, nohash=True, desc="any that shares the stage")


class _ModelStage(Stage):
    def _load(self) -> tuple[MCShoreModel, Array, Array]:
        """Return the model, the data and the mask."""
        series, options = store.load(self.inputs.series_file), self.inputs.options
        if options.noise_sigma is None:
            options = replace(options, noise_sigma=series.noise_sigma)
        model = MCShoreModel(
            series.acquisition,
            method=self.inputs.method,
            n_jobs=self.inputs.n_jobs,
            progress=True,
            **asdict(options),
        )
        return model, series.data, store.load(self.inputs.mask_file)


class _TensorOutputs(StageOutputs):
    tensor_file = File(exists=True)
    maps_file = File(exists=True)


class FitTensor(_ModelStage):
    """Fit the diffusion tensor jointly over all inversion times."""

    input_spec, output_spec = _ModelInputs, _TensorOutputs

    def _run(self) -> dict[str, Any]:
        model, data, mask = self._load()
        tensor = model.fit_tensor(data, mask)
        maps = ModelMaps.collect("tensor", "Tensor", mask, tensor.maps(), tensor.metadata)
        return {"tensor_file": self.save(tensor, "tensor"), "maps_file": self.save(maps, "maps")}


class _SpectrumInputs(_ModelInputs):
    tensor_file = File(exists=True, mandatory=True)


class _SpectrumOutputs(StageOutputs):
    spectrum_file = File(exists=True)


class FitSpectrum(_ModelStage):
    """Find each voxel's T1 compartments."""

    input_spec, output_spec = _SpectrumInputs, _SpectrumOutputs

    def _run(self) -> dict[str, Any]:
        model, data, mask = self._load()
        spectrum = model.fit_spectrum(data, mask, tensor=store.load(self.inputs.tensor_file))
        return {"spectrum_file": self.save(spectrum, "spectrum")}


class _FitInputs(_SpectrumInputs):
    method = traits.Enum(*METHODS, mandatory=True, hash_files=False)
    spectrum_file = File(exists=True, desc="for the methods that have a T1 spectrum")


class _FitOutputs(StageOutputs):
    fit_file = File(exists=True)


class FitModel(_ModelStage):
    """Fit one method."""

    input_spec, output_spec = _FitInputs, _FitOutputs

    def _run(self) -> dict[str, Any]:
        model, data, mask = self._load()
        tensor, spectrum_file = store.load(self.inputs.tensor_file), self.inputs.spectrum_file
        spectrum = store.load(spectrum_file) if isdefined(spectrum_file) else None
        fit = model.fit(data, mask, tensor=tensor, spectrum=spectrum)
        return {"fit_file": self.save(fit, "fit")}


class _IndicesInputs(StageInputs):
    fit_file = File(exists=True, mandatory=True)
    mask_file = File(exists=True, mandatory=True)
    method = traits.Instance(Method, mandatory=True)


class _IndicesOutputs(StageOutputs):
    maps_file = File(exists=True)


class ComputeIndices(Stage):
    """Compute every map of a fit."""

    input_spec, output_spec = _IndicesInputs, _IndicesOutputs

    def _run(self) -> dict[str, Any]:
        fit, mask = store.load(self.inputs.fit_file), store.load(self.inputs.mask_file)
        method = self.inputs.method
        maps = ModelMaps.collect(method.label, method.title, mask, fit.maps(), fit.metadata)
        return {"maps_file": self.save(maps, "maps")}
