"""Accuracy and cost of placing the JHU regions, with and without the FA template.

Run as ``python -m benchmarks.regions``. MCSHORE_TEST_DATA names the folder of public test data.

Each phantom is made from one of the two templates. Through the other template, the labels also
carry the error of the fixed affine between the two, which the third table gives.
"""

import tempfile
import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from nibabel.affines import apply_affine, from_matvec
from scipy import ndimage
from scipy.spatial.transform import Rotation

from benchmarks.common import data_folder, print_table, verdict
from mcshore_bids import MCShoreModel
from mcshore_bids.arrays import Array
from mcshore_bids.cli.app import main as mcshore_bids
from mcshore_bids.imaging.atlas import JHU_TO_MNI2009, Atlas, segment
from mcshore_bids.imaging.registration import register, t1_like, ventricle_volume
from mcshore_bids.imaging.volume import Volume
from mcshore_bids.io.atlases.jhu import load_jhu
from mcshore_bids.io.atlases.labels import read_volume
from mcshore_bids.io.atlases.templates import load_mni
from mcshore_bids.simulate.brain import Effect, make_brain
from mcshore_bids.simulate.protocol import zebra_protocol
from mcshore_bids.simulate.study import simulate_study

REGIONS = ("GCC", "PLIC", "ACR", "SCR", "SLF")


@dataclass(frozen=True)
class Phantom:
    """Tensor maps of a head whose JHU labels are known."""

    fa: Array
    md: Array
    mask: Volume
    labels: Array


def warped_template(
    atlas: Atlas, template: Volume, *, voxel_size: float = 2.5, dilation: float = 0
) -> Phantom:
    """Return the FA template, rotated, shrunk, warped by 3.5 mm RMS, dimmed and with noise.

    The walls of its ventricles move outwards by `dilation` mm.
    """
    rng = np.random.default_rng(0)
    shape = np.rint(np.array([192, 230, 145]) / voxel_size).astype(int)
    grid = Volume(np.empty(shape), from_matvec(voxel_size * np.diag([-1, 1, 1]), [95, -110, -50]))
    widths = [15 / voxel_size] * 3 + [0]
    warp = ndimage.gaussian_filter(rng.normal(size=(*shape, 3)), widths, mode="wrap")
    pose = Rotation.from_euler("xyz", [12, -5, 7], degrees=True).as_matrix() * [1.08, 1.02, 1.1]
    points = apply_affine(from_matvec(pose, [0, -14, -4]), grid.points() + 2 * warp / warp.std())
    ventricles = np.zeros(shape)
    if dilation:
        points, ventricles = _dilate_ventricles(points, dilation)

    t1 = load_mni("t1").resampled(voxel_size).sample(apply_affine(JHU_TO_MNI2009, points), fill=0)
    fa = 0.85 * template.resampled(voxel_size).sample(points, fill=0) + rng.normal(0, 0.03, shape)
    md = np.interp(t1, [0.25, 0.65], [3e-3, 0.8e-3]) * rng.normal(1, 0.05, shape)
    fa += ventricles * (rng.normal(0.08, 0.03, shape) - fa)
    md += ventricles * (rng.normal(3e-3, 1.5e-4, shape) - md)
    labels = atlas.labels.sample(points, order=0, fill=0) * (ventricles < 0.5)
    return Phantom(np.clip(fa, 0, 1), md, Volume(t1 > 0.2, grid.affine), labels)


def _dilate_ventricles(points: Array, dilation: float) -> tuple[Array, Array]:
    """Return where points (..., 3) of the JHU space were before, and their fraction of ventricle.

    The displacement is normal to the wall, and falls linearly to 0 at the brain's surface.
    """
    t1 = load_mni("t1").resampled(2)
    depth = ndimage.distance_transform_edt(t1.data > 0.1, sampling=2)
    x, y, z = np.moveaxis(t1.points(), -1, 0)
    pieces = ndimage.label((t1.data < 0.45) & (depth > 25) & (abs(x) > 2) & (z > 8) & (y > -60))[0]
    lateral = np.isin(pieces, 1 + np.argsort(np.bincount(pieces.ravel())[1:])[-2:])
    distance = ndimage.gaussian_filter(ndimage.distance_transform_edt(~lateral, sampling=2), 0.5)
    beyond = np.maximum(distance - dilation, 0)
    length = np.minimum(distance, dilation) * depth / (depth + beyond + 1e-6)
    steps = ndimage.gaussian_filter(length * np.gradient(distance, 2), (0, 1, 1, 1))
    layers = np.stack([*steps, np.clip(1 - beyond / 2, 0, 1)], -1, dtype=np.float32)
    found = Volume(layers, np.linalg.solve(JHU_TO_MNI2009, t1.affine)).sample(points)
    return points - found[..., :3], found[..., 3]


def simulated_brain(atlas: Atlas, *, voxel_size: float = 2.5) -> Phantom:
    """Return the tensor fit of a simulated scan, whose anatomy is that of the MNI152 T1."""
    brain = make_brain(voxel_size, subject_seed=1)
    series = brain.scan(zebra_protocol(inversions=8))
    tensor = MCShoreModel(series.acquisition).fit_tensor(series.data, brain.mask)
    mask = Volume(brain.mask, brain.grid.affine)
    points = brain.to_mni(mask.points().reshape(-1, 3)).reshape(*brain.grid.shape, 3)
    labels = atlas.moved(JHU_TO_MNI2009).labels.sample(points, order=0, fill=0)
    return Phantom(tensor.fa, tensor.md, mask, labels)


def place_regions(phantom: Phantom, atlas: Atlas, template: Volume | None) -> tuple[Array, float]:
    """Return the Dice overlap of `REGIONS` and the score. Without `template`, go through the T1."""
    contrast = phantom.fa
    if template is None:
        contrast, template = t1_like(phantom.fa, phantom.md), load_mni("t1")
        atlas = atlas.moved(JHU_TO_MNI2009)
    registration = register(Volume(contrast, phantom.mask.affine), phantom.mask.data, template)
    both = np.stack([segment(atlas, registration, phantom.mask).labels, phantom.labels])
    regions = (np.isin(both, atlas.regions[name]) for name in REGIONS)
    return np.array([2 * r.all(axis=0).sum() / r.sum() for r in regions]), registration.score


def planted_difference(
    root: Path, *options: str, effect: Effect, subjects: int, voxel_size: float
) -> pd.Series:
    """Run both levels on two simulated groups; return each region's excess of free water."""
    bids, output = root / "bids", root / "out"
    protocol = zebra_protocol(inversions=8)
    simulate_study(
        bids, protocol, subjects=subjects, groups=2, effect=effect, voxel_size=voxel_size
    )
    _run(bids, output, "participant", "--preproc", "none", *options)
    _run(bids, output, "group")
    rows = pd.read_csv(output / "group/group_desc-rois_stats.tsv", sep="\t")
    means = rows.query("metric == 'fwf'").pivot_table("median", "roi", "group")
    return means["patient"] - means["control"]


def real_scan(stem: Path) -> tuple[pd.Series, bool]:
    """Return the median FA by region, and whether each left label lies left of its right one."""
    rows = pd.read_csv(f"{stem}_desc-rois_stats.tsv", sep="\t").query(
        "metric == 'fa' and model == 'tensor'"
    )
    labels = read_volume(Path(f"{stem}_seg-JHU_dseg.nii.gz"))
    x = ndimage.mean(labels.points()[..., 0], labels.data, [19, 20, 23, 24, 25, 26, 41, 42])
    return rows.set_index("roi")["median"], bool((x[1::2] < x[::2]).all())


def _run(*arguments: str | Path) -> None:
    if mcshore_bids([*map(str, arguments), "--skip-bids-validation"]):
        raise RuntimeError("the run failed")


def _known_warps(atlas: Atlas, template: Volume) -> Iterator[list[str]]:
    phantoms = {
        "warped FA template": warped_template(atlas, template),
        "simulated scan": simulated_brain(atlas),
    }
    for name, phantom in phantoms.items():
        for route, target in (("JHU FA", template), ("MNI152 T1", None)):
            start = time.process_time()
            dice, score = place_regions(phantom, atlas, target)
            figures = [*(f"{d:.2f}" for d in [*dice, score]), f"{time.process_time() - start:.0f}"]
            yield [name, route, *figures, verdict(dice.min() >= 0.85)]


def _large_ventricles(atlas: Atlas, template: Volume) -> Iterator[list[str]]:
    for dilation in (3, 6, 15):
        phantom = warped_template(atlas, template, dilation=dilation)
        dice, score = place_regions(phantom, atlas, template)
        volume = ventricle_volume(phantom.md, phantom.mask)
        yield [f"{volume:.0f}", *(f"{value:.2f}" for value in [*dice, score])]


def _between_templates(atlas: Atlas, template: Volume) -> list[list[str]]:
    """Register JHU's white matter to Nilearn's, and see how far the labels are from there."""
    likeness = Volume(np.clip((template.data - 0.1) / 0.25, 0, 1), template.affine)
    registration = register(likeness, template.data > 0.02, load_mni("wm"))
    points = atlas.labelled_points()[1]
    targets = registration.to_template(points)
    best = np.linalg.lstsq(np.column_stack([points, np.ones(len(points))]), targets)[0].T
    matrices = {"none": np.eye(4), "built in": JHU_TO_MNI2009, "fitted now": best}
    return [
        [name, f"{np.linalg.norm(points @ m[:3, :3].T + m[:3, 3] - targets, axis=1).mean():.1f}"]
        for name, m in matrices.items()
    ]


def _real_scans(test_data: Path) -> Iterator[list[str]]:
    options = ["--participant-label", "wholebrain", "--atlas-dir", test_data / "atlases"]
    with tempfile.TemporaryDirectory() as output:
        _run(test_data / "bids-real", output, "participant", *options)
        stem = f"{output}/sub-wholebrain/dwi/sub-wholebrain_acq-"
        scans = [real_scan(Path(stem + name)) for name in ("straight", "tilted")]
    for name in REGIONS:
        straight, tilted = (fa[name] for fa, _ in scans)
        least = {"GCC": 0.45, "PLIC": 0.52}.get(name, 0)
        target = "within 0.04" + (f", at least {least}" if least else "")
        met = abs(straight - tilted) <= 0.04 and min(straight, tilted) >= least
        yield [f"Median FA, {name}", f"{straight:.3f}", f"{tilted:.3f}", target, verdict(met)]
    sides = [right for _, right in scans]
    words = ["yes" if right else "no" for right in sides]
    yield ["Left labels on the left", *words, "yes", verdict(all(sides))]


def _groups(test_data: Path) -> list[list[str]]:
    options = ["--atlases", "JHU", "--atlas-dir", str(test_data / "atlases")]
    with tempfile.TemporaryDirectory() as root:
        found = planted_difference(Path(root), *options, effect=Effect(), subjects=4, voxel_size=4)
    excess = found[list(REGIONS)]
    met = excess["GCC"] > 3 * excess.drop("GCC").abs().max()
    return [["patients − controls", *(f"{value:.3f}" for value in excess), verdict(met)]]


def main() -> None:
    """Print the five tables."""
    test_data = data_folder()
    atlas = load_jhu(test_data / "atlases/JHU/JHU-ICBM-labels-1mm.nii.gz", None)
    template = read_volume(test_data / "atlases/JHU/JHU-ICBM-FA-2mm.nii.gz")
    header = ["Phantom, 2.5 mm", "Template", *REGIONS, "Score", "CPU s", "Dice ≥ 0.85"]
    print_table(header, _known_warps(atlas, template))
    print_table(["Ventricles, ml", *REGIONS, "Score"], _large_ventricles(atlas, template))
    header = ["Affine from JHU to MNI 2009", "Mean error over the labels, mm"]
    print_table(header, _between_templates(atlas, template))
    print_table(["Real scans", "Straight", "Tilted", "Target", ""], list(_real_scans(test_data)))
    header = ["Free water planted in GCC", *REGIONS, "GCC 3 times any other"]
    print_table(header, _groups(test_data))


if __name__ == "__main__":
    main()
