"""An output folder as the participant level leaves it, with made-up maps and exact transforms."""

from collections.abc import Sequence
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
from nibabel.affines import apply_affine, from_matvec
from scipy.spatial.transform import Rotation

from mcshore_bids.arrays import Array
from mcshore_bids.imaging.series import Grid
from mcshore_bids.imaging.volume import Volume
from mcshore_bids.io.atlases.templates import MNI_T1, load_mni, write_displacements
from mcshore_bids.io.derivatives.columns import ROI_COLUMNS
from mcshore_bids.io.derivatives.dataset import write_dataset_files
from mcshore_bids.io.derivatives.naming import Destination
from mcshore_bids.io.derivatives.record import Record, file_names
from mcshore_bids.model.flags import Flag

#: The planted ball, in MNI mm. It lies on the left, so that a mirrored result shows.
CENTRE, RADIUS = np.array([-26.0, -14, 34]), 12.0
NOISE = 0.03


def write_scan(
    out: Path, entities: dict[str, str], *, effect: float, seed: int, voxel_size: float = 2.5
) -> Record:
    """Write a scan in a pose of its own. 1% of its free-water voxels are flagged outliers."""
    rng, place = np.random.default_rng(seed), Destination(out, entities)
    shape = tuple(int(length / voxel_size) for length in (200, 230, 190))
    grid = Grid(shape, from_matvec(np.diag([-1, 1, 1]) * voxel_size, [100, -133, -85]))
    rotation = Rotation.from_rotvec(rng.normal(0, 5, 3), degrees=True).as_matrix()
    to_mni = from_matvec(rotation, rng.normal(0, 4, 3))
    points = apply_affine(to_mni, Volume(np.empty(shape), grid.affine).points())
    anatomy, ball = _template().sample(points, fill=0), in_ball(points)
    mask, flagged = anatomy > 0.1, rng.random(shape) < 0.01
    fwf = 0.5 - 0.4 * anatomy + effect * ball + rng.normal(0, NOISE, shape)
    flags = np.uint8(Flag.NOT_CONVERGED) * flagged
    maps = {"fwf": np.where(flagged, 1e3, fwf) * mask, "flags": flags * mask}

    field = Volume(np.empty((50, 59, 48)), from_matvec(4 * np.eye(3), [-98, -134, -76]))
    transform = place.path("xfm", ".nii.gz", from_="dwi", to=MNI_T1.space, mode="image")
    row = dict.fromkeys(ROI_COLUMNS) | {"model": "mcshore", "metric": "fwf", "atlas": "custom"}
    regions = [
        row | {"roi": name, "n_voxels": inside.sum(), "median": np.median(fwf[inside])}
        for name, inside in {"ball": ball, "rest": mask & ~ball}.items()
    ]
    fit = {"model": "mcshore", "n_voxels": mask.sum(), "flagged_fraction": 0.01}
    fit["relative_residual"] = rng.normal(NOISE, 0.001)
    score = {"RegistrationScore": 1.0, "RegistrationPoor": False}
    place.write_sidecar(transform, description="", metadata=score)
    written = [
        write_displacements(transform, field, apply_affine(np.linalg.inv(to_mni), field.points())),
        place.write_image(mask, grid, "mask", description="", desc="brain"),
        place.write_table(pd.DataFrame(regions), "stats", description="", desc="rois"),
        place.write_table(pd.DataFrame([fit]), "stats", description="", desc="qc"),
        *(
            place.write_image(image, grid, "dwimap", description="", model="mcshore", param=param)
            for param, image in maps.items()
        ),
    ]
    files = file_names(written)
    record = Record(path=place.record_path, entities=entities, status="complete", files=files)
    record.write()
    return record


def write_participants(bids: Path, out: Path, groups: Sequence[str]) -> None:
    """Describe the dataset, and give subjects 1, 2, ... these groups and random ages."""
    ages = np.random.default_rng(0).integers(20, 80, len(groups))
    rows = [f"sub-{n + 1}\t{group}\t{ages[n]}\n" for n, group in enumerate(groups)]
    bids.mkdir(exist_ok=True)
    (bids / "participants.tsv").write_text("".join(["participant_id\tgroup\tage\n", *rows]))
    write_dataset_files(out, {})


def in_ball(points: Array, margin: float = 0) -> Array:
    """Return True for MNI points (..., 3) in the planted ball, widened by `margin` mm."""
    return np.linalg.norm(points - CENTRE, axis=-1) < RADIUS + margin


@cache
def _template() -> Volume:
    return load_mni("t1").coarsened(2)
