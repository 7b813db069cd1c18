"""An ordinary scan with added inversion series, of a head that moves within and between them.

Each inversion series has its own gain and TR, and the tissue has magnetisation transfer. Run as
``python -m benchmarks.joined``.
"""

import numpy as np
from nibabel.affines import apply_affine

from benchmarks.common import print_table, verdict
from benchmarks.cover import moving_scan
from benchmarks.head import Effects, amounts_at, make_head
from mcshore_bids import MCShoreModel
from mcshore_bids.imaging.correction.motion import correct_motion
from mcshore_bids.imaging.correction.rigid import displacement
from mcshore_bids.imaging.series import Grid, Series
from mcshore_bids.parallel import Workers
from mcshore_bids.simulate.motion import random_motion
from mcshore_bids.simulate.protocol import stock_protocol

_VOXEL_SIZE, _HEIGHTS, _GAINS = 2.5, (0, 45), np.array([1, 1.25, 0.8, 2], np.float32)


def measure(translation: float, rotation: float, seed: int) -> list[object]:
    """Return a row of the table, for a head that moves by up to so many mm and degrees."""
    head, acquisition = make_head(_VOXEL_SIZE, _HEIGHTS, seed=seed), stock_protocol()
    series = acquisition.series
    poses = random_motion(
        len(series), translation=translation, rotation=rotation, seed=seed, series_index=series
    )
    data = moving_scan(head, acquisition, poses, Effects(transfer=True))
    raw = Series(data * _GAINS[series], Grid(head.mask.shape, head.affine), acquisition)
    corrected, found = correct_motion(raw, head.mask, "motion", Workers())
    # The slab's outer slices leave the field of view.
    mask = head.mask & (np.abs(np.arange(head.mask.shape[2]) - head.mask.shape[2] / 2 + 0.5) < 6)
    fit = MCShoreModel(corrected.acquisition).fit(corrected.data, mask)
    # The corrected series lies in a pose of its own.
    offsets = np.linalg.inv(poses) @ found
    pose, points = offsets.mean(axis=0), apply_affine(head.affine, np.argwhere(mask))
    amounts = amounts_at(apply_affine(pose, points), _VOXEL_SIZE)
    errors = fit.fw_fraction[mask] - amounts[:, 2] / amounts.sum(axis=1)
    error, bias = np.nanmean(np.abs(errors)), np.nanmedian(errors[head.white[mask[head.mask]]])
    return [
        f"{translation:g} mm, {rotation:g}°",
        displacement(offsets @ np.linalg.inv(pose), points)[acquisition.inverted].max(),
        100 * np.abs(fit.metadata["SeriesGains"] / _GAINS - 1).max(),
        error,
        bias,
        verdict(error <= 0.038 and abs(bias) <= 0.006),
    ]


def main() -> None:
    """Print the errors of a still head and of two moving ones."""
    header = ["motion", "worst inversion volume, mm", "worst gain, %", "FW error", "WM bias"]
    rows = (measure(*case) for case in [(0, 0, 0), (2, 2, 1), (4, 3, 2)])
    print_table([*header, "0.038; 0.006"], rows)


if __name__ == "__main__":
    main()
