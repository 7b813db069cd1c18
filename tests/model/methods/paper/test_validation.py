import numpy as np
from sklearn.linear_model import Lasso

from mcshore_bids.model.methods.paper.validation import CrossValidation


def test_errors_and_choice_match_scikit_learn():
    rng = np.random.default_rng(0)
    dictionary = rng.normal(0, 0.002, (60, 20))
    signals = dictionary[:, :3] @ [2e4, 5e3, -5e3] + rng.normal(0, 3, (2, 1, 60))
    validation = CrossValidation(60, lambda1=None, lambda2=0.0, seed=1)
    assert np.bincount(validation.folds).tolist() == [12] * 5

    expected = np.empty((2, 5, 4))
    for block, fold, place in np.ndindex(expected.shape):
        held, signal = validation.folds == fold, signals[block, 0]
        lasso = Lasso(10.0 ** (place - 3) / 48, fit_intercept=False, tol=1e-10, max_iter=10**5)
        predicted = lasso.fit(dictionary[~held], signal[~held]).predict(dictionary[held])
        expected[block, fold, place] = np.square(predicted - signal[held]).sum()
    errors = validation.errors(dictionary, signals, fused=False)
    np.testing.assert_allclose(errors, expected, rtol=1e-2)
    winners = 10.0 ** (expected.argmin(axis=2) - 3)
    np.testing.assert_allclose(validation.choose(errors)[:, 0], winners.mean(axis=1))


def test_only_the_weights_that_are_not_given_are_searched():
    assert len(CrossValidation(60, lambda1=None, lambda2=None, seed=0).candidates) == 16
    pairs = CrossValidation(60, lambda1=0.5, lambda2=None, seed=0).candidates
    assert pairs.tolist() == [[0.5, 0.001], [0.5, 0.01], [0.5, 0.1], [0.5, 1.0]]
