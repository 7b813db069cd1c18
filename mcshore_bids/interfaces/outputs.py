"""The sink, which copies derivatives to the output folder, and the stages that only feed it."""

from pathlib import Path
from typing import Any

from nipype.interfaces.base import InputMultiObject, traits

from mcshore_bids.compat.fields import with_old_fields
from mcshore_bids.interfaces.base import InFile, Stage, StageInputs
from mcshore_bids.io.bids.series_files import series_files
from mcshore_bids.io.bids.sidecars import strings_of
from mcshore_bids.io.derivatives.indexes import read_index
from mcshore_bids.io.derivatives.naming import Destination
from mcshore_bids.io.derivatives.sink import write_derivatives
from mcshore_bids.io.formats.images import load_mask, read_header


class _SinkInputs(StageInputs):
    in_files = InputMultiObject(InFile(), desc="the output 'written' of another stage")
    series_file = InFile("the fitted series, whose sidecar names the field map for Sources")
    folder = traits.Instance(Destination, mandatory=True, desc="the dataset and the entities")


class WriteDerivatives(Stage):
    """Copy what a stage wrote to a BIDS derivatives dataset, and complete each sidecar.

    Like Nipype's DataSink it always runs, so that a deleted or replaced derivative comes back.

    Examples
    --------
    >>> from mcshore_bids.io.derivatives.naming import Destination
    >>> maps = FitTensor(series_file="dwi.nii.gz", mask_file="mask.nii.gz").run().outputs.written
    >>> sink = WriteDerivatives(in_files=maps, folder=Destination("out", {"sub": "01"}))
    >>> sink.run().outputs.written[0]
    'out/sub-01/dwi/sub-01_model-tensor_param-fa_dwimap.nii.gz'
    """

    input_spec, copies, _always_run = _SinkInputs, 0.0, True

    def _run(self) -> dict[str, Any]:
        inputs, series = self.inputs, self.path("series_file")
        fieldmap = strings_of(series_files(series), "FieldMapFiles") if series else []
        files = map(Path, inputs.in_files or ())
        written = write_derivatives(files, inputs.folder, fieldmap=fieldmap, n_jobs=inputs.n_jobs)
        return {"written": written}


@with_old_fields("destination")
class _WriteInputs(StageInputs):
    in_file = InFile("a mask, or the maps_file of a fit", mandatory=True)
    series_file = InFile("gives a mask its grid")


class WriteMask(Stage):
    """Write the mask within which the models were fitted, named and described as a derivative."""

    input_spec, copies = _WriteInputs, 0.0

    def _run(self) -> dict[str, Any]:
        grid = read_header(self.inputs.series_file or self.inputs.in_file).grid
        path = self.destination.write_image(
            load_mask(Path(self.inputs.in_file), grid),
            grid,
            "mask",
            desc="brain",
            description="The voxels that were fitted.",
            metadata={"Type": "Brain"},
        )
        return {"written": [path]}


class WriteMaps(Stage):
    """List the maps of a ``maps_file`` as ``written``, for ``destination`` or the sink."""

    input_spec, copies = _WriteInputs, 0.0

    def _run(self) -> dict[str, Any]:
        return {"written": list(read_index(self.inputs.in_file))}
