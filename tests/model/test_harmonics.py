import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from mcshore_bids.model.harmonics import harmonics, principal_direction, spiral


@pytest.mark.parametrize("values", [(3, 1, 1), (3, 2, 1), (3, 2.99, 1), (3, 3, 1), (1, 1, 1)])
def test_the_principal_direction_is_where_a_quadratic_form_is_largest(values):
    turns = Rotation.concatenate([Rotation.identity(), Rotation.random(50, 0)]).as_matrix()
    forms, sphere = turns * values @ turns.mT, spiral(30)
    sampled = np.einsum("si,nij,sj->sn", sphere, forms, sphere)
    axes = principal_direction(np.linalg.lstsq(harmonics(2, sphere), sampled)[0].T)
    np.testing.assert_allclose(np.einsum("ni,nij,nj->n", axes, forms, axes), max(values))


def test_a_function_that_is_zero_or_undefined_gets_some_direction():
    axes = principal_direction(np.array([[0] * 6, [np.nan] * 6]))
    np.testing.assert_allclose(np.linalg.norm(axes, axis=1), 1)
