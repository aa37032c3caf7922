"""How often the 95% intervals of `fit` cover the truth. Run with `make studies`.

A fit that gives no interval, at a boundary for example, counts as a miss.
"""

import argparse

import jax
import numpy as np

from igjax import IG, IGL, Copula, fit

jax.config.update("jax_enable_x64", True)

MODELS = [IG(5.0, 2.5), IG(8.0, 0.3), IG(200.0, 8.0), IGL(0.5), IGL(4.0)]


def report(truth: Copula, rows: int, replicates: int, ranks: bool) -> None:
    covered = dict.fromkeys(truth.arg_constraints, 0)
    without_interval = 0
    for seed in range(replicates):
        u = truth.sample(jax.random.key(seed), (rows,))
        intervals = fit(type(truth), u, ranks=ranks, progress=False).confint()
        without_interval += np.isnan(list(intervals.values())).any()
        for name, (lower, upper) in intervals.items():
            covered[name] += lower <= getattr(truth, name) <= upper
    rates = "  ".join(f"{name} {count / replicates:.1%}" for name, count in covered.items())
    print(f"{truth!r:28} ranks={ranks!s:6} {rates:28} no interval: {without_interval}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=1000)
    parser.add_argument("--replicates", type=int, default=1000)
    args = parser.parse_args()
    error = (0.95 * 0.05 / args.replicates) ** 0.5
    print(f"{args.replicates} samples of {args.rows} rows; Monte Carlo error {error:.1%}")
    for truth in MODELS:
        for ranks in (False, True):
            report(truth, args.rows, args.replicates, ranks)


if __name__ == "__main__":
    main()
