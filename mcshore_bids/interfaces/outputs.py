"""The stages that write the brain mask and the maps to the output folder."""

from typing import Any

from nipype.interfaces.base import File, traits

from mcshore_bids.interfaces.base import Stage, StageInputs
from mcshore_bids.io.derivatives.naming import Destination
from mcshore_bids.io.formats import store
from mcshore_bids.model.maps import describe_map


class _WriteInputs(StageInputs):
    in_file = File(exists=True, mandatory=True)
    series_file = File(exists=True, mandatory=True, desc="gives the grid")
    destination = traits.Instance(Destination, mandatory=True)


class WriteMask(Stage):
    """Write the mask within which the models were fitted."""

    input_spec = _WriteInputs

    def _run(self) -> dict[str, Any]:
        path = self.inputs.destination.write_image(
            store.load(self.inputs.in_file),
            store.load(self.inputs.series_file).grid,
            "mask",
            desc="brain",
            description="The voxels that were fitted.",
            metadata={"Type": "Brain"},
        )
        return {"written": [path]}


class WriteMaps(Stage):
    """Write each map of one model, with its sidecar."""

    input_spec = _WriteInputs

    def _run(self) -> dict[str, Any]:
        maps, grid = store.load(self.inputs.in_file), store.load(self.inputs.series_file).grid
        model = {"Model": maps.title, **maps.metadata}
        written = []
        for param, compartment in maps.values:
            description, units, encoding = describe_map(param, compartment)
            path = self.inputs.destination.write_image(
                maps.image(param, compartment),
                grid,
                "dwimap",
                description=description,
                units=units,
                metadata=encoding | model,
                n_jobs=self.inputs.n_jobs,
                model=maps.label,
                param=param,
                desc=compartment,
            )
            written.append(path)
        return {"written": written}
