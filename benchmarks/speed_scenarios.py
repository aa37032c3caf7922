"""Speed of conditional draws from a vine, and of `risk` beside plain Monte Carlo in SciPy.

Without a file, the vine is learned on simulated returns.
"""

import argparse
import functools
import time

import jax
import numpy as np
import pandas as pd
from scipy import stats
from timing import measure_unit, report, timed

import igjax

KEY, LEVEL = jax.random.key(0), 0.995
CORR = 0.6 * np.eye(10) + 0.4
MARGINS = [stats.lognorm(0.3 + 0.1 * j) for j in range(5)] + [stats.gamma(1 + j) for j in range(5)]


def stressed_draws(path: str | None) -> None:
    truth = igjax.StudentT(0.5 * np.eye(15) + 0.5, 6.0)
    u = pd.read_csv(path).to_numpy() if path else truth.sample(KEY, 1158)
    vine, rng = igjax.learn_vine(u, stderr=False).model, np.random.default_rng(0)
    plain = timed(vine.sample, KEY, 10_000)
    report("10,000 plain draws from a vine of 15 columns", plain.median, "s", plain)

    def seconds(level: float) -> float:
        start, columns = time.perf_counter(), rng.choice(15, 3, replace=False).tolist()
        vine.condition(dict.fromkeys(columns, level)).sample(KEY, 10_000).block_until_ready()
        return time.perf_counter() - start

    report("  the first given three columns, with compiling", seconds(0.05), "s")
    for level in (0.5, 0.05, 0.001):
        ratios = np.array([seconds(level) for _ in range(10)]) / plain.median
        report(f"  given three at {level}, median of 10 new sets", np.median(ratios), "x", most=50)
        report("    the slowest", ratios.max(), "x", most=50)


def by_scipy(law: stats._multivariate.multi_rv_frozen, score: stats.rv_continuous) -> list[float]:
    u = score.cdf(law.rvs(100_000))
    losses = sum(margin.ppf(p) for margin, p in zip(MARGINS, u.T, strict=True))
    return [var := np.quantile(losses, LEVEL), losses[losses > var].mean()]


def ten_risks(copula: igjax.Copula, *laws: object) -> None:
    """The errors are the spread over 20 seeds. SciPy's time is scaled to reach the same error."""
    risk = functools.partial(igjax.risk, igjax.Joint(copula, MARGINS), lambda x: x.sum(-1), LEVEL)
    ours, whole = timed(lambda: risk(sensitivities=False)), timed(risk)
    report(f"risk of ten columns with a {type(copula).__name__} copula", ours.median, "s", ours)
    report("  with all sensitivities", whole.median, "s", whole)
    results = [risk(seed=seed, sensitivities=False) for seed in range(20)]
    errors = np.std([(own.var, own.es) for own in results], 0)
    theirs = np.std([by_scipy(*laws) for _ in range(20)], 0)
    needed = timed(by_scipy, *laws).median * (theirs / errors) ** 2
    for name, seconds in zip(("value at risk", "shortfall"), needed, strict=True):
        report(f"  faster than SciPy, to the {name}'s error", seconds / ours.median, "x", least=10)
        report("    our first call", seconds / ours.first, "x")
    report("  memory added by 2**20 draws", timed(lambda: risk(draws=2**20), seconds=0).peak, "MiB")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--vine", help="a CSV file of 15 columns, such as VineCopula's daxreturns")
    args = parser.parse_args()
    measure_unit()
    ten_risks(igjax.Gaussian(CORR), stats.multivariate_normal(cov=CORR, seed=0), stats.norm)
    ten_risks(igjax.StudentT(CORR, 4.0), stats.multivariate_t(None, CORR, 4, seed=0), stats.t(4))
    stressed_draws(args.vine)


if __name__ == "__main__":
    main()
