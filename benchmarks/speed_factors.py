"""Speed of factor copulas, beside rscopulas and a truncated vine, and how it grows.

Without a file, the returns are simulated. With one, held-out rows compare three models too.
"""

import argparse

import jax
import numpy as np
import pandas as pd
from timing import measure_unit, peer, report, timed

import igjax

KEY = jax.random.key(0)


def gumbels(dim: int) -> igjax.Factor:
    return igjax.Factor([igjax.Gumbel(theta) for theta in np.linspace(1.4, 2.1, dim).tolist()])


def densities() -> None:
    u = np.asarray((copula := gumbels(15)).sample(KEY, 1158))
    ours, traced = timed(copula.log_prob, u), timed(jax.jit(igjax.Factor.log_prob), copula, u)
    report("density of 15 Gumbel links, 1,158 rows", ours.median, "s", ours)
    if library := peer("rscopulas"):
        links = [
            {"family": "gumbel", "rotation": "R0", "parameters": [x.theta]} for x in copula.links
        ]
        other = library.FactorCopula.from_links(links)
        theirs = timed(other.log_pdf, u).median
        report("  faster than rscopulas", theirs / ours.median, "x", least=30)
        report("  the same under jit, which has one thread", theirs / traced.median, "x", traced)
        print(
            f"  the log densities differ by {abs(other.log_pdf(u) - copula.log_prob(u)).max():.1e}"
        )
    for dim, rows in (15, 11_580), (150, 1158), (1500, 1158):
        own = timed((wide := gumbels(dim)).log_prob, np.asarray(wide.sample(KEY, rows)), seconds=1)
        report(f"  {rows:,} × {dim}, over that", own.median / ours.median, "x", own)


def learning(returns: pd.DataFrame | np.ndarray) -> None:
    ours = timed(igjax.learn_factor, returns, seconds=0)
    report(f"learn_factor, {returns.shape[0]:,} × {returns.shape[1]}", ours.median, "s", ours)
    vine = timed(lambda: igjax.learn_vine(returns, trees=3), seconds=0)
    report("  over learn_vine(trees=3)", ours.median / vine.median, "x", most=1)
    wide = timed(lambda: igjax.fit(igjax.StudentT, returns, ranks=True))
    report("StudentT on the same rows, with errors on demand", wide.median, "s", wide)
    for dim, rows in (30, 1000), (30, 10_000), (300, 1000):
        u = np.asarray((copula := gumbels(dim)).sample(KEY, rows))
        own = timed(lambda c=copula, u=u: igjax.fit(c, u, ranks=True), seconds=0)
        report(f"fit of Gumbel links, {rows:,} × {dim}", own.median, "s", own)


def held_out(returns: pd.DataFrame) -> None:
    """Every fifth row is held out. All rows are ranked together."""
    u, is_held = np.asarray(igjax.pseudo_obs(returns)), np.arange(len(returns)) % 5 == 4
    options = {"ranks": False, "stderr": False}
    results = {
        "learn_factor": igjax.learn_factor(u[~is_held], **options),
        "learn_vine(trees=3)": igjax.learn_vine(u[~is_held], trees=3, **options),
        "StudentT": igjax.fit(igjax.StudentT, u[~is_held], **options),
    }
    for name, result in results.items():
        logs = np.asarray(result.model.log_prob(u[is_held]))
        error = logs.std() / len(logs) ** 0.5
        print(f"{name}: {len(result.names)} parameters, {logs.mean():.2f} ± {error:.2f} a row")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--returns", help="a CSV file of a date and 100 columns of returns")
    path = parser.parse_args().returns
    measure_unit()
    densities()
    truth = igjax.StudentT(0.4 + 0.6 * np.eye(100), 5.0)
    learning(
        returns := pd.read_csv(path, index_col=0) if path else np.asarray(truth.sample(KEY, 1581))
    )
    if path:
        held_out(returns)


if __name__ == "__main__":
    main()
