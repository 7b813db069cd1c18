"""Motion correction of joined and slice-shuffled scans that are made from a real head.

No such scan is public, so a real diffusion scan with its skull, noise and coil shading is given
inversion recovery and then moved. Run as ``python -m benchmarks.real_inversion``.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from nibabel.affines import apply_affine
from scipy import ndimage

from benchmarks.common import data_folder, print_table
from mcshore_bids import Acquisition
from mcshore_bids.arrays import Array
from mcshore_bids.checks.dropouts import exclude_dropouts
from mcshore_bids.checks.volumes import check_volumes
from mcshore_bids.imaging.correction.motion import correct_motion
from mcshore_bids.imaging.correction.rigid import displacement, grid_centre, to_parameters, to_poses
from mcshore_bids.imaging.mask import brain_mask
from mcshore_bids.imaging.series import Series
from mcshore_bids.imaging.slice_contrast import as_uniform
from mcshore_bids.interfaces.account import collect_notices
from mcshore_bids.io.bids.discovery import find_sources
from mcshore_bids.io.bids.reading import load_series
from mcshore_bids.model.kernel import FW_DIFFUSIVITY
from mcshore_bids.model.slice_scheme import SliceScheme
from mcshore_bids.model.slices import SliceTable
from mcshore_bids.parallel import Workers
from mcshore_bids.simulate.motion import random_motion
from mcshore_bids.simulate.signals import add_rician_noise

_REPETITION_TIME, _FLUID_T1 = 7.5, 4.2


def inverted_head(real: Series, mask: Array, sources: Array, times: Array, poses: Array) -> Array:
    """Return magnitudes (x, y, z, volumes), given each volume's source and each slice's time.

    The voxels' decay sets their fraction of fluid, and their brightness at b = 0 their T1.
    """
    data, bvals, affine = real.data, real.acquisition.bvals, real.grid.affine
    unweighted = data[..., bvals == 0].mean(axis=3)
    decay = data[..., bvals > 0].mean(axis=3) / np.maximum(unweighted, 1)
    fluid = unweighted * np.clip(1 - decay / np.median(decay[mask]), 0, 1) * mask
    t1 = np.clip((unweighted - fluid) / np.median((unweighted - fluid)[mask]), 0.7, 1.5)

    def recovery(time: Array, t1: Array | float) -> Array:
        signal = 1 - 1.95 * np.exp(-time / t1) + 0.95 * np.exp(-_REPETITION_TIME / t1)
        return np.where(np.isnan(time), 1, signal)

    result = np.empty((*mask.shape, len(poses)), np.float32)
    for volume, (source, pose) in enumerate(zip(sources, poses, strict=True)):
        water = fluid * np.exp(-bvals[source] * FW_DIFFUSIVITY)
        back = np.linalg.inv(pose @ affine) @ affine
        tissue, water, own_t1 = (
            ndimage.affine_transform(image, back, order=1, mode="nearest")
            for image in (data[..., source] - water, water, t1)
        )
        time = times[volume]
        result[..., volume] = tissue * recovery(time, own_t1) + water * recovery(time, _FLUID_T1)
    return add_rician_noise(result, float(np.median(unweighted[mask])) / 40, 0)


def cases(real: Series, mask: Array) -> Iterator[tuple[str, Series, Array]]:
    """Yield the name, the series and the true poses of each scan."""
    count, slices, centre = len(real.acquisition), mask.shape[2], grid_centre(real.grid)

    def motion(volumes: int, series: Array | None = None) -> Array:
        poses = random_motion(volumes, translation=4, rotation=3, series_index=series)
        return to_poses(to_parameters(poses, np.zeros(3)), centre)

    def timed(sources: Array, times: Array, **more: Array) -> Acquisition:
        timings = {"inversion_times": times, "repetition_time": _REPETITION_TIME}
        return real.acquisition[sources].replace(
            numbers=None, noise_factors=None, **timings, **more
        )

    sources = np.r_[np.arange(count), 0, 1, 2, 3, 4, 0, 5, 6, 7, 8, 0, 9, 10, 11, 12]
    series = np.repeat(range(4), [count, 5, 5, 5])
    times, poses = np.array([np.nan, 0.1, 1.2, 2.2])[series], motion(len(series), series)
    data = inverted_head(real, mask, sources, times, poses) * np.float32([1, 1.25, 0.8, 2])[series]
    yield "joined", Series(data, real.grid, timed(sources, times, series_index=series)), poses
    # As in fibermyelin's sequence, the order changes once all directions have been acquired.
    for shift, repetitions in ((1, 10), (2, 5), (3, 5)):
        sources = np.tile(np.arange(count), repetitions)
        scheme = SliceScheme(multiband=slices // 10, shift=shift, shift_every=count)
        times = 0.05 + 0.35 * np.array(scheme.excitations(len(sources), slices))
        table, poses = (
            SliceTable.sorting([timed(sources, own) for own in times.T]),
            motion(len(times)),
        )
        data = table.sort(inverted_head(real, mask, sources, times, poses))
        name = f"shift {shift}, {len(table.acquisitions)} groups"
        yield name, Series(data, real.grid, table.acquisitions[0], slices=table), poses


def main() -> None:
    """Print how far the volumes stay misplaced, the mask's agreement, and any false alarm."""
    real = load_series(find_sources(data_folder() / "bids-real", "wholebrain")[0])
    mask = brain_mask(real.data, real.acquisition, real.grid.affine)
    real = correct_motion(real, mask, "motion", Workers())[0]
    real, rows = replace(real, data=np.nan_to_num(real.data)), []
    points = apply_affine(real.grid.affine, np.argwhere(mask))
    for name, series, poses in cases(real, mask):
        with collect_notices(notices := []):
            own = brain_mask(as_uniform(series).data, series.acquisition, series.grid.affine)
            checked = exclude_dropouts(check_volumes(series, own, keep_odd=True), own)
            offsets = np.linalg.inv(poses) @ correct_motion(checked, own, "motion", Workers())[1]
        errors = displacement(offsets @ np.linalg.inv(np.median(offsets, axis=0)), points)
        dice = 2 * np.sum(own & mask) / (own.sum() + mask.sum())
        warnings = sum(notice.level == "warning" for notice in notices)
        dropped = len(checked.metadata.get("DropoutSlices", ()))
        before = np.median(displacement(poses, points))
        rows.append([name, before, np.median(errors), errors.max(), dice, dropped, warnings])
    header = ["scan", "before, mm", "after", "worst", "mask's Dice", "slices excluded", "warnings"]
    print_table(header, rows)


if __name__ == "__main__":
    main()
