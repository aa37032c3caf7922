"""What the speed benchmarks share. They run in float64, and want an idle machine."""

import os
import platform
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from scipy.special import gammainc

jax.config.update("jax_enable_x64", True)


def timed(function: Callable[..., Any], *args: Any, seconds: float = 3) -> tuple[float, float]:
    """Seconds for the first call, and the median of the calls in the next few seconds."""

    def once() -> float:
        start = time.perf_counter()
        jax.block_until_ready(function(*args))
        return time.perf_counter() - start

    first = once()
    times = [once() for _ in range(3)]
    while sum(times) < seconds:
        times.append(once())
    return first, float(np.median(times))


def measure_unit() -> float:
    """Seconds for one element of `scipy.special.gammainc(2.5, x)`, x = 2 Gamma(2.5) draws."""
    x = 2 * np.random.default_rng(0).gamma(2.5, size=10**6)
    unit = timed(gammainc, 2.5, x)[1] / len(x)
    device = jax.devices()[0].device_kind
    print(f"JAX {jax.__version__} on {device} ({platform.machine()}, {os.cpu_count()} cores)")
    print(f"1 unit = {unit * 1e9:.0f} ns")
    return unit


def value_and_gradient(
    build: Callable[[Any], Any], p: Any, u: Any
) -> tuple[tuple[float, float], ...]:
    """The times of `build(p).log_prob(u)`, and of its sum with the gradient in p."""
    value = jax.jit(lambda p, u: build(p).log_prob(u))
    gradient = jax.jit(jax.value_and_grad(lambda p, u: value(p, u).sum()))
    return timed(value, p, u, seconds=1), timed(gradient, p, u, seconds=1)


def verdict(met: bool) -> str:
    return "" if met else "  MISSED"
