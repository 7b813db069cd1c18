"""Whether two standard errors cover the free water of a head that moved and was corrected.

Run as ``python -m benchmarks.cover``.
"""

from dataclasses import replace

import numpy as np
from nibabel.affines import apply_affine
from scipy import ndimage

from benchmarks.common import mudi_acquisition, print_table, verdict
from benchmarks.head import IDEAL, LEVEL, Effects, Head, amounts_at, make_head
from mcshore_bids import Acquisition, MCShoreModel
from mcshore_bids.arrays import Array
from mcshore_bids.imaging.correction.combined import correct_series
from mcshore_bids.imaging.correction.warps import PhaseEncoding
from mcshore_bids.imaging.series import Grid, Series
from mcshore_bids.parallel import Workers
from mcshore_bids.simulate.motion import random_motion
from mcshore_bids.simulate.signals import add_rician_noise

_VOXEL_SIZE, _HEIGHTS, _SNR = 3.0, (0, 48), 30


def moving_scan(
    head: Head, acquisition: Acquisition, poses: Array, effects: Effects = IDEAL
) -> Array:
    """Return the magnitudes of a head in `poses`. Partial volumes are found anew for each."""
    turned = acquisition.replace(bvecs=np.einsum("vji,vj->vi", poses[:, :3, :3], acquisition.bvecs))
    nearest = ndimage.distance_transform_edt(~head.mask, return_indices=True)[1]
    rows = head.on_grid(np.arange(len(head.points)))[*nearest]
    points = apply_affine(head.affine, np.argwhere(np.ones_like(head.mask)))
    signal = np.empty((len(points), len(turned)), np.float32)
    heads, parts = (
        [replace(head, amounts=0 * head.amounts + k) for k in np.eye(3)],
        -(-len(turned) // 120),
    )
    for part in np.array_split(np.arange(len(turned)), parts):
        pure = [each.signal(turned[part], effects) for each in heads]
        for volume, own in zip(part, np.transpose(pure, (2, 1, 0)), strict=True):
            at_rest = apply_affine(np.linalg.inv(poses[volume]), points)
            cells = apply_affine(np.linalg.inv(head.affine), at_rest).T
            source = ndimage.map_coordinates(rows, cells, order=0, mode="nearest")
            signal[:, volume] = np.vecdot(amounts_at(at_rest, head.affine[0, 0]), own[source])
    return add_rician_noise(signal, LEVEL / _SNR, 0).reshape(*head.mask.shape, -1)


def main() -> None:
    """Print the cover in the whole head and by its share of free water."""
    head, acquisition = make_head(_VOXEL_SIZE, _HEIGHTS), mudi_acquisition()
    poses = random_motion(len(acquisition))
    grid = Grid(head.mask.shape, head.affine)
    raw = Series(moving_scan(head, acquisition, poses), grid, acquisition)
    found = correct_series(raw, head.mask, [PhaseEncoding("j")] * len(acquisition), Workers())
    fit = MCShoreModel(found.series.acquisition).fit(found.series.data, head.mask)
    # The corrected series lies in a pose of its own.
    pose = np.mean(np.linalg.inv(poses) @ found.warps.poses, axis=0)
    amounts = amounts_at(apply_affine(pose, head.points), _VOXEL_SIZE)
    truth = amounts[:, 2] / amounts.sum(axis=1)
    error, margin = fit.fw_fraction[head.mask] - truth, 2 * fit.fw_fraction_se[head.mask]
    regions = {
        "head": truth >= 0,
        "white matter": head.white,
        "5% free water or more": truth > 0.05,
    }
    rows = []
    for name, where in regions.items():
        cover = 100 * np.mean(np.abs(error[where]) <= margin[where])
        rows.append([name, np.nanmedian(error[where]), cover, verdict(90 <= cover <= 98)])
    print_table([f"after {' and '.join(found.steps)}", "FW bias", "cover %", "90 to 98"], rows)


if __name__ == "__main__":
    main()
