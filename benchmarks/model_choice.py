"""How often `compare` finds the family, `gof` rejects, and `learn_tree` finds a false node."""

import argparse

import jax
import numpy as np

import igjax
from igjax import IG, IGL, Clayton, Frank, Gaussian, Gumbel, Joe, StudentT

jax.config.update("jax_enable_x64", True)

FAMILIES = [
    IG(30.0, 3.0),
    IGL(2.0),
    Clayton(1.5),
    Gumbel(1.7),
    Frank(4.5),
    Joe(2.2),
    Gaussian(0.6),
    StudentT(0.6, 4.0),
]
# The truth, and the family that is tested.
TESTS = [
    (IG(30.0, 3.0), IG),
    (Clayton(1.5), Clayton),
    (Gumbel(1.7), Gumbel),
    (Clayton(1.5), Gumbel),
    (Gumbel(1.7), Clayton),
    (Frank(4.5), Gumbel),
    (Clayton(1.5), IG),
]


def draws(truth: igjax.Copula, seed: int, rows: int) -> np.ndarray:
    return np.asarray(truth.sample(jax.random.key(seed), (rows,)))


def ranking(samples: int, rows: int = 1000) -> None:
    print(f"compare, {samples} samples of {rows} rows: first, and within 2 of the best AIC")
    for truth in FAMILIES:
        tables = (
            igjax.compare(draws(truth, seed, rows), progress=False) for seed in range(samples)
        )
        gaps = np.array([table[type(truth).__name__].aic - table.best.aic for table in tables])
        print(f"{truth!r:28}{np.mean(gaps == 0):8.0%}{np.mean(gaps < 2):8.0%}", flush=True)


def rejections(samples: int, rows: int = 200, replicates: int = 99) -> None:
    print(f"gof at the 5% level, {rows} rows, {replicates} replicates")
    for truth, family in TESTS:
        count = samples if isinstance(truth, family) else samples // 5
        fits = (igjax.fit(family, draws(truth, seed, rows), ranks=True) for seed in range(count))
        pvalues = [
            igjax.gof(result, replicates=replicates, seed=count + seed, progress=False).pvalue
            for seed, result in enumerate(fits)
            if result.converged
        ]
        rate = np.mean(np.array(pvalues) <= 0.05)
        print(f"{truth!r:28}{family.__name__:10}{rate:8.1%} of {len(pvalues)}", flush=True)


def false_trees(rows: int = 300) -> None:
    print(f"learn_tree on {rows} rows of a flat Clayton: how often it gives a tree")
    for dim, count in ((3, 300), (6, 200), (12, 100)):
        samples = (draws(Clayton(1.5, dim), seed, rows) for seed in range(count))
        sizes = [len(igjax.learn_tree(Clayton, u, ranks=True).names) for u in samples]
        print(f"{dim:4} columns{np.mean(np.greater(sizes, 1)):8.0%} of {count}", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--comparisons", type=int, default=20)
    parser.add_argument("--tests", type=int, default=300)
    args = parser.parse_args()
    ranking(args.comparisons)
    rejections(args.tests)
    false_trees()
