"""Small heads with known faults. None uses the package's simulator or its kernel."""

from dataclasses import replace
from functools import cache

import numpy as np

from mcshore_bids import Acquisition
from mcshore_bids.imaging.series import Grid, Series

SIZE = 26
MASK = np.ones((SIZE,) * 3, bool)
LAS = np.diag([-2.5, 2.5, 2.5, 1])


def unit(vectors):
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def table(bvals, seed=0, **timings):
    directions = unit(np.random.default_rng(seed).normal(size=(len(bvals), 3)))
    return Acquisition(bvals, directions, **timings)


def as_series(signal, acquisition, snr):
    real, imaginary = np.random.default_rng(1).normal(0, 100 / snr, (2, *signal.shape))
    data = np.hypot(signal + real, imaginary).astype(np.float32)
    return Series(data, Grid(signal.shape[:3], LAS), acquisition)


@cache
def bundles(snr=40):
    """Straight bundles that run every way through cortex and a ventricle; two shells."""
    rng = np.random.default_rng(0)
    acquisition = table(np.tile(np.repeat([0.0, 1000, 2000], [1, 9, 10]), 2))
    points = np.moveaxis(np.indices(MASK.shape), 0, -1) * np.diag(LAS)[:3]
    fibres = np.zeros((*MASK.shape, 3))
    for way in unit(rng.normal(size=(40, 3))):
        offsets = points - points[tuple(rng.integers(SIZE, size=3))]
        fibres[np.linalg.norm(np.cross(offsets, way), axis=-1) < 5] = way
    along = 0.4e-3 + 1.3e-3 * (fibres @ acquisition.bvecs.T) ** 2
    signal = 100 * np.exp(-acquisition.bvals * np.where(fibres.any(-1)[..., None], along, 0.8e-3))
    signal[10:16, 10:16] = 200 * np.exp(-acquisition.bvals * 3e-3)
    return as_series(signal, acquisition, snr)


@cache
def recovering(times=(0.05, 0.45, 0.8, 1.4, 2.2, 4.5), snr=40, delays=(0,) * 6):
    """Tissue of T1 from 0.8 to 1.3 s along y, with more fluid along x. Each slice has a delay."""
    bvals = np.tile(np.repeat([0.0, 1000, 2000], [1, 6, 3]), len(times))
    acquisition = table(bvals, inversion_times=np.repeat(times, 10), repetition_time=8)
    waited = acquisition.inversion_times + np.array(delays)[:, None]
    tissue, fluid = (
        1 - 1.9 * np.exp(-waited / t1) + 0.9 * np.exp(-8 / t1)
        for t1 in (np.linspace(0.8, 1.3, 8)[:, None, None], 4.2)
    )
    share = np.array([0, 0, 0, 0, 0.1, 0.2, 0.5, 1])[:, None, None, None]
    tissue = tissue * np.exp(-bvals * (0.5e-3 + 0.8e-3 * acquisition.bvecs[:, 0] ** 2))
    signal = (1 - share) * tissue + share * fluid * np.exp(-bvals * 3e-3)
    return as_series(100 * signal, acquisition, snr)


def everywhere(series):
    return np.ones(series.grid.shape, bool)


def scaled(series, factors, **metadata):
    return replace(series, data=series.data * np.float32(factors), metadata=metadata)


def warnings_in(caplog):
    return [record.message for record in caplog.records if record.levelname == "WARNING"]
