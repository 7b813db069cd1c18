"""Phantoms written as BIDS datasets, with their truth under ``derivatives/truth``."""

import logging
import shutil
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mcshore_bids.arrays import Array
from mcshore_bids.errors import InputError, ModelError
from mcshore_bids.imaging.correction.rigid import motion_table
from mcshore_bids.imaging.series import Grid, Series
from mcshore_bids.io.bids import raw
from mcshore_bids.io.formats import atomic
from mcshore_bids.machine import available_cores
from mcshore_bids.model.acquisition import Acquisition
from mcshore_bids.model.slice_scheme import SliceScheme
from mcshore_bids.parallel import Workers
from mcshore_bids.simulate import paper
from mcshore_bids.simulate.artefacts import Artefacts
from mcshore_bids.simulate.brain import EFFICIENCY, REFERENCE_SIGNAL, Brain, Effect, make_brain
from mcshore_bids.simulate.delivery import Delivered, deliver
from mcshore_bids.simulate.lesions import Lesion
from mcshore_bids.simulate.motion import random_motion
from mcshore_bids.simulate.shuffled import scan_slices, slice_protocol

logger = logging.getLogger(__name__)

#: Each thread holds about 100 MB of a MUDI-size brain.
_MAX_THREADS = 8
_GROUPS = ("control", "patient")
_MONTHS_BETWEEN_SESSIONS = 12
_TRUTH = {
    "wm": ("Fraction of the volume that is white matter", None),
    "gm": ("Fraction of the volume that is grey matter", None),
    "csf": ("Fraction of the volume that is free water", None),
    "fwf": ("Fraction of free water in the relaxed signal at b = 0 and the shortest echo", None),
    "pd": ("Relaxed signal at b = 0 and the shortest echo", None),
    "t1": ("T1 of the tissue, weighted by signal", "s"),
    "t2star": ("T2* of the tissue, weighted by signal", "s"),
    "fa": ("Fractional anisotropy of the tissue as b tends to 0", None),
    "md": ("Mean diffusivity of the tissue as b tends to 0", "mm^2/s"),
    "msd": ("Mean squared displacement in the tissue", "mm^2"),
    "rtop": ("Return-to-origin probability in the tissue", "mm^-3"),
    "direction": ("Principal direction of the tissue, in scanner coordinates", None),
    "effect": ("Region of the planted difference and change", None),
    "lesion": ("Fraction of the volume that the lesion fills", None),
    "field": ("Off-resonance field", "Hz"),
    "angle": ("Angle between the two fibres", "degree"),
    "signal": ("Signed signal without noise", None),
}


def simulate_study(
    root: Path,
    acquisition: Acquisition,
    *,
    subjects: int = 1,
    groups: int = 1,
    effect: Effect = Effect(),  # noqa: B008
    sessions: int = 1,
    change: float = 0.05,
    lesion: Lesion | None = None,
    voxel_size: float = 2.5,
    snr: float = 30.0,
    motion: bool = False,
    scalp: bool = False,
    distortion: bool = False,
    eddy: bool = False,
    shading: bool = False,
    phase_encoding: str = "j-",
    seed: int = 0,
    scheme: SliceScheme | None = None,
) -> None:
    """Write a dataset of simulated brains, each with its own shape, noise and motion.

    With two `groups`, every second subject is a ``patient`` and has the `effect`.

    Parameters
    ----------
    root
        A new or empty folder.
    acquisition
        The weighting of each volume. If it has several scanner series (`series_index`), each is
        written as an image of its own, with its own receiver gain.
    subjects, groups
        The number of subjects in all, and of groups (1 or 2).
    effect
        What sets the patients apart.
    sessions
        The visits of each subject, a year apart, each with its own noise and motion. With several,
        ``sub-*_sessions.tsv`` gives their ``months``.
    change
        The further fraction of the tissue in the effect's ball that free water replaces at each
        later session: in the patients, or in everyone if there is one group.
    lesion
        The same subjects have it, at every session.
    voxel_size
        In mm.
    snr
        Of the relaxed signal at b = 0.
    motion, scalp
        Whether the heads move, and have a scalp.
    distortion, eddy, shading, phase_encoding
        As in `Artefacts`. With `distortion`, a reversed b = 0 image is written to ``fmap``.
    seed
        Of everything random.
    scheme
        Gives each slice its own inversion time, as `slice_protocol` does.
    """
    planted = _planted_effects(effect, groups, sessions, change)
    move = partial(random_motion, len(acquisition), series_index=acquisition.series_index)
    with _new_dataset(root, "Simulated brains"):
        for index in range(subjects):
            label, group = f"{index + 1:02d}", _GROUPS[index % groups]
            logger.info("Simulating sub-%s (%s).", label, group)
            shape, *seeds = np.random.SeedSequence([seed, index]).generate_state(1 + 2 * sessions)
            faults = Artefacts(phase_encoding, distortion, eddy, shading, int(shape))
            artefacts = faults if distortion or eddy or shading else None
            injury = lesion if group == _GROUPS[groups - 1] else None
            for session, own in enumerate(planted[group]):
                name = f"sub-{label}" + f"_ses-{session + 1}" * (sessions > 1)
                path, noise = seeds[2 * session : 2 * session + 2]
                brain = make_brain(
                    voxel_size, scalp=scalp, subject_seed=shape, effect=own, lesion=injury
                )
                poses = move(seed=path) if motion else None
                _write_brain(
                    root, name, brain, acquisition, snr, poses, artefacts, int(noise), scheme
                )
            raw.add_participant(root, label, group=group)
            if sessions > 1:
                _write_sessions(root, f"sub-{label}", sessions)
        levels = dict(zip(_GROUPS[:groups], ("No planted difference", str(effect)), strict=False))
        column = {"Description": "Simulated group", "Levels": levels}
        atomic.write_json(root / "participants.json", {"group": column})


def simulate_paper_study(
    root: Path,
    acquisition: Acquisition,
    *,
    subjects: int = 1,
    kappa: float = paper.KAPPA_AS_PRINTED,
    snr: float = 30.0,
    seed: int = 0,
) -> None:
    """Write the paper's phantom: free water along x, the crossing angle along y, noise along z.

    Parameters
    ----------
    root
        A new or empty folder.
    acquisition
        The weighting of each volume.
    subjects
        Their number. They differ in their noise.
    kappa
        The Watson concentration of the fibres.
    snr
        Of the relaxed signal at b = 0.
    seed
        Of the noise.
    """
    facts = {"SNR": snr, "Kappa": kappa, "TissueT1": paper.TISSUE_T1, "FreeWaterT1": paper.FW_T1}
    with _new_dataset(root, "The MC-SHORE phantom"):
        for index in range(subjects):
            label = f"{index + 1:02d}"
            # No subject may have the noise of another seed's subject. Seeds have 32 bits.
            own_seed = seed + (index << 32)
            phantom = paper.paper_phantom(acquisition, snr=snr, kappa=kappa, seed=own_seed)
            grid = Grid(phantom.angle.shape, np.diag([2.5, 2.5, 2.5, 1]))
            name = f"sub-{label}"
            raw.write_series(_stem(root, name, "dwi"), Series(phantom.data, grid, acquisition))
            raw.add_participant(root, label)
            maps = {"fwf": phantom.fw_fraction, "angle": phantom.angle, "signal": phantom.signal}
            _write_truth(root, name, grid, np.ones(grid.shape, bool), maps, facts)


def _planted_effects(
    effect: Effect, groups: int, sessions: int, change: float
) -> dict[str, list[Effect | None]]:
    """Return what each group has at each session."""
    start = effect.free_water if groups > 1 else 0
    fractions = [start + change * session for session in range(sessions)]
    if not 0 <= fractions[-1] <= 1:
        raise ModelError(f"At the last session the effect is {fractions[-1]:g}, not from 0 to 1.")
    course = [replace(effect, free_water=fraction) for fraction in fractions]
    if groups == 1:
        return {"control": [None, *course[1:]]}
    return {"control": [None] * sessions, "patient": [*course]}


def _write_sessions(root: Path, subject: str, sessions: int) -> None:
    names = [f"ses-{session + 1}" for session in range(sessions)]
    months = _MONTHS_BETWEEN_SESSIONS * np.arange(sessions)
    path = root / subject / f"{subject}_sessions.tsv"
    atomic.write_tsv(path, pd.DataFrame({"session_id": names, "months": months}))
    column = {"Description": "Time since the first session", "Units": "month"}
    atomic.write_json(path.with_suffix(".json"), {"months": column})


@contextmanager
def _new_dataset(root: Path, name: str) -> Iterator[None]:
    """Start a dataset in an empty folder, and empty it again if it is not finished."""
    if root.exists() and (not root.is_dir() or any(root.iterdir())):
        raise InputError(root, "it exists and is not an empty folder", "Name a new folder.")
    root.mkdir(parents=True, exist_ok=True)
    try:
        raw.write_dataset(root, name)
        raw.write_dataset(_truth_root(root), f"{name}: ground truth", derivative=True)
        atomic.write_text(_truth_root(root) / ".bidsignore", "*_dwimap.*\n*_timeseries.*\n")
        yield
    except BaseException:
        for folder in [_truth_root(root).parent, *root.glob("sub-*")]:
            shutil.rmtree(folder, ignore_errors=True)
        for file in ("README", "dataset_description.json", "participants.tsv"):
            (root / file).unlink(missing_ok=True)
        raise


def _write_brain(
    root: Path,
    name: str,
    brain: Brain,
    acquisition: Acquisition,
    snr: float,
    poses: Array | None,
    artefacts: Artefacts | None,
    seed: int,
    scheme: SliceScheme | None,
) -> None:
    workers = Workers(min(available_cores(), _MAX_THREADS), progress=True)
    scan = partial(brain.scan, snr=snr, workers=workers)
    readout = _readout(artefacts, brain.grid) if artefacts else {}
    options: dict[str, Any] = {"motion": poses, "artefacts": artefacts, "seed": seed}
    if scheme:
        if artefacts and artefacts.direction.startswith("k"):
            raise ModelError("the phase encoding cannot lie along the axis of the slices")
        by_slice = slice_protocol(acquisition, scheme, brain.grid.shape[2])
        data, stem = scan_slices(brain, by_slice, snr=snr, **options), _stem(root, name, "dwi")
        parts = deliver(Series(data, brain.grid, acquisition.replace(series_index=None)), seed)
        sidecar = raw.write_by_slice(root, stem, by_slice, brain.grid.affine) | readout
        atomic.write_json(stem.with_suffix(".json"), sidecar)
        atomic.write_image(stem.with_suffix(".nii.gz"), data, brain.grid, n_jobs=workers.n_jobs)
    else:
        parts = deliver(scan(acquisition, **options), seed)
        for part in parts:
            stem = _stem(root, name, part.suffix)
            raw.write_series(stem, part.series, part.metadata | readout, n_jobs=workers.n_jobs)
    truth = brain.truth(acquisition)
    if brain.effect and not truth["effect"].any():
        logger.warning("The effect's ball holds no voxel of %s's brain.", name)
    if artefacts and artefacts.distortion:
        truth["field"] = artefacts.field_map(brain.grid)
        _write_reversed(root, name, scan, parts, poses, artefacts, seed + 1)
    facts: dict[str, Any] = {
        "NoiseSigma": REFERENCE_SIGNAL / snr,
        "InversionEfficiency": EFFICIENCY,
        "FreeWaterT1": brain.t1[2],
    }
    if len(parts) > 1:
        facts["ReceiverGains"] = {part.suffix.removesuffix("_dwi"): part.gain for part in parts}
    _write_truth(root, name, brain.grid, brain.mask, truth, facts)
    if poses is not None:
        path = _stem(_truth_root(root), name, "desc-confounds_timeseries.tsv")
        atomic.write_tsv(path, motion_table(poses, brain.grid))


def _write_reversed(
    root: Path,
    name: str,
    scan: Callable[..., Series],
    parts: list[Delivered],
    poses: Array | None,
    artefacts: Artefacts,
    seed: int,
) -> None:
    """Write one relaxed b = 0 image with the opposite phase encoding, after the first series."""
    grid, first = parts[0].series.grid, parts[0].acquired
    last = first[first.echo_mask()][-1:]
    longest = None if first.inversion_times is None else np.nanmax(first.inversion_times)
    volume = last.replace(bvals=[0], inversion_times=longest)
    pose = np.eye(4) if poses is None else poses[parts[0].volumes[-1]].copy()
    # A shift along the phase encoding cannot be told from a field, and would offset the truth.
    pose[artefacts.encoding(grid).axis, 3] = 0
    image = scan(volume, motion=pose[None], artefacts=artefacts.reversed(), seed=seed).data
    sidecar = raw.timing_metadata(volume) | _readout(artefacts.reversed(), grid)
    targets = [f"bids::{_stem(Path(), name, part.suffix)}.nii.gz" for part in parts]
    sidecar["IntendedFor"] = targets if len(targets) > 1 else targets[0]
    stem = _stem(root, name, "dir-reversed_epi", "fmap")
    atomic.write_image(stem.with_suffix(".nii.gz"), image, grid)
    atomic.write_json(stem.with_suffix(".json"), sidecar)


def _readout(artefacts: Artefacts, grid: Grid) -> dict[str, Any]:
    time = artefacts.encoding(grid).readout_time
    return {"PhaseEncodingDirection": artefacts.direction, "TotalReadoutTime": time}


def _write_truth(
    root: Path,
    name: str,
    grid: Grid,
    mask: Array,
    maps: Mapping[str, Array],
    facts: Mapping[str, Any],
) -> None:
    def write(suffix: str, image: Array, sidecar: Mapping[str, Any]) -> None:
        stem = _stem(_truth_root(root), name, suffix)
        atomic.write_image(stem.with_suffix(".nii.gz"), image, grid)
        atomic.write_json(stem.with_suffix(".json"), sidecar)

    write("desc-brain_mask", mask, {"Type": "Brain"})
    for param, image in maps.items():
        description, units = _TRUTH[param]
        sidecar = {"Description": description, **({"Units": units} if units else {}), **facts}
        write(f"model-truth_param-{param}_dwimap", image, sidecar)


def _truth_root(root: Path) -> Path:
    return root / "derivatives" / "truth"


def _stem(root: Path, name: str, suffix: str, datatype: str = "dwi") -> Path:
    """Return the path of a file of the scan `name`, which is like ``sub-01_ses-1``."""
    return root.joinpath(*name.split("_"), datatype, f"{name}_{suffix}")
