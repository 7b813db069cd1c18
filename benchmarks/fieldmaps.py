"""Field maps in many layouts, all made from one real pair of scans, through the whole BIDS App.

    python -m benchmarks.fieldmaps [LAYOUT...]

Each layout corrects the AP series. Its FA is compared with that of a twin, which has the PA scan's
b = 0 volume on the same grid as its field map. Gradient-echo maps and the left-right pair are
simulated from the twin's field, so they test the handling of such files, not a scanner's physics.
"""

import json
import subprocess
import sys
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import nibabel as nib
import numpy as np
from nibabel.affines import apply_affine, from_matvec
from scipy import ndimage
from scipy.interpolate import PchipInterpolator
from scipy.spatial.transform import Rotation

from benchmarks.common import data_folder, print_table, verdict
from mcshore_bids.arrays import Array

SERIES = "sub-01_dir-AP_dwi"
#: The limit on the median voxel's relative difference in FA.
LIMIT = 0.06

#: The files of ``fmap/``: by name, the voxels, the affine and the sidecar.
Files = dict[str, tuple[Array, Array, dict[str, Any]]]


def gradient_echoes(field: Array, magnitude: Array, echo_times: tuple[float, ...]) -> list[Array]:
    """Return a complex image for each echo time, at an SNR of 30, with a smooth coil phase."""
    rng, sigma = np.random.default_rng(0), np.median(magnitude[magnitude > magnitude.mean()]) / 30
    coil = 0.05 * np.indices(field.shape).sum(axis=0)
    return [
        magnitude * np.exp(1j * (coil + 2 * np.pi * field * time))
        + sigma * (rng.standard_normal(field.shape) + 1j * rng.standard_normal(field.shape))
        for time in echo_times
    ]


@dataclass
class Head:
    """The real reversed image, and what the twin's correction made of the head."""

    reverse: Array
    affine: Array
    readout_time: float
    field: Array | None = None
    corrected: Array | None = None

    def moved(self, degrees: tuple[float, ...], mm: tuple[float, ...]) -> Array:
        """Return the affine after a rotation about the image's middle, and a translation."""
        middle = apply_affine(self.affine, (np.array(self.reverse.shape) - 1) / 2)
        rotation = Rotation.from_euler("xyz", degrees, degrees=True).as_matrix()
        return from_matvec(rotation, middle - rotation @ middle + mm) @ self.affine

    def regridded(self, image: Array, affine: Array, zoom: float = 1) -> tuple[Array, Array]:
        """Resample an image to an affine, with its in-plane voxels made `zoom` times as large."""
        zooms = np.array([zoom, zoom, 1])
        affine = affine @ from_matvec(np.diag(zooms), (zooms - 1) / 2)
        shape, matrix = (
            np.rint(image.shape / zooms).astype(int),
            np.linalg.inv(self.affine) @ affine,
        )
        return ndimage.affine_transform(image, matrix, output_shape=shape, mode="nearest"), affine

    def epi(self, image: Array, affine: Array, direction: str = "j", zoom: float = 1) -> Files:
        """Return one echo-planar image, with the readout time that keeps its shifts in mm."""
        sidecar = {
            "PhaseEncodingDirection": direction,
            "TotalReadoutTime": self.readout_time / zoom,
        }
        return {f"dir-{direction.replace('-', 'neg')}_epi": (image.clip(0), affine, sidecar)}

    def distorted_along_i(self, sign: int) -> Array:
        """Move the signal of the corrected b = 0 image, by interpolating its running sum."""
        image = self.corrected[..., 0]
        result, edges = np.empty_like(image), np.arange(len(image) + 1) - 0.5
        for j, k in np.ndindex(image.shape[1:]):
            shifts = np.interp(
                edges, edges[1:] - 0.5, sign * self.readout_time * self.field[:, j, k]
            )
            sources = np.interp(edges, np.maximum.accumulate(edges + shifts), edges)
            total = PchipInterpolator(edges, np.r_[0, image[:, j, k].cumsum()])
            result[:, j, k] = np.diff(total(sources))
        return result

    def echoes(self, times: tuple[float, float], zoom: float = 1) -> tuple[Array, Array, Array]:
        """Return two complex images with dark CSF, of a head that has moved, and their affine."""
        weighted = self.corrected[..., 1:].mean(axis=3)
        (field, affine), (magnitude, _) = (
            self.regridded(image, self.affine, zoom) for image in (self.field, weighted)
        )
        motion = self.moved((3, 1, 2), (2, 2, 3)) @ np.linalg.inv(self.affine)
        return *gradient_echoes(field, magnitude.clip(0), times), motion @ affine


def _transposed(head: Head) -> Files:
    x, y, _ = np.array(head.reverse.shape) - 1
    change = from_matvec(np.diag([-1, -1, 1]), [x, y, 0])[:, [1, 0, 2, 3]]
    return head.epi(head.reverse[::-1, ::-1].swapaxes(0, 1), head.affine @ change, "i-")


def _other_axis(head: Head) -> Files:
    affine = head.moved((3, 1, 2), (2, 2, 3))
    positive, negative = head.distorted_along_i(1), head.distorted_along_i(-1)
    return head.epi(positive, affine, "i") | head.epi(negative, affine, "i-")


def _phase_difference(head: Head, times: tuple[float, float], zoom: float = 1) -> Files:
    first, second, affine = head.echoes(times, zoom)
    phase = np.rint(np.angle(second / first) * 4096 / np.pi)
    sidecar = {"EchoTime1": times[0], "EchoTime2": times[1]}
    return {"phasediff": (phase, affine, sidecar), "magnitude1": (abs(first), affine, {})}


def _two_phases(head: Head) -> Files:
    *images, affine = head.echoes(times := (0.005, 0.011))
    files = {}
    for echo, (image, time) in enumerate(zip(images, times, strict=True), 1):
        files[f"phase{echo}"] = np.angle(image), affine, {"EchoTime": time, "Units": "rad"}
        files[f"magnitude{echo}"] = abs(image), affine, {"EchoTime": time}
    return files


def _direct(head: Head, units: str, per_hz: float) -> Files:
    first, second, affine = head.echoes((0.005, 0.008))
    field = per_hz * np.angle(second / first) / (2 * np.pi * 0.003)
    return {"fieldmap": (field, affine, {"Units": units}), "magnitude": (abs(first), affine, {})}


LAYOUTS: dict[str, Callable[[Head], Files]] = {
    "transposed": _transposed,
    "tilted": lambda h: h.epi(*h.regridded(h.reverse, h.moved((8, 0, 3), (3, 4, 5)))),
    "finer": lambda h: h.epi(*h.regridded(h.reverse, h.affine, 0.75), zoom=0.75),
    "coarser": lambda h: h.epi(*h.regridded(h.reverse, h.affine, 4 / 3), zoom=4 / 3),
    "other-axis": _other_axis,
    "phasediff": lambda h: _phase_difference(h, (0.00492, 0.00738)),
    "phasediff-wrapped": lambda h: _phase_difference(h, (0.005, 0.015), zoom=0.75),
    "two-phases": _two_phases,
    "hertz": lambda h: _direct(h, "Hz", 1),
    "radians-per-second": lambda h: _direct(h, "rad/s", 2 * np.pi),
}


def _run(root: Path, files: Files) -> Callable[[str], Array]:
    """Write the AP series with a field map, run the app, and return a reader of its outputs."""
    source, subject = data_folder() / "bids-real-pair", root / "bids" / "sub-01"
    for folder in ("dwi", "fmap"):
        (subject / folder).mkdir(parents=True)
    description = "dataset_description.json"
    (subject.parent / description).write_bytes((source / description).read_bytes())
    for path in source.rglob("*dir-AP_dwi.*"):
        (subject / "dwi" / (SERIES + "".join(path.suffixes))).write_bytes(path.read_bytes())
    for name, (image, affine, sidecar) in files.items():
        stem = subject / "fmap" / f"sub-01_{name}"
        nib.Nifti1Image(image.astype(np.float32), affine).to_filename(f"{stem}.nii.gz")
        link = {} if "magnitude" in name else {"IntendedFor": f"dwi/{SERIES}.nii.gz"}
        stem.with_suffix(".json").write_text(json.dumps(sidecar | link))
    options = ["--atlases", "none", "--skip-bids-validation", "--nprocs", "1"]
    command = ["mcshore-bids", subject.parent, root / "out", "participant", *options]
    subprocess.run(command, check=True, capture_output=True)
    return lambda ending: nib.load(next(root.glob(f"out/*/dwi/*{ending}.nii.gz"))).get_fdata()


def main() -> None:
    """Run the twin, then the layouts that the command line names."""
    path = next((data_folder() / "bids-real-pair").rglob("*dir-PA_dwi.nii.gz"))
    sidecar = json.loads(path.with_name(path.name.replace(".nii.gz", ".json")).read_text())
    image = nib.load(path)
    head, rows = Head(image.get_fdata()[..., 0], image.affine, sidecar["TotalReadoutTime"]), []
    with TemporaryDirectory() as folder:
        twin = _run(Path(folder, "twin"), head.epi(head.reverse, head.affine))
        head.field, head.corrected = twin("fieldmap"), np.nan_to_num(twin("desc-preproc_dwi"))
        fa, brain = twin("param-fa_dwimap"), twin("desc-brain_mask") > 0
        for name in sys.argv[1:] or LAYOUTS:
            result = _run(Path(folder, name), LAYOUTS[name](head))
            both = brain & (result("desc-brain_mask") > 0) & (fa > 0)
            difference = np.nanmedian(np.abs(result("param-fa_dwimap")[both] / fa[both] - 1))
            shifts = (result("fieldmap") - head.field)[brain] * head.readout_time
            distance = np.sqrt(np.mean(shifts**2)) * np.linalg.norm(head.affine[:3, 1])
            met = difference == 0 if name == "transposed" else difference < LIMIT
            rows.append((name, distance, 100 * difference, verdict(met)))
    print_table(("layout", "RMS shift from the twin's (mm)", "median FA (%)", "target"), rows)


if __name__ == "__main__":
    main()
