"""Coverage with ties as intervals, and the tests' size and power. Run with `make studies`."""

import argparse
import itertools
from collections.abc import Callable

import jax
import numpy as np
from scipy.special import ndtri

import igjax
from igjax import IG, Clayton, Copula, Gaussian, Gumbel, Independence, Reflected, StudentT

jax.config.update("jax_enable_x64", True)

TIES: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "none": lambda u: u,
    "rounded": lambda u: np.round(ndtri(u), 1),
    "zeros": lambda u: np.maximum(u - [0.6, 0.3], 0),
    "scores": lambda u: np.column_stack(
        [np.digitize(u[:, 0], [0.2, 0.5, 0.9]), np.digitize(u[:, 1], [0.1, 0.3, 0.6, 0.8])]
    ),
}


def samples(truth: Copula, ties: str, rows: int, count: int) -> list[np.ndarray]:
    draws = np.asarray(truth.sample(jax.random.key(1), (count, rows)))
    return list(map(TIES[ties], draws))


def coverage(count: int) -> None:
    truths = [(Gaussian(0.7), "corr"), (Gumbel(2.0), "theta"), (Clayton(2.0), "theta")]
    for (truth, name), ties in itertools.product(
        [*truths, (IG(30.0, 3.0), "alpha")], list(TIES)[1:]
    ):
        rates = []
        for rule in ("interval", "average"):
            data = samples(truth, ties, 1000, count)
            fits = (igjax.fit(truth, x, ranks=True, ties=rule, progress=False) for x in data)
            ends = np.array([result.confint()[name] for result in fits])
            covered = (ends[:, 0] <= getattr(truth, name)) & (getattr(truth, name) <= ends[:, 1])
            rates.append(f"{rule} {covered.mean():.1%}")
        print(f"coverage of {name} of {truth!r}, ties {ties}: {', '.join(rates)}", flush=True)


def rejections(label: str, pvalues: list[float]) -> None:
    print(f"{label}: {np.mean(np.array(pvalues) <= 0.05):.1%} of {len(pvalues)}", flush=True)


def randomised(count: int) -> None:
    def run(
        test: Callable[..., igjax.HypothesisResult], label: str, data: list[np.ndarray]
    ) -> None:
        found = [test(x, replicates=99, seed=i, progress=False).pvalue for i, x in enumerate(data)]
        rejections(f"{test.__name__}, {label}", found)

    x, noise = np.random.default_rng(0).normal(size=(2, count, 100))
    run(igjax.independence_test, "parabola", list(np.stack([x, x**2 + 2 * noise], -1)))
    for truth, ties in itertools.product([Independence(), Gaussian(0.3)], TIES):
        run(igjax.independence_test, f"{truth!r}, ties {ties}", samples(truth, ties, 100, count))
    for truth, ties in itertools.product(
        [Gumbel(2.0), Clayton(2.0), IG(30.0, 1.0)], list(TIES)[:3]
    ):
        run(igjax.exchangeability_test, f"{truth!r}, ties {ties}", samples(truth, ties, 500, count))


def vuong(count: int) -> None:
    # A Gaussian copula is as close to Gumbel as to its reflection, and so is symmetric rounding.
    cases = [
        (Gaussian(0.6), Gumbel, Reflected(Gumbel(1.5)), "none"),
        (Gaussian(0.6), Gumbel, Reflected(Gumbel(1.5)), "rounded"),
        (Gaussian(0.6), StudentT, Gaussian, "none"),
        (Independence(), Gumbel, Clayton, "none"),
        (Gumbel(1.7), Gumbel, Gaussian, "none"),
        (Gumbel(1.7), Gumbel, Clayton, "zeros"),
    ]
    for truth, *models, ties in cases:
        pvalues = []
        for x in samples(truth, ties, 500, count):
            fits = [igjax.fit(m, x, ranks=True, ties="interval", progress=False) for m in models]
            pvalues.append(igjax.vuong_test(*fits).pvalue)
        names = " and ".join(result.model._label() for result in fits)
        rejections(f"vuong_test, {truth!r}, {names}, ties {ties}", pvalues)


def main() -> None:
    studies = {study.__name__: study for study in (randomised, vuong, coverage)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=400)
    parser.add_argument("--only", choices=studies)
    args = parser.parse_args()
    for name in [args.only] if args.only else studies:
        studies[name](args.samples)


if __name__ == "__main__":
    main()
