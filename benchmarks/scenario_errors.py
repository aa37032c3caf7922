"""Whether the errors of `risk` cover, and how near stressed vines and imputed cells come.

With the path of R copula's `uranium` as a CSV file, it compares `impute` with gcimpute, which
you install yourself.
"""

import argparse
import warnings

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
from scipy import stats
from timing import peer
from vines import gaussian_vine, random_correlation, random_edges

import igjax

RUNS = 100


def total(x: jax.Array) -> jax.Array:
    return x.sum(-1)


def exact(df: float, scale: float, level: float) -> np.ndarray:
    """The value at risk and the shortfall of a multiple of Student's law."""
    q = stats.t.ppf(level, df)
    return scale * np.array([q, stats.t.pdf(q, df) * (1 + q**2 / df) / (1 - 1 / df) / (1 - level)])


def monte_carlo_errors() -> None:
    corr = 0.6 * np.eye(10) + 0.4
    joints = {
        1e9: igjax.Joint(igjax.Gaussian(corr), [dist.Normal()] * 10),
        4: igjax.Joint(igjax.StudentT(corr, 4.0), [dist.StudentT(4.0)] * 10),
    }
    for df, joint in joints.items():
        for level in (0.995, 1 - 1e-6):
            options = {"draws": 2**13, "sensitivities": False}
            runs = [igjax.risk(joint, total, level, seed=k, **options) for k in range(RUNS)]
            truth = exact(df, corr.sum() ** 0.5, level)
            gaps = np.array([(r.var, r.es) for r in runs]) - truth
            covered = abs(gaps) < 1.96 * np.array([(r.var_stderr, r.es_stderr) for r in runs])
            errors = np.sqrt((gaps**2).mean(0)) / truth
            print(f"df {df:g} at {level}: errors {errors.round(5)}, covered {covered.mean(0)}")


def errors_of_estimation() -> None:
    start = igjax.Joint(igjax.Gaussian(0.5), [dist.Normal()] * 2)
    for ranks, rows, level in (False, 50, 0.995), (False, 500, 0.995), (True, 500, 0.95):
        covered = []
        for k in range(RUNS):
            x = stats.multivariate_normal(cov=[[1, 0.5], [0.5, 1]], seed=k).rvs(rows)
            result = igjax.fit(igjax.Gaussian if ranks else start, x, ranks=ranks)
            r = igjax.risk(result, total, level, draws=2**12)
            errors = np.array([r.var_estimation_stderr, r.es_estimation_stderr])
            covered.append(abs([r.var, r.es] - exact(1e9, 3**0.5, level)) < 1.96 * errors)
        print(f"{rows} rows{' on ranks' * ranks} at {level}: covered {np.mean(covered, 0)}")


def stressed_vines() -> None:
    rng, gaps = np.random.default_rng(0), []
    for k in range(40):
        corr = random_correlation(rng, dim := int(rng.integers(4, 16)))
        given, rest = np.split(rng.permutation(dim), [rng.integers(1, min(dim - 1, 6))])
        z, rest = rng.uniform(-4, 4, len(given)), np.sort(rest)
        slopes = np.linalg.solve(corr[np.ix_(given, given)], corr[np.ix_(given, rest)]).T
        cov = corr[np.ix_(rest, rest)] - slopes @ corr[np.ix_(given, rest)]
        joint = igjax.Joint(gaussian_vine(random_edges(rng, dim), corr), [dist.Normal()] * dim)
        law = joint.condition(dict(zip(given.tolist(), z, strict=True)))
        x, spread = np.asarray(law.sample(jax.random.key(k), 40_000)), np.sqrt(cov.diagonal())
        by_cov = (np.cov(x.T) - cov) / np.outer(spread, spread)
        gaps.append([abs((x.mean(0) - slopes @ z) / spread).max(), abs(by_cov).max()])
    print(f"40 Gaussian vines, worst scaled mean and covariance: {np.max(gaps, 0).round(3)}")


def imputed(path: str) -> None:
    x, ratios = pd.read_csv(path).to_numpy(), []
    vars(np).setdefault("round_", np.round)  # gcimpute needs this name, which NumPy 2 has dropped.
    library = peer("gcimpute.gaussian_copula")
    for seed in range(10):
        hidden = np.random.default_rng(seed).random(x.shape) < 0.1
        seen = np.where(hidden, np.nan, x)
        tables = [np.broadcast_to(np.nanmedian(seen, 0), x.shape)]
        for families in (None, [igjax.Gaussian, igjax.Kernel]):
            tables.append(igjax.impute(igjax.learn_vine(seen, families, missing="pairwise"), seen))
        with warnings.catch_warnings(action="ignore"):
            tables += [library.GaussianCopula().fit_transform(seen)] if library else []
        errors = np.array([abs(table - x)[hidden].mean() for table in tables])
        ratios.append(errors[1:] / errors[0])
    print("Error over the median's: default, kernels, gcimpute", np.round(ratios, 3).T, sep="\n")
    print("Means:", np.mean(ratios, 0).round(3))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--uranium")
    if path := parser.parse_args().uranium:
        imputed(path)
    stressed_vines()
    monte_carlo_errors()
    errors_of_estimation()
