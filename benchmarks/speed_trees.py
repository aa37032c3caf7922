"""Speed of nested Gumbel copulas, and how it grows with the columns."""

import time

import jax
import numpy as np
from timing import measure_unit, timed, value_and_gradient, verdict

import igjax
from igjax.generators import Gumbel

KEY = jax.random.key(0)


def tree(thetas: np.ndarray, size: int) -> igjax.Nested:
    """A root over groups of `size` columns."""
    groups = [
        igjax.Nested(Gumbel(thetas[g + 1]), range(g * size, (g + 1) * size))
        for g in range(len(thetas) - 1)
    ]
    return igjax.Nested(Gumbel(thetas[0]), groups)


def thetas(groups: int) -> np.ndarray:
    return np.append(1.3, np.linspace(2, 3, groups))


def small(unit: float, rows: int = 10**4) -> None:
    p = thetas(4)
    u = tree(p, 5).sample(KEY, (rows,))
    (_, value), (_, gradient) = value_and_gradient(lambda p: tree(p, 5), p, u)
    units, ratio = value / rows / unit, gradient / value
    print(f"4 groups of 5: log_prob {units:.1f} units a row (at most 18){verdict(units <= 18)}")
    print(f"4 groups of 5: gradient {ratio:.1f} times that (at most 5){verdict(ratio <= 5)}")


def large() -> None:
    p = thetas(10)
    u = tree(p, 10).sample(KEY, (1000,))
    start = time.perf_counter()
    jax.jit(jax.value_and_grad(lambda p: tree(p, 10).log_prob(u).sum())).lower(p).compile()
    compiling = time.perf_counter() - start
    print(f"10 groups of 10: value and gradient compile in {compiling:.1f} s (under 30)", end="")
    print(verdict(compiling < 30), flush=True)
    start = time.perf_counter()
    result = igjax.fit(tree(np.append(1.1, np.full(10, 1.5)), 10), u)
    fitting = time.perf_counter() - start
    print(f"10 groups of 10: first fit of 1,000 rows {fitting:.1f} s (under 120)", end="")
    print(verdict(fitting < 120 and result.converged), flush=True)


def growth(rows: int = 100) -> None:
    print(f"{'log_prob':16}{'ms a row':>10}{'/ d²':>9}{'kB a row':>10}{'first call':>12}")
    for groups, size in [(10, 10), (10, 30), (10, 100), (100, 10)]:
        copula, dim = tree(thetas(groups), size), groups * size
        u = copula.sample(KEY, (rows,))
        log_prob = jax.jit(lambda copula, u: copula.log_prob(u))
        first, seconds = timed(log_prob, copula, u, seconds=1)
        memory = log_prob.lower(copula, u).compile().memory_analysis().temp_size_in_bytes
        print(
            f"{f'{groups} groups of {size}':17}{seconds / rows * 1e3:9.3f}"
            f"{seconds / rows / dim**2 * 1e9:6.1f} ns{memory / rows / 1e3:10.0f}{first:10.1f} s",
            flush=True,
        )


if __name__ == "__main__":
    small(measure_unit())
    large()
    growth()
