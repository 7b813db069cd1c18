"""The stage that takes a scan's maps to standard spaces."""

import logging
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from nipype.interfaces.base import File, InputMultiObject, traits

from mcshore_bids.compat.fields import with_old_fields
from mcshore_bids.errors import MCShoreError
from mcshore_bids.imaging.resampling import interpolate, locate
from mcshore_bids.imaging.statistics import is_summarised, unflagged_voxels
from mcshore_bids.imaging.volume import Volume
from mcshore_bids.interfaces.base import InFile, Stage, StageInputs, StageOutputs
from mcshore_bids.io.atlases.spaces import SPACES, choose_transform, to_scan
from mcshore_bids.io.bids.source import parse_name
from mcshore_bids.io.derivatives.indexes import read_on_grid, scalar_maps
from mcshore_bids.io.derivatives.naming import sibling
from mcshore_bids.io.formats.images import read_header
from mcshore_bids.io.formats.text import read_json

logger = logging.getLogger(__name__)


@with_old_fields("destination")
class _ResampleInputs(StageInputs):
    maps_files = InputMultiObject(InFile(), mandatory=True, desc="NIfTI maps, or a fit's maps_file")
    mask_file = InFile("brain mask", mandatory=True)
    transform_files = traits.List(
        InFile(), desc="ITK fields that resample the scan to a template, as Register names them"
    )
    output_spaces = InputMultiObject(traits.Enum(*SPACES), mandatory=True, desc="where to go")


class _ResampleOutputs(StageOutputs):
    resampled_files = traits.List(File(), desc="for each space, the brain mask and then the maps")


class ResampleMaps(Stage):
    """Write the scalar maps in standard spaces, at 2 mm, by one trilinear interpolation.

    A voxel that is NaN, or that a ``flags`` map of the same model disqualifies, is left out of
    the interpolation, and its extent becomes NaN. Outside the brain a map is 0.

    Examples
    --------
    >>> stage = ResampleMaps(maps_files="fa.nii.gz", mask_file="mask.nii.gz")
    >>> stage.inputs.transform_files = ["from-dwi_to-MNI152NLin2009aSym_mode-image_xfm.nii.gz"]
    >>> stage.run(output_spaces="MNI152NLin2009aSym").outputs.resampled_files[1]
    '.../space-MNI152NLin2009aSym_param-fa_dwimap.nii.gz'
    """

    input_spec, output_spec, copies = _ResampleInputs, _ResampleOutputs, 0.0

    def _run(self) -> dict[str, Any]:
        files = map(Path, self.inputs.transform_files or ())
        transforms = {parse_name(path)[0].get("to", path.name): path for path in files}
        if foreign := [path.name for to, path in transforms.items() if to not in SPACES]:
            ends = " or ".join(f"to-{space}" for space in SPACES)
            raise MCShoreError(f"The name of {foreign[0]} must say where it leads: {ends}.")
        written: list[Path] = []
        for space in self.inputs.output_spaces:
            if not transforms:
                logger.warning("No map was written in %s: the scan was not registered.", space)
                continue
            target = choose_transform(transforms, space)
            written += self._resample(space, transforms[target], target)
        return {"resampled_files": written, "written": written}

    def _resample(self, space: str, transform: Path, target: str) -> Iterator[Path]:
        maps = self._maps()
        grid = read_header(next(iter(maps.values()), self.inputs.mask_file)).grid
        mask, standard = self.mask(grid), SPACES[space]
        points = to_scan(standard.points(), space, transform, target)
        inside, voxels = locate(points, Volume(mask, grid.affine))
        route = {"Transform": transform.name, "SpaceDefinition": standard.definition}

        def write(image: Any, suffix: str, keys: dict[str, Any], **entities: str | None) -> Path:
            shared = {"description": keys.get("Description", ""), "metadata": keys | route}
            named: dict[str, Any] = {**shared, "space": space, **entities}
            return self.destination.write_image(image, standard.grid, suffix, **named)

        yield write(inside, "mask", {"Description": "The brain.", "Type": "Brain"}, desc="brain")
        for (model, param, desc), path in maps.items():
            if not is_summarised(param):
                continue
            values, flags = read_on_grid(path, grid), maps.get((model, "flags", None))
            usable = unflagged_voxels(
                values, read_on_grid(flags, grid) if flags else 0, param, desc
            )
            image = np.zeros(inside.shape, np.float32)
            image[inside] = interpolate(values, mask & usable, voxels)
            sidecar = sibling(path, ".json")
            keys = read_json(sidecar) if sidecar.exists() else {}
            yield write(image, "dwimap", keys, model=model, param=param, desc=desc)

    def _maps(self) -> dict[tuple[str | None, str, str | None], Path]:
        """Return the 3D images by their ``model-``, ``param-`` and ``desc-``, or else by name."""
        maps: dict[tuple[str | None, str, str | None], Path] = {}
        for path, _ in scalar_maps(self.inputs.maps_files):
            named = parse_name(path)[0]
            key = named.get("model"), named.get("param", sibling(path, "").name), named.get("desc")
            if key in maps:
                raise MCShoreError(f"{maps[key]} and {path} name the same map. Rename one.")
            maps[key] = path
        return maps
