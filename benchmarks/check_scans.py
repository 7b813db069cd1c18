"""The real and simulated scans on which the checks are tried, and what the checks say of one."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import nibabel as nib
import numpy as np

from benchmarks.common import data_folder, mudi_acquisition
from mcshore_bids import Acquisition, MCShoreModel
from mcshore_bids.arrays import Array
from mcshore_bids.checks.design import sample_voxels
from mcshore_bids.checks.dropouts import all_dropouts, exclude_dropouts
from mcshore_bids.checks.fit import check_fit, unstructured_noise
from mcshore_bids.checks.gradients import check_gradients
from mcshore_bids.checks.times import check_times, outlier_inversion_times
from mcshore_bids.checks.volumes import check_volumes
from mcshore_bids.errors import ModelError
from mcshore_bids.imaging.mask import brain_mask
from mcshore_bids.imaging.series import Grid, Series
from mcshore_bids.interfaces.account import collect_notices
from mcshore_bids.io.bids.reading import load_series
from mcshore_bids.io.bids.scans import find_scan
from mcshore_bids.io.bids.source import Source
from mcshore_bids.io.formats.frames import fsl_to_scanner
from mcshore_bids.model.fit import MCShoreFit
from mcshore_bids.model.flags import Flag
from mcshore_bids.simulate.brain import REFERENCE_SIGNAL, Brain, make_brain
from mcshore_bids.simulate.motion import random_motion
from mcshore_bids.simulate.protocol import zebra_protocol

SNRS = (10, 30, 100)
#: Seconds that are added to the inversion times of successive slices.
DELAYS = (0.0, 0.15, 0.3)


def warnings_of(function: Callable[..., object], *arguments: object) -> list[str]:
    """Call a function, and return the warnings that it logged, or its refusal."""
    notices: list = []
    try:
        with collect_notices(notices):
            function(*arguments)
    except ModelError as refusal:
        return [f"Refused: {refusal}"]
    return [notice.text for notice in notices if notice.level == "warning"]


@dataclass(frozen=True)
class Scan:
    """A series with its mask. `delayed` is the same with `DELAYS`, where that can be had."""

    name: str
    series: Series
    mask: Array
    delayed: Series | None = None

    @property
    def frame(self) -> Array:
        """The axes of its .bvec file."""
        return fsl_to_scanner(np.eye(3), self.series.grid.affine)

    @property
    def is_moving(self) -> bool:
        """Whether the head moves, so that it cannot be fitted before it is corrected."""
        return "moving=True" in self.name

    def sampled(self) -> "Scan":
        """Return 400 voxels of its brain, as a row."""
        data = self.series.data[tuple(sample_voxels(self.mask, 400).T)][:, None, None]
        return Scan(self.name, replace(self.series, data=data), np.ones(data.shape[:3], bool))

    def changed(self, **changes: object) -> "Scan":
        """Return it with other data, another table or other metadata."""
        return replace(self, series=replace(self.series, **changes))

    def scaled(self, gains: Array, **changes: object) -> "Scan":
        """Return it with its data multiplied."""
        return self.changed(data=self.series.data * np.float32(gains), **changes)

    def cropped(self, *box: slice) -> "Scan":
        """Return a part of it."""
        mask, grid = self.mask[box], replace(self.series.grid, shape=self.mask[box].shape)
        series = replace(self.series, data=self.series.data[box], grid=grid)
        return Scan(f"{self.name} {box}", series, mask)

    def excluded_volumes(self) -> set[int]:
        """Return the volumes that their check excludes."""
        kept = check_volumes(self.series, self.mask)
        return set(self.series.acquisition.numbers) - set(kept.acquisition.numbers)

    def excluded_slices(self) -> Array:
        """Return True (slices, volumes) where a slice is excluded before preprocessing."""
        return all_dropouts(exclude_dropouts(self.series, self.mask), None).dropped

    def volume_warnings(self) -> list[str]:
        """Return those of the check of volumes."""
        return warnings_of(check_volumes, self.series, self.mask)

    def gradient_warnings(self) -> list[str]:
        """Return those of the check of directions."""
        return warnings_of(check_gradients, self.series, self.mask, self.frame)

    def time_warnings(self) -> list[str]:
        """Return those of gains and of slice timing, which need no fit."""
        signals = self.series.data[tuple(sample_voxels(self.mask, 2000).T)]
        found = outlier_inversion_times(self.series.acquisition, signals, signals)
        return warnings_of(check_times, self.series, self.mask, found)

    def fit_warnings(self) -> list[str]:
        """Return those of the fit's quality, and of an inversion time with a large residual."""
        signals, fit = self._fit
        level = np.median(signals[:, self.series.acquisition.b0_mask], axis=0).max()
        quality = {
            "flagged_fraction": np.mean(fit.flags & int(~Flag.NO_TISSUE) != 0),
            "relative_residual": np.nanmedian(fit.rmse) / level,
        }
        found = outlier_inversion_times(fit.acquisition, signals[:, fit.volumes], fit.predict())
        noise = unstructured_noise(signals) / level
        texts = warnings_of(check_fit, "mcshore", quality, fit.flags, noise)
        return texts + [each.finding for each in found if each.gain is None]

    @cached_property
    def _fit(self) -> tuple[Array, MCShoreFit]:
        signals = self.sampled().series.data[:, 0, 0]
        return signals, MCShoreModel(self.series.acquisition).fit(signals)


def real_scans() -> Iterator[Scan]:
    """Yield the five diffusion scans and the inversion-recovery scan."""
    for image in sorted(data_folder().glob("bids-real*/sub-*/dwi/*_dwi.nii.gz")):
        series = load_series(Source({}, (find_scan(image, image.parents[2]),)))
        yield Scan(
            image.name, series, brain_mask(series.data, series.acquisition, series.grid.affine)
        )
    image = nib.load(data_folder() / "ir-brain" / "IRdata-2slices.nii")
    times = np.array([350, 500, 650, 800, 950, 1100, 1250, 1400, 1700]) / 1e3
    acquisition = Acquisition(np.zeros(9), np.zeros((9, 3)), inversion_times=times)
    data = image.get_fdata(dtype=np.float32)
    series = Series(data, Grid(data.shape[:3], image.affine), acquisition)
    # These times are evenly spaced, so taking one slice from two volumes later delays it by 0.3 s.
    late = np.stack([data[:, :, 0, :6], data[:, :, 1, 2:8]], axis=2)
    delayed = replace(series, data=late, acquisition=acquisition[:6])
    yield Scan("ir-brain", series, brain_mask(data, acquisition, image.affine), delayed)


def parts_of(scan: Scan) -> Iterator[Scan]:
    """Yield slabs of 1 to 16 slices, and the quarters of the head."""
    x, y, z = scan.mask.shape
    every = slice(None)
    boxes = [
        (every, every, slice(low, low + n))
        for n in (1, 3, 8, 16)
        for low in range(0, z - n + 1, max(n, 5))
    ]
    halves = [(slice(0, n // 2), slice(n // 2, n)) for n in (x, y)]
    boxes += [(one, two, every) for one in halves[0] for two in halves[1]]
    yield from (scan.cropped(*box) for box in boxes if scan.mask[box].sum() > 200)


def simulated_scans(every: bool = False) -> Iterator[Scan]:
    """Yield heads of 5 mm on four protocols: still at an SNR of 30, and moving at 10.

    With `every`, both come at each SNR, and on MUDI's 448 volumes too.
    """
    plain = zebra_protocol(inversions=4, repeats=1)
    protocols = {
        "MUDI": mudi_acquisition(),
        **{
            f"{n} times": zebra_protocol(inversions=n, repeats=r)
            for n, r in ((8, 4), (5, 1), (3, 3))
        },
        "no inversion": plain.replace(inversion_times=None),
    }
    for seed, (name, acquisition) in enumerate(protocols.items(), 1):
        if name == "MUDI" and not every:
            continue
        brain = make_brain(5.0, scalp=True, subject_seed=seed)
        for moving in (False, True):
            motion = random_motion(len(acquisition), seed=seed) if moving else None
            signal = brain.signal(acquisition, motion=motion, efficiency=0.8 if moving else 0.95)
            late = None if moving else _delayed_signal(brain, acquisition)
            noise = np.random.default_rng(seed).standard_normal((2, *signal.shape), np.float32)
            for snr in SNRS if every else [10 if moving else 30]:
                real, imaginary = noise * np.float32(REFERENCE_SIGNAL / snr)
                series = Series(np.hypot(signal + real, imaginary), brain.grid, acquisition)
                scan = Scan(f"{name}, SNR {snr}, {moving=}", series, brain.mask)
                if late is not None:
                    delayed = replace(series, data=np.hypot(late + real, imaginary))
                    scan = replace(scan, delayed=delayed)
                yield scan


def _delayed_signal(brain: Brain, acquisition: Acquisition) -> Array | None:
    if (times := acquisition.inversion_times) is None:
        return None
    signal = np.empty((*brain.mask.shape, len(times)), np.float32)
    for first, delay in enumerate(DELAYS):
        later = np.minimum(times + delay, acquisition.repetition_time)
        whole = brain.signal(acquisition.replace(inversion_times=later), efficiency=0.95)
        signal[:, :, first :: len(DELAYS)] = whole[:, :, first :: len(DELAYS)]
    return signal
