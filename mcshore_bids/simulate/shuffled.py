"""Scans that read many slices after one inversion, as the scanner delivers them."""

from dataclasses import replace
from typing import Any

import numpy as np

from mcshore_bids.arrays import Array
from mcshore_bids.errors import ModelError
from mcshore_bids.imaging.series import Grid
from mcshore_bids.model.acquisition import Acquisition, distinct_rows
from mcshore_bids.model.slice_scheme import SliceScheme
from mcshore_bids.model.slices import times_since_excitation
from mcshore_bids.simulate.artefacts import Artefacts
from mcshore_bids.simulate.brain import Brain

#: The time from one excitation to the next, in seconds, in a scan that is not shuffled.
_SPACING = 0.05


def slice_protocol(acquisition: Acquisition, scheme: SliceScheme, slices: int) -> list[Acquisition]:
    """Return each slice's acquisition, in the order of the volumes.

    A scheme with a shift gives `shuffled_protocol`. Without one, each volume's first excitation
    has its inversion time and the others follow, which lengthens the repetition time.
    """
    if scheme.shift:
        return shuffled_protocol(acquisition, scheme, slices)
    if (times := acquisition.inversion_times) is None:
        raise ModelError("slices can have their own inversion times only in a protocol with some")
    if (repetition := acquisition.repetition_times) is not None:
        repetition = repetition + _SPACING * scheme.count(slices)
    return [
        acquisition.replace(inversion_times=times + _SPACING * place, repetition_time=repetition)
        for place in scheme.excitations(1, slices)[0]
    ]


def shuffled_protocol(
    acquisition: Acquisition, scheme: SliceScheme, slices: int
) -> list[Acquisition]:
    """Return each slice's acquisition, in the order of the volumes, for a ZEBRA-like sequence.

    The excitations after one inversion take the inversion times of `acquisition` in turn, each
    with a gradient that it has there. One set of gradients lasts for as many volumes as there are
    excitations, so that with a shift of 1 every slice goes through the whole of `acquisition`.
    Each slice's repetition time is the time since it was last read.
    """
    count, times = scheme.count(slices), acquisition.inversion_times
    labels = np.zeros(len(acquisition), int) if times is None else distinct_rows(times)[1]
    if acquisition.is_mixed or labels.max() + 1 != count or np.ptp(np.bincount(labels)):
        raise ModelError(
            f"{slices} slices with a multiband factor of {scheme.multiband} need a protocol with "
            f"{count} inversion times, each with equally many volumes"
        )
    # Row k lists the volumes at the kth inversion time, by echo and then in their own order.
    keys = (acquisition.echo_times, labels)
    sets = np.lexsort([key for key in keys if key is not None]).reshape(count, -1)
    excitations = np.array(scheme.excitations(len(acquisition), slices))
    rows = sets[excitations, np.arange(len(acquisition))[:, None] // count]
    by_slice = [acquisition[own].replace(numbers=None) for own in rows.T]
    if times is None or acquisition.repetition_times is None:
        return by_slice
    history = times_since_excitation(times[rows], acquisition.repetition_times[rows[:, 0]])
    return [
        each.replace(repetition_time=own) for each, own in zip(by_slice, history.T, strict=True)
    ]


def scan_slices(
    brain: Brain, by_slice: list[Acquisition], *, seed: int = 0, **options: Any
) -> Array:
    """Return the magnitudes (x, y, z, volumes) of a head, given each slice's acquisition.

    The options are those of `Brain.scan`. Its ``motion`` is in the order of acquisition.
    """
    grid, data = brain.grid, np.empty((*brain.grid.shape, len(by_slice[0])), np.float32)
    if options.get("motion") is not None:
        # Without artefacts, a scan skips the voxels that its own part of the head cannot reach.
        options["artefacts"] = options.get("artefacts") or Artefacts()
    for index, acquisition in enumerate(by_slice):
        affine = grid.affine.copy()
        affine[:3, 3] += index * affine[:3, 2]
        plane = replace(brain, grid=Grid((*grid.shape[:2], 1), affine))
        own_seed = int(np.random.SeedSequence([seed, index]).generate_state(1)[0])
        data[:, :, index] = plane.scan(acquisition, seed=own_seed, **options).data[:, :, 0]
    return data
