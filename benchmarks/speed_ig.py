"""Speed of IG, beside R's igcop where that is installed."""

import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import jax
import numpy as np
from timing import Timing, measure_unit, report, timed, with_igcop

from igjax import IG, fit

THETA, ALPHA = 5.0, 2.5
ROWS, FIT_ROWS, STEP_ROWS, STEPS = 10**6, 10**4, 1000, 200

FIRST_FIT = """
import sys, time, numpy, igjax
u = numpy.load(sys.argv[1])
start = time.perf_counter()
assert igjax.fit(igjax.IG, u).converged
print(time.perf_counter() - start)
"""

IGCOP = """
a <- x[, 1]; b <- x[, 2]; n <- length(a)
took <- function(work) system.time(work)[["elapsed"]]
loss <- function(p) -sum(logdig(a, b, exp(p[1]), exp(p[2])))
cat(
  took(for (i in 1:5) logdig(a, b, 5, 2.5)) / 5 / n,
  took(rig(5 * n, 5, 2.5)) / 5 / n,
  took(qcondig12(a[1:500], b[1:500], 5, 2.5)) / 500,
  took(optim(c(1, 0.5), loss, method = "BFGS", hessian = TRUE, control = list(fnscale = n))) / n
)
"""


def log_prob(theta: Any, alpha: Any, u: Any) -> jax.Array:
    return IG(theta, alpha).log_prob(u)


def sample(theta: Any, alpha: Any, key: Any) -> jax.Array:
    return IG(theta, alpha).sample(key, (ROWS,))


def quantile(theta: Any, alpha: Any, u: Any) -> jax.Array:
    return IG(theta, alpha).condition({1: u[:, 1]}).icdf(u[:, 0])


def in_other_processes(u: np.ndarray) -> tuple[float, dict[str, float]]:
    """Seconds for a first fit, and igcop's seconds a row if R has it."""
    with tempfile.TemporaryDirectory() as folder:
        np.save(path := Path(folder, "u.npy"), u)
        first_fit = float(subprocess.check_output([sys.executable, "-c", FIRST_FIT, path]))
    names = "log_prob", "sample", "quantile", "fit"
    return first_fit, dict(zip(names, with_igcop(IGCOP, u), strict=False))


def main() -> None:
    rng, key = np.random.default_rng(0), jax.random.key(0)
    unit = measure_unit()

    sampling = timed(jax.jit(sample), THETA, ALPHA, key)
    u = sample(THETA, ALPHA, key)
    few = np.asarray(u[:FIT_ROWS])
    first_fit, igcop = in_other_processes(few)

    def row(
        work: str,
        timing: Timing,
        rows: int,
        most: float,
        peer: str = "",
        least: float | None = None,
    ) -> None:
        report(work, timing.median / rows / unit, "units", timing, most=most)
        if peer in igcop:
            report("  faster than igcop", igcop[peer] * rows / timing.median, "x", least=least)

    density = jax.jit(log_prob)
    gradient = jax.jit(jax.value_and_grad(lambda *args: log_prob(*args).sum(), (0, 1)))
    own = [jax.device_put(value * rng.lognormal(0, 0.3, ROWS)) for value in (THETA, ALPHA)]

    shared, slopes = timed(density, THETA, ALPHA, u), timed(gradient, THETA, ALPHA, u)
    row("IG log_prob, 1e6 rows, shared parameters", shared, ROWS, 0.11, "log_prob", 1000)
    report("  with the gradient", slopes.median / shared.median, "x", slopes, most=4)
    report("  against the further aim", slopes.median / shared.median, "x", most=3)
    sharp = timed(density, 100.0, 50.0, sample(100.0, 50.0, key))
    row("the same at θ = 100 and α = 50", sharp, ROWS, 0.11)
    for rows, most in ((10_000, 0.6), (1000, 1.5)):
        small = timed(density, THETA, ALPHA, u[:rows])
        row(f"IG log_prob, {rows:,} rows", small, rows, most, "log_prob")
    per_row = timed(density, *own, u)
    row("IG log_prob, 1e6 rows, per-row parameters", per_row, ROWS, 0.9, "log_prob", 30)
    step = timed(gradient, THETA, ALPHA, u[:STEP_ROWS])
    row("IG value and gradient, 1,000 rows", step, STEP_ROWS, 1.8)
    path = np.array([THETA, ALPHA]) * rng.lognormal(0, 0.1, (STEPS, 2))
    chain = timed(
        jax.jit(lambda p, u: jax.lax.map(lambda p: gradient(*p, u), p)), path, few[:STEP_ROWS]
    )
    row("  inside a compiled loop, as in a chain", chain, STEPS * STEP_ROWS, 1.0)
    row("IG sample, 1e6 rows", sampling, ROWS, 0.45, "sample", 80)
    quantiles = timed(jax.jit(quantile), THETA, ALPHA, u)
    row("IG quantile of column 0 given 1, 1e6 rows", quantiles, ROWS, 11, "quantile", 1000)
    fitting = timed(lambda: fit(IG, few, progress=False).loglik)
    row("IG fit with standard errors, 1e4 rows", fitting, FIT_ROWS, 200, "fit", 100)
    row("the same, in a new process", Timing(first_fit, first_fit), FIT_ROWS, 8000, "fit", 2.5)


if __name__ == "__main__":
    main()
