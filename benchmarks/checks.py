"""Hits and false alarms of the checks, on the real scans and on simulated ones.

Each scan is checked as it is, and then with each fault that it can have. A fault is a hit if the
log names it and blames nothing else.
"""

import logging
import re
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import chain

import nibabel as nib
import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.common import data_folder, mudi_acquisition, print_table
from mcshore_bids import Acquisition, MCShoreModel
from mcshore_bids.arrays import Array
from mcshore_bids.checks.axes import CHANGES
from mcshore_bids.checks.design import label_rows, sample_voxels
from mcshore_bids.checks.fit import check_fit, unstructured_noise
from mcshore_bids.checks.gradients import check_gradients
from mcshore_bids.checks.recovery import inversion_gains
from mcshore_bids.checks.slices import slice_delays
from mcshore_bids.checks.volumes import check_volumes
from mcshore_bids.errors import ModelError
from mcshore_bids.imaging.mask import brain_mask
from mcshore_bids.imaging.series import Grid, Series
from mcshore_bids.interfaces.account import collect_notices
from mcshore_bids.io.bids.reading import load_series
from mcshore_bids.io.bids.scans import find_scan
from mcshore_bids.io.bids.source import Source
from mcshore_bids.io.formats.frames import fsl_to_scanner
from mcshore_bids.model.flags import Flag
from mcshore_bids.simulate.brain import REFERENCE_SIGNAL, make_brain
from mcshore_bids.simulate.motion import random_motion
from mcshore_bids.simulate.protocol import zebra_protocol

SNRS = (10, 30, 100)
#: Of each fault in each real scan. A simulated scan gets one.
REAL_TRIALS = 2
Rng = np.random.Generator


@dataclass(frozen=True)
class Scan:
    """A series with its mask."""

    name: str
    series: Series
    mask: Array

    @property
    def frame(self) -> Array:
        """The axes of its .bvec file."""
        return fsl_to_scanner(np.eye(3), self.series.grid.affine)

    def changed(self, **changes: object) -> "Scan":
        """Return it with other data, another table or other metadata."""
        return replace(self, series=replace(self.series, **changes))

    def cropped(self, *box: slice) -> "Scan":
        """Return a part of it."""
        mask, grid = self.mask[box], replace(self.series.grid, shape=self.mask[box].shape)
        return Scan(
            f"{self.name} {box}", replace(self.series, data=self.series.data[box], grid=grid), mask
        )

    def screened(self) -> tuple[Series, set[int]]:
        """Return what the check of the volumes leaves, and the volumes that it left out."""
        kept = check_volumes(self.series, self.mask)
        return kept, set(self.series.acquisition.numbers) - set(kept.acquisition.numbers)

    def gains(self) -> dict[float, float]:
        """Return the inversion times that are on another scale."""
        signals = self.series.data[tuple(sample_voxels(self.mask, 2000).T)]
        return inversion_gains(signals, self.series.acquisition)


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
    yield Scan("ir-brain", series, brain_mask(data, acquisition, image.affine))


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


def simulated_scans() -> Iterator[Scan]:
    """Yield heads of 5 mm on five protocols, still and moving, at each SNR."""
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
        brain = make_brain(5.0, scalp=True, subject_seed=seed)
        for moving in (False, True):
            motion = random_motion(len(acquisition), seed=seed) if moving else None
            signal = brain.signal(acquisition, motion=motion, efficiency=0.8 if moving else 0.95)
            noise = np.random.default_rng(seed).standard_normal((2, *signal.shape), np.float32)
            for snr in SNRS:
                real, imaginary = noise * np.float32(REFERENCE_SIGNAL / snr)
                series = Series(np.hypot(signal + real, imaginary), brain.grid, acquisition)
                yield Scan(f"{name}, SNR {snr}, {moving=}", series, brain.mask)


def alarms(scan: Scan) -> list[str]:
    """Return whatever any check has to say against a scan."""
    notices: list = []
    with collect_notices(notices):
        check_volumes(scan.series, scan.mask)
        check_gradients(scan.series, scan.mask, scan.frame)
    found = [notice.text for notice in notices if notice.level == "warning"]
    found += [f"gains {gains}"] if (gains := scan.gains()) else []
    delays = slice_delays(scan.series.data, scan.mask, scan.series.acquisition)
    return found + ([] if delays is None else [f"slices {delays}"])


def fit_alarms(scan: Scan) -> list[str]:
    """Fit some voxels, and return what the check of the fit has to say."""
    acquisition, notices = scan.series.acquisition, []
    signals = scan.series.data[tuple(sample_voxels(scan.mask, 400).T)]
    fit = MCShoreModel(acquisition).fit(signals)
    level = np.median(signals[:, acquisition.b0_mask], axis=0).max()
    quality = {
        "flagged_fraction": np.mean(fit.flags & int(~Flag.NO_TISSUE) != 0),
        "relative_residual": np.nanmedian(fit.rmse) / level,
    }
    with collect_notices(notices):
        check_fit("mcshore", quality, fit.flags, unstructured_noise(signals) / level)
    return [notice.text for notice in notices]


def weighted_volume(scan: Scan, rng: Rng) -> int | None:
    """Choose a volume of the lower shells, if any is weighted."""
    bvals = scan.series.acquisition.bvals
    choices = np.flatnonzero(
        (bvals > 0) & (bvals <= max(1000, bvals[bvals > 0].min(initial=1e4)) + 50)
    )
    return int(rng.choice(choices)) if len(choices) else None


def scaled_volume(factor: float) -> Callable[[Scan, Rng], bool | None]:
    """Darken or brighten one volume."""

    def trial(scan: Scan, rng: Rng) -> bool | None:
        if (volume := weighted_volume(scan, rng)) is None:
            return None
        data = scan.series.data.copy()
        data[..., volume] *= factor
        return scan.changed(data=data).screened()[1] == {volume}

    return trial


def unweighted_volume(scan: Scan, rng: Rng) -> bool | None:
    """Put the b = 0 image of its inversion time in the place of a weighted volume."""
    if (volume := weighted_volume(scan, rng)) is None:
        return None
    acquisition, data = scan.series.acquisition, scan.series.data.copy()
    times = label_rows(np.zeros(len(acquisition)), acquisition.inversion_times)
    data[..., volume] = data[..., np.argmax(acquisition.b0_mask & (times == times[volume]))]
    return scan.changed(data=data).screened()[1] == {volume}


def wrong_direction(scan: Scan, rng: Rng) -> bool | None:
    """Turn one row's direction by a right angle."""
    if (volume := weighted_volume(scan, rng)) is None:
        return None
    bvecs = scan.series.acquisition.bvecs.copy()
    bvecs[volume] = np.cross(bvecs[volume], rng.normal(size=3))
    return scan.changed(acquisition=scan.series.acquisition.replace(bvecs=bvecs)).screened()[1] == {
        volume
    }


def trace_with_a_direction(scan: Scan, rng: Rng) -> bool | None:
    """Put the geometric mean of its shell in the place of one volume."""
    acquisition, volume = scan.series.acquisition, weighted_volume(scan, rng)
    if volume is None or acquisition.inversion_times is not None:
        return None
    data = scan.series.data.copy()
    shell = data[..., acquisition.shell_index == acquisition.shell_index[volume]]
    data[..., volume] = np.exp(np.log(np.maximum(shell, 0.1)).mean(axis=3))
    return scan.changed(data=data).screened()[1] == {volume}


def out_of_step(scan: Scan, rng: Rng) -> bool | None:
    """Move the table by one row."""
    if not len(scan.series.acquisition.shells):
        return None
    rows, notices = np.roll(np.arange(len(scan.series.acquisition)), rng.choice([1, -1])), []
    with collect_notices(notices):
        scan.changed(acquisition=scan.series.acquisition[rows]).screened()
    return any(re.search("out of step", notice.text) for notice in notices)


def second_run_brighter(scan: Scan, rng: Rng) -> bool | None:
    """Join the second half as an image 1.3 times as bright. A hit ends within 4% of the truth."""
    count = len(scan.series.acquisition)
    if not len(scan.series.acquisition.shells):
        return None
    gains = np.where(np.arange(count) < count // 2, 1, 1.3).astype(np.float32)
    joined = {"JoinedImages": {"one": count // 2, "two": count - count // 2}}
    kept, left_out = scan.changed(data=scan.series.data * gains, metadata=joined).screened()
    return (
        not left_out and abs(kept.data[..., -1].sum() / scan.series.data[..., -1].sum() - 1) < 0.04
    )


def second_half_brighter(scan: Scan, rng: Rng) -> bool | None:
    """Make the second half of one image 1.3 times as bright."""
    count, notices = len(scan.series.acquisition), []
    if not len(scan.series.acquisition.shells):
        return None
    gains = np.where(np.arange(count) < count // 2, 1, 1.3).astype(np.float32)
    with collect_notices(notices):
        left_out = scan.changed(data=scan.series.data * gains).screened()[1]
    return not left_out and any("--join run" in notice.text for notice in notices)


def one_time_brighter(scan: Scan, rng: Rng) -> bool | None:
    """Make one inversion time 1.25 times as bright."""
    if (times := scan.series.acquisition.inversion_times) is None:
        return None
    time = rng.choice(times)
    found = scan.changed(
        data=scan.series.data * np.where(times == time, np.float32(1.25), 1)
    ).gains()
    return max(found, key=found.get, default=None) == time


def every_time_off(scan: Scan, rng: Rng) -> bool | None:
    """Give each inversion time a gain of its own, with a spread of 30%."""
    if (times := scan.series.acquisition.inversion_times) is None:
        return None
    gains = np.exp(rng.normal(0, 0.3, len(times))).astype(np.float32)[label_rows(times)]
    return bool(scan.changed(data=scan.series.data * gains).gains())


def levelled(scan: Scan, rng: Rng) -> bool | None:
    """Scale each inversion time to one mean of its whole b = 0 images."""
    acquisition, data = scan.series.acquisition, scan.series.data
    if acquisition.inversion_times is None:
        return None
    times, means = label_rows(acquisition.inversion_times), data.mean(axis=(0, 1, 2))
    levels = np.array([means[acquisition.b0_mask & (times == time)].mean() for time in times])
    try:
        scan.changed(data=data / levels).screened()
    except ModelError:
        return True
    return False


def changed_axes(scan: Scan, rng: Rng) -> bool | None:
    """Flip or swap the table's axes, in one of the 23 ways."""
    acquisition, frame = scan.series.acquisition, scan.frame
    if not len(acquisition.shells):
        return None
    change = CHANGES[rng.integers(1, len(CHANGES))]
    wrong = acquisition.replace(bvecs=acquisition.bvecs @ frame.T @ change @ frame)
    found = check_gradients(replace(scan.series, acquisition=wrong), scan.mask, frame)
    return any(np.array_equal(each, change) for each in found)


FAULTS = {
    "A volume at a tenth of its brightness": scaled_volume(0.1),
    "A volume at 0.7": scaled_volume(0.7),
    "A volume at 1.4": scaled_volume(1.4),
    "A b = 0 image in a weighted row": unweighted_volume,
    "A direction 90° off": wrong_direction,
    "A trace image that has a direction": trace_with_a_direction,
    "A table out of step by one row": out_of_step,
    "A second run at a gain of 1.3": second_run_brighter,
    "The same, merged into one image": second_half_brighter,
    "One inversion time at a gain of 1.25": one_time_brighter,
    "Every inversion time at a gain of its own": every_time_off,
    "Inversion times scaled to one mean": levelled,
    "Axes flipped or swapped": changed_axes,
}


def trials_of(scan: Scan, rng: Rng, *, real: bool) -> Iterator[tuple[str, bool | None]]:
    """Yield a row of the table and its outcome for each trial. False alarms are printed."""
    clean = [("False alarms, whole scans", alarms, scan)]
    clean += [("False alarms, slabs and quarters", alarms, part) for part in parts_of(scan) if real]
    # A head that moves is not fitted before it is corrected.
    clean += [("False alarms of the fit", fit_alarms, scan)] * ("moving=True" not in scan.name)
    for row, check, each in clean:
        if found := check(each):
            print(each.name, *found, flush=True)
        yield row, bool(found)
    for row, fault in FAULTS.items():
        for _ in range(REAL_TRIALS if real else 1):
            yield row, fault(scan, rng)


def main() -> None:
    """Print the false alarms, then the table of counts."""
    rng, hits, tried = np.random.default_rng(0), Counter(), Counter()
    for scan in chain(real_scans(), simulated_scans()):
        snr = re.search(r"SNR \d+", scan.name)
        for row, hit in trials_of(scan, rng, real=not snr):
            if hit is not None:
                hits[row, snr[0] if snr else "Real"] += hit
                tried[row, snr[0] if snr else "Real"] += 1
    rows, columns = (list(dict.fromkeys(key[n] for key in tried)) for n in (0, 1))
    cells = {key: f"{hits[key]}/{count}" for key, count in tried.items()}
    print_table(
        ["", *columns], [[row, *(cells.get((row, c), "") for c in columns)] for row in rows]
    )


if __name__ == "__main__":
    logging.getLogger("mcshore_bids").addHandler(logging.NullHandler())
    with threadpool_limits(1):
        main()
