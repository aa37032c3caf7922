import jax
import numpy as np
import pytest
from hypothesis import settings

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")

settings.register_profile("quick", max_examples=40, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


@pytest.fixture(params=[np.float64, np.float32], ids=["float64", "float32"])
def dtype(request):
    """Runs a test in float64, and in JAX's default mode."""
    with jax.enable_x64(request.param is np.float64):
        yield request.param


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    # Compiling is most of a test, so tests that share compiled code go to the same worker.
    for item in items:
        in_contract = item.path.stem == "test_contract"
        group = item.callspec.params["family"].name if in_contract else item.path.stem
        item.add_marker(pytest.mark.xdist_group(group))
