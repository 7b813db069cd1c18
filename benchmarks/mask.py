"""How much of a lesion that reaches the cortex stays in the computed brain mask.

Lesions are planted in four real scans and in a simulated head with inversion times. Each is the
part of a ball that lies in the healthy head's mask. Run as ``python -m benchmarks.mask``.
"""

import argparse
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial

import nibabel as nib
import numpy as np
import pandas as pd
from nibabel.affines import apply_affine, voxel_sizes
from scipy import ndimage

from benchmarks.common import cpu_seconds, data_folder, print_table, verdict
from mcshore_bids import Acquisition
from mcshore_bids.arrays import Array
from mcshore_bids.imaging.mask import brain_mask
from mcshore_bids.model.kernel import recovery
from mcshore_bids.simulate.brain import make_brain
from mcshore_bids.simulate.protocol import zebra_protocol

SCANS = {
    "Toshiba straight": "bids-real/sub-wholebrain/dwi/sub-wholebrain_acq-straight_dwi",
    "Toshiba tilted": "bids-real/sub-wholebrain/dwi/sub-wholebrain_acq-tilted_dwi",
    "Prisma AP": "bids-real-pair/sub-prisma/dwi/sub-prisma_dir-AP_dwi",
    "Prisma PA": "bids-real-pair/sub-prisma/dwi/sub-prisma_dir-PA_dwi",
}
#: Lesions that replace the tissue: relaxed signal at b = 0 over the brain's, T1 in s, MD in mm²/s.
REPLACING = {
    "cavity": (2.2, 4.0, 3.0e-3),
    "oedema": (1.5, 1.8, 1.7e-3),
    "acute infarct": (1.3, 1.4, 0.4e-3),
}
#: Lesions that darken all volumes, by this factor.
DARKENING = {"bleed, 50% signal": 0.5, "bleed, 30% signal": 0.3, "bleed, 5% signal": 0.05}
#: Directions from the brain's centre, in RAS+.
SITES = {
    "frontal": (-0.6, 0.8, 0.4),
    "central": (-1, 0.1, 0.4),
    "parietal": (0.6, -0.6, 0.7),
    "vertex": (0, 0, 1),
    "frontal pole": (0, 1, 0.25),
    "occipital pole": (0.1, -1, 0),
    "temporal": (1, 0.15, -0.4),
    "temporal pole": (-0.55, 0.6, -0.55),
    "cerebellar": (-0.5, -0.7, -0.6),
}
_RADII = (12, 20, 32)
#: Changes of the mask are "elsewhere" beyond this distance from the ball, in mm.
_NEARBY = 6


@dataclass
class Head:
    """A healthy scan in which lesions are planted."""

    data: Array
    acquisition: Acquisition
    affine: Array

    @cached_property
    def mask(self) -> Array:
        """The mask computed without a lesion."""
        return brain_mask(self.data, self.acquisition, self.affine)

    @cached_property
    def points(self) -> Array:
        """Each voxel's position (x, y, z, 3) from the brain's centre, in mm."""
        points = apply_affine(self.affine, np.moveaxis(np.indices(self.mask.shape), 0, -1))
        return np.asarray(points - points[self.mask].mean(axis=0))

    @cached_property
    def level(self) -> Array:
        """The relaxed b = 0 signal of the nearby brain, which follows the coil's shading."""
        lowest = self.acquisition.bvals < 50
        image = self.data[..., lowest].mean(axis=-1) / np.abs(self.recovery(1.1)[lowest]).mean()
        smooth = partial(ndimage.gaussian_filter, sigma=15 / voxel_sizes(self.affine))
        return np.asarray(smooth(image * self.mask) / (smooth(1.0 * self.mask) + 1e-9))

    @cached_property
    def noise(self) -> float:
        """The noise SD, from the Rayleigh mean of the voxels outside the brain."""
        return float(np.median(self.data[~self.mask][:, self.acquisition.bvals > 50]) / 1.25)

    def recovery(self, t1: float) -> Array:
        """Return the longitudinal magnetisation in each volume."""
        if self.acquisition.inversion_times is None:
            return np.ones(len(self.acquisition))
        return np.asarray(recovery(self.acquisition, np.array([t1]), 0.95)[0])

    def distances(self, direction: Array, depth: float) -> Array:
        """Return each voxel's distance from the point `depth` mm under the brain's surface."""
        direction = np.divide(direction, np.linalg.norm(direction))
        points = self.points[self.mask]
        on_ray = np.linalg.norm(np.cross(points, direction), axis=1) < 4
        centre = ((points[on_ray] @ direction).max() - depth) * direction
        return np.asarray(np.linalg.norm(self.points - centre, axis=-1))

    def with_lesion(self, kind: str, lesion: Array, rng: np.random.Generator) -> Array:
        """Return the series with this kind of lesion in the voxels of `lesion`."""
        if kind in DARKENING:
            signal = DARKENING[kind] * self.data[lesion]
        else:
            density, t1, diffusivity = REPLACING[kind]
            decay = self.recovery(t1) * np.exp(-self.acquisition.bvals * diffusivity)
            signal = density * self.level[lesion][:, None] * decay
        data, noise = self.data.copy(), rng.normal(0, self.noise, (2, *signal.shape))
        data[lesion] = np.hypot(signal + noise[0], noise[1])
        return data


def heads() -> Iterator[tuple[str, Head]]:
    """Yield the real heads, and a simulated one with a scalp and inversion times."""
    for name, stem in SCANS.items():
        stem = str(data_folder() / stem)
        image = nib.load(f"{stem}.nii.gz")
        acquisition = Acquisition(np.loadtxt(f"{stem}.bval"), np.loadtxt(f"{stem}.bvec").T)
        yield name, Head(image.get_fdata(dtype=np.float32), acquisition, image.affine)
    acquisition = zebra_protocol(inversions=8)
    acquisition = acquisition[acquisition.bvals <= 1000]
    scan = make_brain(3.0, shape=(64, 76, 56), scalp=True, subject_seed=1).scan(acquisition)
    yield "simulated", Head(scan.data, acquisition, scan.grid.affine)


def trials(head: Head, seed: int) -> Iterator[dict[str, object]]:
    """Plant each kind of lesion at each site. The seed draws sizes, depths and exact positions."""
    rng = np.random.default_rng(seed)
    millilitres = voxel_sizes(head.affine).prod() / 1000
    for site, direction in SITES.items():
        for kind, radius in zip(REPLACING | DARKENING, rng.permutation(2 * _RADII), strict=True):
            distances = head.distances(rng.normal(direction, 0.1), rng.uniform(0.2, 0.8) * radius)
            lesion = (distances < radius) & head.mask
            mask = brain_mask(head.with_lesion(kind, lesion, rng), head.acquisition, head.affine)
            changed = (mask != head.mask) & (distances > radius + _NEARBY)
            yield {
                "kind": kind,
                "site": site,
                "ml": lesion.sum() * millilitres,
                "kept": 100 * mask[lesion].mean(),
                "added": (mask & ~head.mask & ~changed).sum() * millilitres,
                "elsewhere": 100 * changed.sum() / head.mask.sum(),
            }


def main() -> None:
    """Print the fraction kept by kind of lesion, by site and by head, and the time of a mask."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=5, help="the mask was tuned on 0 to 4")
    seed = parser.parse_args().seed
    results, healthy = [], []
    for index, (name, head) in enumerate(heads()):
        results += [trial | {"head": name} for trial in trials(head, 10 * seed + index)]
        seconds = cpu_seconds(partial(brain_mask, head.data, head.acquisition, head.affine))
        healthy.append([name, round(head.mask.sum() * 0.027), seconds])
    print_table(["healthy head", "mask, ml", "CPU seconds"], healthy)
    table = pd.DataFrame(results)
    print(f"{len(table)} lesions of {table.ml.min():.0f} to {table.ml.max():.0f} ml\n")
    header = ["kept %, median", "worst", "under 90%", "target"]
    header += ["added nearby, worst ml", "changed elsewhere, worst %"]
    for column in ("kind", "site", "head"):
        rows = []
        for name, part in table.groupby(column, sort=False):
            kept, missed = part.kept, f"{(part.kept < 90).sum()} of {len(part)}"
            changes = part.added.max(), part.elsewhere.max()
            rows.append(
                [name, kept.median(), kept.min(), missed, verdict(kept.min() >= 90), *changes]
            )
        print_table([column, *header], rows)


if __name__ == "__main__":
    main()
