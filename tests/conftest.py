import os

import matplotlib
import pytest
from hypothesis import HealthCheck, settings
from matplotlib.figure import Figure
from threadpoolctl import threadpool_limits

from skcopula.datasets import load_retinopathy

matplotlib.use("Agg")
# Worker processes that the tests start would otherwise fight over the cores.
os.environ.setdefault("OMP_NUM_THREADS", "1")

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=25,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture
def eyes():
    return load_retinopathy().data


@pytest.fixture
def ax():
    return Figure().subplots()


@pytest.fixture(autouse=True, scope="session")
def one_thread():
    """Parallel workers already fill the cores, and BLAS threads would fight them."""
    with threadpool_limits(1):
        yield
