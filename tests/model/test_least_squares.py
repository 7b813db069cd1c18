import numpy as np
import pytest
from scipy.optimize import lsq_linear

from mcshore_bids.model.least_squares import Cholesky, Jacobian, Terms


@pytest.mark.parametrize("distinct", [60, 12])
def test_batched_solves_equal_scipys_bounded_least_squares(distinct):
    rng = np.random.default_rng(0)
    design = rng.normal(size=(distinct, 4))[rng.permutation(60) % distinct]
    first, second, column, target = rng.normal(size=(4, 8, 60)).astype(np.float32)
    weights = rng.uniform(0.5, 2, (8, 60)).astype(np.float32)
    jacobian = Jacobian(Terms(design), [first, second], [column])
    factor = Cholesky(jacobian.normal(weights))
    found = factor.solve(jacobian.project(weights * target), lowest=np.zeros(8))
    assert 0 < np.count_nonzero(found[-1]) < 8
    for v, root in enumerate(np.sqrt(weights)):
        matrix = np.vstack([design.T * first[v], design.T * second[v], column[v]]) * root
        best = lsq_linear(matrix.T, root * target[v], ([-np.inf] * 8 + [0], np.inf), "bvls").x
        np.testing.assert_allclose(found[:, v], best, atol=1e-5)
