"""The steps of the joint fit, its basis, and the flags that it raises."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.integrate import quad

from benchmarks import memento
from benchmarks.phantom import make_phantom, measure
from mcshore_bids import Flag, MCShoreModel
from mcshore_bids.model.calibration import Calibration
from mcshore_bids.model.kernel import recovery
from mcshore_bids.model.least_squares import Cholesky
from mcshore_bids.model.methods.joint import penalty
from mcshore_bids.model.methods.joint.solver import GaussNewton
from mcshore_bids.model.methods.joint.tissue import tissue_basis, within_order
from mcshore_bids.model.noise import Noise, NoiseMap, Samples
from mcshore_bids.simulate.protocol import zebra_protocol

ZEBRA = zebra_protocol(inversions=12)
CALIBRATION = Calibration(Noise(3, 3), 0.9)
DATA = measure(make_phantom(1).signal(ZEBRA, 0.9)).reshape(-1, len(ZEBRA))


def poor_start(solver):
    rng = np.random.default_rng(0)
    return solver.start(*rng.uniform([20, 0.1, 0.4], [300, 1, 2], (len(DATA), 3)).T)


def test_a_step_that_would_raise_the_objective_is_shortened(monkeypatch):
    solver = GaussNewton(ZEBRA, CALIBRATION, 4)
    start, noise = poor_start(solver), NoiseMap.uniform(Noise(3, 3), len(DATA), np.ones(len(ZEBRA)))
    samples = Samples(DATA, noise)
    start = solver.improve(start, samples, 1, first=True).voxels
    priors = solver.penalty(start, noise.sigma)
    precision = samples.compare(solver.linearise(start)[0]).robust(noise.sigma, solver.bands)

    def objective(voxels):
        error, offset = (
            samples.compare(solver.linearise(voxels)[0]).error,
            solver.parameters(voxels),
        )
        offset = offset.astype(float) - priors.centre
        quadratic = np.sum(priors.values * offset[priors.rows] * offset[priors.columns], axis=0)
        return np.sum(precision * error**2, axis=1) + quadratic

    solve = Cholesky.solve
    monkeypatch.setattr(Cholesky, "solve", lambda *args, **kwargs: 8 * solve(*args, **kwargs))
    result = solver.improve(start, samples, 1, bounded=False)
    fall = objective(start) - objective(result.voxels)
    assert (fall > -1e-3 * objective(start)).all()
    assert np.mean(fall > 0) > 0.9
    error = result.model.residuals.error
    np.testing.assert_allclose(
        error, solver.evaluate(result.voxels, samples).residuals.error, atol=0.01
    )
    np.testing.assert_allclose(result.rss, np.sum(precision * error**2, axis=1), rtol=1e-4)


def test_the_derivative_in_t1_is_right_with_transfer():
    solver = GaussNewton(ZEBRA, replace(CALIBRATION, transfer=0.1), 4)
    voxels = poor_start(solver)
    up, down = (solver.linearise(replace(voxels, t1=voxels.t1 * k))[0] for k in (1.01, 1 / 1.01))
    slope = solver.linearise(voxels)[1].columns[0]
    np.testing.assert_allclose(slope, (up - down) / (2 * np.log(1.01)), atol=0.03)


@pytest.mark.parametrize("order", [4, 6, 8])
def test_folding_the_extra_function_keeps_the_amplitude_the_msd_and_the_rtop(order):
    fitted = np.random.default_rng(0).normal(size=(1, tissue_basis(order).size))
    folded, count = within_order(fitted, np.array([0.7]), order)[0], order // 2 + 1

    def rtop(coefficients):
        return quad(lambda b: np.polyval(coefficients[::-1], b) * np.exp(-0.7 * b) * b**0.5, 0, 99)[
            0
        ]

    assert rtop(folded[:count]) == pytest.approx(rtop(fitted[0, : count + 1]))
    np.testing.assert_allclose(folded[:2], fitted[0, :2])
    np.testing.assert_allclose(folded[count:], fitted[0, count + 1 :])


def test_a_t1_or_t2_at_its_limit_is_flagged():
    decay = 100 * np.exp(-7e-4 * ZEBRA.bvals)
    data = measure(recovery(ZEBRA, [30] + [0.9] * 9, 0.9) * decay, 100)
    flags = MCShoreModel(ZEBRA, inversion_efficiency=0.9).fit(data).flags
    assert (flags & Flag.AT_LIMIT > 0).tolist() == [True] + [False] * 9

    echoes = zebra_protocol(inversions=4, echo_times=(0.06, 0.07)).replace(inversion_times=None)
    rates = np.array([[-20], [14]])
    data = 100 * np.exp(-7e-4 * echoes.bvals - rates * (echoes.echo_times - 0.06))
    assert MCShoreModel(echoes).fit(measure(data, 100)).flags.tolist() == [Flag.AT_LIMIT, 0]


def test_a_lost_pivot_is_flagged(monkeypatch):
    acquisition = ZEBRA.replace(inversion_times=None)
    data = measure(np.tile(100 * np.exp(-7e-4 * acquisition.bvals), (3, 1)))
    assert not MCShoreModel(acquisition).fit(data).flags.any()
    # Without inversion, only its prior determines T1.
    monkeypatch.setattr(penalty, "_LOG_T1_SD", (1e30, 1e30))
    assert (MCShoreModel(acquisition).fit(data).flags == Flag.SINGULAR).all()


# The best of DIPY's MAP-MRI settings scores 0.00260 on shells and 0.00257 on grids.
@pytest.mark.parametrize(("scheme", "most"), [("shells", 0.00255), ("grids", 0.00265)])
def test_it_predicts_the_held_out_signals_of_memento(test_data, scheme, most):
    assert memento.our_error(test_data, scheme) < most
