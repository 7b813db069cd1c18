import numpy as np
import pytest

from mcshore_bids.imaging.correction.comparison import _gram


@pytest.mark.parametrize("count", [1, 8, 17])
def test_the_gram_matrix_is_the_product_with_the_transpose(count):
    rows = np.random.default_rng(0).normal(size=(count, 1100)).astype(np.float32)
    np.testing.assert_allclose(_gram(rows), rows.astype(float) @ rows.T, atol=1e-3)
