"""The stages that put the brain mask and the maps in the BIDS App's output folder."""

import shutil
from pathlib import Path
from typing import Any

from mcshore_bids.interfaces.base import InFile, Stage, StageInputs, destination_trait
from mcshore_bids.io.bids.source import parse_name
from mcshore_bids.io.derivatives.indexes import read_index
from mcshore_bids.io.derivatives.naming import sibling
from mcshore_bids.io.formats.atomic import atomic_path
from mcshore_bids.io.formats.images import load_mask, read_header
from mcshore_bids.io.formats.text import read_json


class _WriteInputs(StageInputs):
    in_file = InFile("a mask, or the maps_file of a fit", mandatory=True)
    series_file = InFile("gives a mask its grid")
    destination = destination_trait(mandatory=True)


class WriteMask(Stage):
    """Write the mask within which the models were fitted, as a BIDS derivative."""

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
    """Copy each map of one model to the derivatives, and complete its sidecar."""

    input_spec, copies = _WriteInputs, 0.0

    def _run(self) -> dict[str, Any]:
        written = []
        for image in read_index(self.inputs.in_file):
            path = self.destination.path("dwimap", ".nii.gz", **parse_name(image)[0])
            own = read_json(sibling(image, ".json"))
            self.destination.write_sidecar(path, description=own["Description"], metadata=own)
            with atomic_path(path) as partial:
                shutil.copyfile(image, partial)
            written.append(path)
        return {"written": written}
