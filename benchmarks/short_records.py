"""How often `compare` chooses a model that is 100 times off in a corner, on short records."""

import argparse
import itertools

import jax
import numpy as np

import igjax
from igjax import IG, IGL, Gaussian

jax.config.update("jax_enable_x64", True)

ROWS = 30, 70, 200
SIDE = 0.02


def corners(copula: igjax.Copula) -> np.ndarray:
    """Give the probability of each of the four corners."""
    ends = SIDE, 1 - SIDE
    low, upper_left, lower_right, high = copula.cdf(list(itertools.product(ends, ends)))
    return np.array([low, SIDE - upper_left, SIDE - lower_right, high - 1 + 2 * SIDE])


def choices(truth: igjax.Copula, rows: int, samples: int) -> list[tuple[igjax.Copula, ...]]:
    """For each sample, give the model that `compare` chooses, and the one of least AIC."""
    draws = np.asarray(truth.sample(jax.random.key(rows), (samples, rows)))
    tables = (igjax.compare(u, progress=False) for u in draws)
    return [
        (table.best.model, table[min(table.rows, key=lambda row: row["aic"])["name"]].model)
        for table in tables
    ]


def far_off(truth: igjax.Copula, chosen: igjax.Copula) -> float:
    """Each corner is the upper one of a reflection of the sample, so all four count."""
    ratios = corners(chosen) / corners(truth)
    return float(np.mean((ratios < 0.01) | (ratios > 100)))


def is_ig(truth: igjax.Copula, chosen: igjax.Copula) -> float:
    return "IG" in repr(chosen)


def main(samples: int) -> None:
    print(f"By compare, and in brackets by AIC alone, on {ROWS} rows")
    weak = [(Gaussian(corr), far_off, samples) for corr in (0.0, 0.1, 0.2)]
    true = [(copula, is_ig, samples // 5) for copula in (IG(20.0, 2.5), IG(5.0, 2.5), IGL(1.0))]
    for truth, measure, count in weak + true:
        rates = (
            np.mean([[measure(truth, one) for one in both] for both in choices(truth, n, count)], 0)
            for n in ROWS
        )
        cells = " | ".join(f"{ours:.1%} ({plain:.1%})" for ours, plain in rates)
        print(f"| {truth!r}, {measure.__name__} | {cells} |", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=100)
    main(parser.parse_args().samples)
