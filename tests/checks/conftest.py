import pytest
from threadpoolctl import threadpool_limits


@pytest.fixture(autouse=True, scope="module")
def _one_blas_thread():
    """As in a stage. The checks' small matrices are slower on several."""
    with threadpool_limits(1):
        yield
