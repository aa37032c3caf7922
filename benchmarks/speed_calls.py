"""Speed of plain calls, as a script makes them: on few rows, and on a `Joint`."""

import functools
import time

import jax
import numpy as np
from scipy import stats
from timing import measure_unit, peer, report, timed

import igjax

KEY, DRAWS = jax.random.key(0), 100_000
CORR = 0.6 * np.eye(10) + 0.4


def fixed_cost() -> None:
    """The bare call does next to no work, on an array that is on the device."""
    u = np.random.default_rng(0).random((10, 2))
    bare = timed(jax.jit(lambda u: u.sum(-1)), jax.device_put(u), seconds=0.5)
    for copula in (igjax.Gaussian(0.6), igjax.Clayton(2.0), igjax.IG(5.0, 2.5)):
        plain = timed(copula.log_prob, u, seconds=0.5)
        report(f"{copula!r}, a plain call on ten rows", plain.median * 1e6, "µs", plain)
        report("  over a bare call under jit", plain.median / bare.median, "x", most=10)


def beside_pyvinecopulib() -> None:
    """The peer has one thread or two, whichever is the quicker."""
    if not (library := peer("pyvinecopulib")):
        return
    for name, value in (("Gaussian", 0.6), ("Clayton", 2.0)):
        copula, family = getattr(igjax, name)(value), getattr(library.BicopFamily, name.lower())
        pdf = library.Bicop(family=family, parameters=np.array([[value]])).pdf
        for rows in (1000, 5000, 7000, 10_000, 20_000):
            u = np.asarray(copula.sample(KEY, rows))
            own, theirs = timed(copula.log_prob, u, seconds=0.5), np.asfortranarray(u)
            ways = (functools.partial(pdf, theirs, num_threads=count) for count in (1, 2))
            ratio = own.median / min(timed(way, seconds=0.3).median for way in ways)
            work = f"{name} density, {rows:,} rows, over pyvinecopulib's time"
            report(work, ratio, "x", own, most=1 if rows >= 5000 else None)


def student_draws() -> None:
    law = stats.multivariate_t(None, CORR, 4, seed=0)

    def by_scipy(margins: list[stats.rv_continuous]) -> np.ndarray:
        u = stats.t(4).cdf(law.rvs(DRAWS))
        return np.column_stack([margin.ppf(p) for margin, p in zip(margins, u.T, strict=True)])

    lognormal = [stats.lognorm(0.3 + 0.1 * j) for j in range(10)]
    for name, margins in {
        "lognormal": lognormal,
        "lognormal and gamma": lognormal[:5] + [stats.gamma(1 + j) for j in range(5)],
        "Student": [stats.t(3 + j) for j in range(10)],
    }.items():
        own = timed(igjax.Joint(igjax.StudentT(CORR, 4.0), margins).sample, KEY, DRAWS)
        report(f"1e5 Student draws, ten {name} margins", own.median, "s", own)
        ratio = own.median / timed(by_scipy, margins).median
        report("  over SciPy's time", ratio, "x", most=0.333)


def first_probability() -> None:
    rng = np.random.default_rng(0)
    for family in (igjax.Gumbel, igjax.Gaussian):
        for dim in (30, 100):
            x = rng.normal(size=(1000, dim)) + rng.normal(size=(1000, 1))
            result = igjax.fit(family, x, ranks=True, stderr=False, progress=False)
            start = time.perf_counter()
            result.joint.cdf(np.full(dim, 2.0)).block_until_ready()
            work = f"first result.joint.cdf, {family.__name__}, {dim} columns"
            report(work, time.perf_counter() - start, "s", most=2)


if __name__ == "__main__":
    measure_unit()
    fixed_cost()
    beside_pyvinecopulib()
    student_draws()
    first_probability()
