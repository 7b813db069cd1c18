"""The faults that are planted in a scan, each with the test of whether the checks were right.

A trial returns None if the scan cannot have its fault. Otherwise it returns True for a hit, or an
array with one such value for each slice.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from nibabel.affines import apply_affine

from benchmarks.check_scans import Scan
from mcshore_bids.arrays import Array
from mcshore_bids.checks.axes import CHANGES
from mcshore_bids.checks.design import label_rows
from mcshore_bids.checks.dropouts import exclude_dropouts
from mcshore_bids.checks.gradients import check_gradients
from mcshore_bids.checks.volumes import check_volumes
from mcshore_bids.errors import ModelError

Rng = np.random.Generator
Trial = Callable[[Scan, Rng], bool | Array | None]
LESIONS = ("dark", "bright", "cavity")
PATTERNS = ("random", "multiband", "block", "alternate", "same slices")


def with_lesion(scan: Scan, kind: str) -> Scan:
    """Plant a sphere of 25 mm radius in one hemisphere: a bleed, an infarct or a cavity."""
    data, b0 = scan.series.data.copy(), scan.series.acquisition.b0_mask
    points = apply_affine(scan.series.grid.affine, np.moveaxis(np.indices(scan.mask.shape), 0, -1))
    centre = points[scan.mask].mean(axis=0) + np.array([30, 0, 0])
    inside = scan.mask & (np.linalg.norm(points - centre, axis=-1) < 25)
    if kind == "cavity":
        brain = np.abs(data[scan.mask])
        reference = brain[:, -1] if b0.all() else brain[:, ~b0].mean(axis=1)
        contrast = brain[:, b0].mean(axis=1) / (reference + 0.1 * reference.mean())
        data[inside] = np.resize(brain[np.argsort(contrast)[-100:]], data[inside].shape)
    else:
        data[inside] *= 0.3 if kind == "dark" else np.where(b0, 1.2, 2.2).astype(np.float32)
    return replace(scan.changed(data=data), name=f"{scan.name}, {kind} lesion")


def dropout_gains(scan: Scan, rng: Rng, gain: float, pattern: str) -> Array:
    """Return gains (slices, volumes) that darken slices of 7 in 12 of the weighted volumes.

    A fifth of their slices are dark, or half if they alternate. Multiband slices go in threes.
    """
    z, weighted = np.arange(scan.mask.shape[2]), np.flatnonzero(scan.series.acquisition.bvals)
    gains, fifth = np.ones((len(z), len(scan.series.acquisition))), -(-len(z) // 5)
    same, band = rng.permutation(z)[:fifth], max(-(-len(z) // 3), 2)
    for volume in rng.permutation(weighted)[: len(weighted) * 7 // 12]:
        dark = {
            "random": rng.permutation(z)[:fifth],
            "multiband": np.isin(z % band, rng.permutation(band)[: -(-band // 5)]),
            "block": z[:fifth] + rng.integers(len(z) - fifth + 1),
            "alternate": z[rng.integers(2) :: 2],
            "same slices": same,
        }
        gains[dark[pattern], volume] = gain
    return gains


def _dropout_found(gain: float, pattern: str, scan: Scan, rng: Rng) -> Array:
    gains = dropout_gains(scan, rng, gain, pattern)
    return scan.scaled(gains).excluded_slices()[(gains < 1) & scan.mask.any(axis=(0, 1))[:, None]]


def _dropout_blames_nothing(scan: Scan, rng: Rng) -> bool:
    faulty = scan.scaled(dropout_gains(scan, rng, rng.uniform(0.1, 0.7), rng.choice(PATTERNS)))
    later = replace(faulty, series=exclude_dropouts(faulty.series, scan.mask))
    return not (faulty.volume_warnings() or later.gradient_warnings() or later.time_warnings())


def _dropout_beside_a_lesion(scan: Scan, rng: Rng) -> Array:
    gains = dropout_gains(scan, rng, 0.3, "random")
    one, two = (s.scaled(gains).excluded_slices() for s in (scan, with_lesion(scan, "bright")))
    return np.asarray((one == two)[one | two])


def _one_volume(change: Callable[[Scan, int, Rng], Scan | None]) -> Trial:
    """Corrupt one volume of the lower shells. A hit excludes that volume alone."""

    def trial(scan: Scan, rng: Rng) -> bool | None:
        bvals = scan.series.acquisition.bvals
        if not bvals.any():
            return None
        lower = (bvals > 0) & (bvals <= max(1000, bvals[bvals > 0].min()) + 50)
        faulty = change(scan, volume := int(rng.choice(np.flatnonzero(lower))), rng)
        return faulty and faulty.excluded_volumes() == {volume}

    return trial


def _with_image(scan: Scan, volume: int, image: Array) -> Scan:
    data = scan.series.data.copy()
    data[..., volume] = image
    return scan.changed(data=data)


def _scaled(gain: float, scan: Scan, volume: int, rng: Rng) -> Scan:
    return _with_image(scan, volume, gain * scan.series.data[..., volume])


def _unweighted(scan: Scan, volume: int, rng: Rng) -> Scan:
    acquisition = scan.series.acquisition
    times = label_rows(np.zeros(len(acquisition)), acquisition.inversion_times)
    source = np.argmax(acquisition.b0_mask & (times == times[volume]))
    return _with_image(scan, volume, scan.series.data[..., source])


def _misdirected(scan: Scan, volume: int, rng: Rng) -> Scan:
    bvecs = scan.series.acquisition.bvecs.copy()
    bvecs[volume] = np.cross(bvecs[volume], rng.normal(size=3))
    return scan.changed(acquisition=scan.series.acquisition.replace(bvecs=bvecs))


def _trace(scan: Scan, volume: int, rng: Rng) -> Scan | None:
    shells = scan.series.acquisition.shell_index
    if scan.series.acquisition.inversion_times is not None:
        return None
    shell = scan.series.data[..., shells == shells[volume]]
    return _with_image(scan, volume, np.exp(np.log(np.maximum(shell, 0.1)).mean(axis=3)))


def _says(texts: list[str], words: str) -> bool:
    return any(words in text for text in texts)


def _several_dark(scan: Scan, rng: Rng) -> bool:
    weighted = np.flatnonzero(scan.series.acquisition.bvals)
    dark = rng.permutation(weighted)[: len(weighted) // 10 + 1]
    faulty = scan.scaled(np.where(np.isin(scan.series.acquisition.numbers, dark), 0.1, 1))
    return faulty.excluded_volumes() == set(dark)


def _out_of_step(scan: Scan, rng: Rng) -> bool:
    rows = np.roll(np.arange(len(scan.series.acquisition)), rng.choice([1, -1]))
    return _says(scan.changed(acquisition=scan.series.acquisition[rows]).volume_warnings(), "step")


def _second_run(scan: Scan, rng: Rng) -> bool:
    """Join the second half as an image 1.3 times as bright. A hit ends within 4% of the truth."""
    count = len(scan.series.acquisition)
    joined = {"JoinedImages": {"one": count // 2, "two": count - count // 2}}
    faulty = scan.scaled(np.where(np.arange(count) < count // 2, 1, 1.3), metadata=joined)
    kept = check_volumes(faulty.series, scan.mask).data
    ratio = kept[..., -1].sum() / scan.series.data[..., -1].sum()
    return kept.shape[3] == count and abs(ratio - 1) < 0.04


def _merged_run(scan: Scan, rng: Rng) -> bool:
    count = len(scan.series.acquisition)
    texts = scan.scaled(np.where(np.arange(count) < count // 2, 1, 1.3)).volume_warnings()
    return len(texts) == 1 and "--join run" in texts[0]


def by_shell(scan: Scan, gain: float = 1) -> Scan | None:
    """Return it as two joined images, of which the second holds the highest shell at a gain."""
    acquisition = scan.series.acquisition
    if len(acquisition.shells) < 2:
        return None
    last = acquisition.shell_index == acquisition.shell_index.max()
    order = np.argsort(last, kind="stable")
    return scan.changed(
        data=(scan.series.data * np.where(last, np.float32(gain), 1))[..., order],
        acquisition=acquisition[order].replace(numbers=None),
        metadata={"JoinedImages": {"low": np.sum(~last), "high": np.sum(last)}},
    )


def _shell_gain(scan: Scan, rng: Rng) -> bool | None:
    faulty = by_shell(scan, rng.choice([0.4, 2.5]))
    return faulty and _says(faulty.volume_warnings(), "high is at least")


def _changed_axes(scan: Scan, rng: Rng) -> bool:
    acquisition, frame = scan.series.acquisition, scan.frame
    change = CHANGES[rng.integers(1, len(CHANGES))]
    wrong = acquisition.replace(bvecs=acquisition.bvecs @ frame.T @ change @ frame)
    found = check_gradients(replace(scan.series, acquisition=wrong), scan.mask, frame)
    return any(np.array_equal(each, change) for each in found)


def _foreign_directions(scan: Scan, rng: Rng) -> bool:
    acquisition = scan.series.acquisition
    wrong = acquisition.replace(bvecs=rng.normal(size=acquisition.bvecs.shape))
    return _says(scan.changed(acquisition=wrong).gradient_warnings(), "do not explain")


def _times(scan: Scan) -> Array:
    return label_rows(scan.series.acquisition.inversion_times)


def _blames_gains(texts: list[str]) -> bool:
    return _says(texts, "a gain of") and not _says(texts, "slices seem")


def _one_time(scan: Scan, rng: Rng) -> bool:
    time = rng.choice(times := scan.series.acquisition.inversion_times)
    texts = scan.scaled(np.where(times == time, 1.25, 1)).time_warnings()
    return _blames_gains(texts) and _says(texts, f"TI = {round(time, 4):g} s")


def _every_time(scan: Scan, rng: Rng) -> bool:
    gains = np.exp(rng.normal(0, 0.3, len(scan.series.acquisition)))
    return _blames_gains(scan.scaled(gains[_times(scan)]).time_warnings())


def _own_maxima(scan: Scan, rng: Rng) -> bool:
    peaks, times = scan.series.data.max(axis=(0, 1, 2)), _times(scan)
    faulty = scan.scaled([1000 / peaks[times == time].max() for time in times])
    texts = faulty.volume_warnings()
    named = _says(texts, "own maximum") or _says(texts, "equally bright")
    return named and not _says(faulty.time_warnings(), "slices seem")


def _equalised(region: str, scan: Scan, rng: Rng) -> bool:
    data, b0, times = scan.series.data, scan.series.acquisition.b0_mask, _times(scan)
    means = data[scan.mask].mean(axis=0) if region == "brain" else data.mean(axis=(0, 1, 2))
    faulty = scan.scaled([1 / means[b0 & (times == time)].mean() for time in times])
    return _says(faulty.volume_warnings(), "equally bright")


def _delayed_slices(scan: Scan, rng: Rng) -> bool | None:
    return scan.delayed and _says(replace(scan, series=scan.delayed).time_warnings(), "slices seem")


def _shuffled_slices(scan: Scan, rng: Rng) -> bool:
    """Start each slice at another inversion time, as in slice shuffling that was left unsorted."""
    data, times = scan.series.data.copy(), _times(scan)
    order = np.lexsort([scan.series.acquisition.shell_index, times])
    for z in range(data.shape[2]):
        data[:, :, z, order] = data[:, :, z, np.roll(order, -z * np.sum(times == 0))]
    return _says(scan.changed(data=data).time_warnings(), "slices seem")


def _fit_warns(change: Callable[[Scan, Rng], Scan], words: str) -> Trial:
    """Fit a faulty copy of each still scan, only once however many thresholds are tried.

    A copy that the fit refuses counts as found.
    """
    copies: dict[str, Scan] = {}

    def trial(scan: Scan, rng: Rng) -> bool | None:
        if scan.is_moving:
            return None
        copy = copies.setdefault(scan.name, change(scan.sampled(), rng))
        try:
            return _says(copy.fit_warnings(), words)
        except ModelError:
            return True

    return trial


def _shuffled_volumes(scan: Scan, rng: Rng) -> Scan:
    return scan.changed(data=rng.permutation(scan.series.data, axis=3))


def _noisy_time(scan: Scan, rng: Rng) -> Scan:
    data, noisy = scan.series.data, _times(scan) == _times(scan).max() - 1
    noise = 0.3 * data.mean(axis=(0, 1, 2)).max() * rng.standard_normal(data.shape, np.float32)
    return scan.changed(data=data + noise * noisy)


def _if_weighted(trials: dict[str, Trial]) -> dict[str, Trial]:
    def guarded(trial: Trial, scan: Scan, rng: Rng) -> bool | Array | None:
        return trial(scan, rng) if scan.series.acquisition.bvals.any() else None

    return {name: partial(guarded, trial) for name, trial in trials.items()}


def _if_inverted(trials: dict[str, Trial]) -> dict[str, Trial]:
    def guarded(trial: Trial, scan: Scan, rng: Rng) -> bool | Array | None:
        return None if scan.series.acquisition.inversion_times is None else trial(scan, rng)

    return {name: partial(guarded, trial) for name, trial in trials.items()}


FAULTS = _if_weighted(
    {
        "Dropout to 0.3 (slices)": partial(_dropout_found, 0.3, "random"),
        "Dropout to 0.7 (slices)": partial(_dropout_found, 0.7, "random"),
        **{f"Dropout, {p} (slices)": partial(_dropout_found, 0.5, p) for p in PATTERNS[1:]},
        "Dropout, the same with a lesion (slices)": _dropout_beside_a_lesion,
        "Dropout, and nothing else blamed": _dropout_blames_nothing,
        **{f"A volume at {g}": _one_volume(partial(_scaled, g)) for g in (0.1, 0.7, 1.4)},
        "A tenth of the volumes dark": _several_dark,
        "A b = 0 image in a weighted row": _one_volume(_unweighted),
        "A direction 90° off": _one_volume(_misdirected),
        "A trace image with a direction": _one_volume(_trace),
        "A table out of step": _out_of_step,
        "A second run at 1.3": _second_run,
        "A merged run at 1.3": _merged_run,
        "A joined shell at 0.4 or 2.5": _shell_gain,
        "Axes flipped or swapped": _changed_axes,
        "Directions of another scan": _foreign_directions,
        "Volumes in another order (fit)": _fit_warns(_shuffled_volumes, "The fit of"),
    }
) | _if_inverted(
    {
        "One inversion time at 1.25": _one_time,
        "Each inversion time at its own gain": _every_time,
        "Each scaled to its own maximum": _own_maxima,
        "Each scaled to one image mean": partial(_equalised, "image"),
        "Each scaled to one brain mean": partial(_equalised, "brain"),
        "Slices delayed by up to 0.3 s": _delayed_slices,
        "Slices shuffled": _shuffled_slices,
        "One noisy inversion time (fit)": _fit_warns(_noisy_time, "times the residual"),
    }
)
