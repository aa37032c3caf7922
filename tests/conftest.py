import gc
import os
import pathlib

import jax
import numpy as np
import pytest
from helpers import OPTIONS, trace_quickly
from hypothesis import settings

# Compiling is most of a test, and is four times quicker unoptimised. Tests of accuracy turn the
# optimiser back on, with `helpers.optimised`.
os.environ["XLA_FLAGS"] = " ".join(f"--{name}={str(off).lower()}" for name, off, _ in OPTIONS)
# The workers already fill the cores, so splitting a program among threads only adds work.
os.environ["XLA_FLAGS"] += " --xla_cpu_parallel_codegen_split_count=1"
# The workers and later runs share compiled programs, but leave the user's own store alone.
os.environ["IGJAX_CACHE_DIR"] = str(pathlib.Path(__file__).parents[1] / ".pytest_cache/programs")
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
trace_quickly()

settings.register_profile("quick", max_examples=40, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


@pytest.fixture(params=[np.float64, np.float32], ids=["float64", "float32"])
def dtype(request):
    """Runs a test in float64, and in JAX's default mode."""
    with jax.enable_x64(request.param is np.float64):
        yield request.param


@pytest.fixture
def optimiser_on(monkeypatch):
    """Optimises igjax's own programs, for a test that spends its time running them."""
    from igjax._jax import tuning
    from igjax._programs import _executable

    # A threshold is part of a program's key, so these are kept apart from the others.
    monkeypatch.setattr(tuning, "QUICK_COMPILE_UP_TO", -1)
    monkeypatch.setattr(_executable, "_is_brief", lambda _: True)
    monkeypatch.setattr(_executable, "_quick_options", lambda: {OPTIONS[0][0]: 1})


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    gc.freeze()  # The modules that the tests have imported will never be garbage.
    # Compiling is most of a test, so tests that share compiled code go to the same worker.
    for item in items:
        family = getattr(item, "callspec", None) and item.callspec.params.get("family")
        item.add_marker(pytest.mark.xdist_group(getattr(family, "name", item.path.stem)))


@pytest.fixture(autouse=True)
def _room_to_compile():
    # Every compiled kernel is a memory mapping, and at Linux's limit of 65,530 XLA crashes.
    maps = pathlib.Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 35_000:
        jax.clear_caches()
        gc.collect()
