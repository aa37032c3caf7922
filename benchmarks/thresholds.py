"""What some sizes in `igjax._jax.tuning` gain over the other route. Arguments choose among them."""

import functools
import sys
from collections.abc import Callable
from unittest import mock

import jax
import numpy as np
import numpyro.distributions as dist
from timing import Timing, timed

import igjax
from igjax._jax import _tuning as tuning
from igjax.generators import Gumbel

NEVER = tuning.NEVER
Work = Callable[[], object]


@functools.cache
def points(rows: int, dim: int) -> np.ndarray:
    return np.random.default_rng(0).random((rows, dim))


def call(copula: igjax.Copula, rows: int, method: str = "log_prob") -> Work:
    return lambda: getattr(copula, method)(points(rows, copula.dim))


def fit(model: igjax.Copula | type[igjax.Copula], rows: int, dim: int = 2) -> Work:
    return lambda: igjax.fit(model, np.sqrt(points(rows, dim) * points(rows, 1))).loglik


def tree(groups: int, width: int) -> igjax.Copula:
    children = [range(i * width, (i + 1) * width) for i in range(groups)]
    nodes = [igjax.Nested(Gumbel(2.0 + i), list(child)) for i, child in enumerate(children)]
    return igjax.Nested(Gumbel(1.5), nodes)


def censored(dim: int, share: float) -> Work:
    u = points(2000, dim)
    joint = igjax.Joint(igjax.Gaussian(0.5 * np.eye(dim) + 0.5), [dist.Uniform()] * dim)
    right = np.zeros(u.shape, bool)
    right[:, :2] = u[:, :2] > 1 - share
    return lambda: igjax.Censored(joint, right=right).log_prob(u)


IG, LIOUVILLE = igjax.IG(5.0, 2.5), igjax.GammaLiouville(1.4, (0.75, 2.75))
BY_ROW = igjax.IG(*np.random.default_rng(0).lognormal(np.log([5, 2.5]), 0.3, (10**5, 2)).T)
WIDE = igjax.Joint(igjax.Gaussian(0.5 * np.eye(10) + 0.5), [dist.LogNormal()] * 10)
DENSITY = jax.jit(igjax.Gumbel(2.0, 10).log_prob)
SLOPE = jax.jit(jax.grad(lambda theta, u: igjax.IG(theta, 2.5).log_prob(u).sum()))
# Each threshold, with a value that takes the other route, and work on which the two differ.
TRIALS: dict[str, tuple[int, Work]] = {
    "BLOCK_CELLS": (NEVER, lambda: DENSITY(points(2 * 10**6, 10))),
    "NARROWEST_COUNTED_ROW": (4, lambda: SLOPE(5.0, points(10**6, 2))),
    "WIDEST_COUNTED_ROW": (NEVER, call(igjax.Gumbel(2.0, 1000), 20_000)),
    "CHUNK_CELLS": (NEVER, fit(igjax.Frank, 2 * 10**6)),
    "OWN_LOG_FROM": (NEVER, call(igjax.Gumbel(2.0), 10**5)),
    "ODD_ROWS_PADDED_FROM": (NEVER, lambda: SLOPE(5.0, points(2895, 2))),
    "ROW_BY_ROW_FROM": (NEVER, call(igjax.Gumbel(2.0, 10), 10**5, "cdf")),
    "UNROLLED_TERMS": (0, call(tree(4, 5), 20_000)),
    "COLUMN_BY_COLUMN_FROM": (NEVER, call(igjax.Clayton(2.0, 10), 10**5)),
    "UNROLLED_COLUMNS": (0, call(igjax.Gaussian(0.6), 10**5)),
    "GAMMA_POLYNOMIAL_FROM": (NEVER, call(IG, 2000)),
    "UNROLLED_SERIES_FROM": (
        NEVER,
        lambda: igjax.special.log_gammaincinv(2.0, np.log(points(10**5, 1))),
    ),
    "DJ_TABLE_FROM": (NEVER, call(IG, 10_000)),
    "DJ_HEAD_START_FROM": (NEVER, call(BY_ROW, 10**5)),
    "GAMMA_FRACTION_FROM": (NEVER, call(BY_ROW, 10**5)),
    "DJ_SHARED_TABLE_FROM": (NEVER, call(igjax.IG(100.0, 50.0), 10**5)),
    "CHEAP_ROWS_FROM": (NEVER, call(igjax.Gaussian(0.6), 5000)),
    "TRIMMED_ON_DEVICE_AFTER": (NEVER, call(igjax.Clayton(2.0), 10)),
    "DRAWS_APART_FROM": (NEVER, lambda: WIDE.sample(jax.random.key(0), 10**5)),
    "STUDENT_TABLE_FROM": (NEVER, call(igjax.StudentT(0.6, 4.0), 1000)),
    "PAIR_STEPS_FROM": (NEVER, call(igjax.Joe(2.0), 10**5, "inverse_rosenblatt")),
    "QUANTILE_TABLE_FROM": (NEVER, call(LIOUVILLE, 8192)),
    "SINGLE_NODES_FROM": (
        NEVER,
        call(igjax.GammaLiouville(1 + points(8192, 1)[:, 0], (0.75, 2.75)), 8192),
    ),
    "NODES_A_STEP": (1, call(LIOUVILLE, 16)),
    "SHARED_STIRLING_UP_TO": (2, call(tree(4, 5), 1000)),
    "CONDITIONING_BLOCK_ENTRIES": (2**19, censored(10, 0.01)),
    "INTEGRATION_BLOCK_POINTS": (2**22, censored(3, 0.1)),
    "QUICK_COMPILE_UP_TO": (0, fit(igjax.IG, 3000)),
}


def with_value(name: str, value: object, work: Work) -> Timing:
    jax.clear_caches()
    igjax.clear_cache()
    if isinstance(getattr(tuning, name), tuning.ByPlatform) and isinstance(value, int):
        value = tuning.ByPlatform(value, value)
    with mock.patch.object(tuning, name, value):
        return timed(work, seconds=0.7)


def main() -> None:
    print(
        f"{'the other route, against the chosen':36}{'first call':>12}{'later':>8}{'peak MiB':>18}"
    )
    for name in sys.argv[1:] or TRIALS:
        value, work = TRIALS[name]
        chosen, other = (with_value(name, x, work) for x in (getattr(tuning, name), value))
        ratios = f"{other.first / chosen.first:11.2f}x{other.median / chosen.median:7.2f}x"
        print(f"{name:36}{ratios}{other.peak:8.0f} against {chosen.peak:.0f}", flush=True)


if __name__ == "__main__":
    main()
