"""Coverage and sizes for rows that depend on each other. Run with `make studies`.

The pairs are Gaussian, with each column an AR(1) series, or with an effect for each cluster. For
the test of independence their correlation is 0, and otherwise 0.5.
"""

import argparse
from typing import Any

import jax
import numpy as np
from scipy.signal import lfilter

import igjax

RHO, REPLICATES = 0.5, 99


def sample(
    case: float | str, rows: int, rho: float, seed: int
) -> tuple[np.ndarray, dict[str, Any]]:
    """Draw the rows, and give the arguments that allow for their dependence."""
    rng, mixing = np.random.default_rng(seed), np.linalg.cholesky([[1, rho], [rho, 1]]).T
    noise = rng.normal(size=(rows + 200, 2)) @ mixing
    if case == "clusters":
        ids = rng.integers(max(rows // 20, 10), size=rows)
        return noise[:rows] + 2 * (rng.normal(size=(rows, 2)) @ mixing)[ids], {"clusters": ids}
    taps = (np.ones(10), [1]) if case == "10-day sums" else ([1], [1, -float(case)])
    return lfilter(*taps, noise, axis=0)[200:], {"serial": True}


def trial(case: float | str, rows: int, seed: int, by_resampling: bool) -> dict[str, bool]:
    def covers(result: Any) -> bool:
        lower, upper = result.confint()["corr"]
        return bool(lower <= RHO <= upper)

    (x, options), model = sample(case, rows, RHO, seed), igjax.Gaussian(0.1)
    plain, result = (igjax.fit(model, x, ranks=True, **own) for own in ({}, options))
    found = {
        "notice": "serial=True" in plain.message,
        "plain": covers(plain),
        "fit": covers(result),
    }
    if by_resampling:
        settings = {"replicates": REPLICATES, "seed": seed, "progress": False}
        unrelated, options = sample(case, rows, 0, seed)
        tests = {
            "gof": igjax.gof(result, **settings),
            "independence": igjax.independence_test(unrelated, **options, **settings),
            "exchangeability": igjax.exchangeability_test(x, **options, **settings),
        }
        found["bootstrap"] = covers(igjax.bootstrap(result, **settings))
        found |= {name: test.pvalue <= 0.05 for name, test in tests.items()}
    return found


def moving(name: str, truth: Any, start: Any, rows: int, samples: int) -> None:
    """Report the mean estimates of a model's own two parameters, and their coverage."""
    paths = (truth.simulate(jax.random.key(k), rows) for k in range(samples))
    fits = [igjax.fit(start, u, ranks=True) for u in paths]
    for key in truth.arg_constraints:
        value, mean = getattr(truth, key), np.mean([fit.params[key] for fit in fits])
        ends = np.array([fit.confint()[key] for fit in fits])
        covered = np.mean((ends[:, 0] <= value) & (value <= ends[:, 1]))
        print(f"{rows:5} rows, {name:22}{key} = {value}: mean {mean:.3f}, covered {covered:.1%}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=2000)
    parser.add_argument("--samples", type=int, default=600)
    parser.add_argument("--resampled", type=int, default=150, help="how many get the tests too")
    args = parser.parse_args()
    print("The share with a notice, the coverage of 95% intervals, and the size of 5% tests")
    for rows, resampled in ((args.rows, args.resampled), (50, 0)):
        for case in (0.0, 0.7, 0.9, "10-day sums", "clusters"):
            trials = [trial(case, rows, k, k < resampled) for k in range(args.samples)]
            rates = {name: np.mean([t[name] for t in trials if name in t]) for name in trials[0]}
            cells = "  ".join(f"{name} {rate:.1%}" for name, rate in rates.items())
            print(f"{rows:5} rows, {case!s:12}{cells}", flush=True)
    gumbel, wide = igjax.Gumbel(2.0), igjax.Gaussian(0.4 + 0.6 * np.eye(12))
    for name, truth, start in (
        ("ScoreDriven(Gumbel)", igjax.ScoreDriven(gumbel, 0.15, 0.95), igjax.ScoreDriven(gumbel)),
        ("DCC of a pair", igjax.DCC(igjax.Gaussian(0.5), 0.05, 0.9), igjax.DCC),
        ("DCC of 12, composite", igjax.DCC(wide, 0.03, 0.94), igjax.DCC),
    ):
        moving(name, truth, start, args.rows, args.resampled)


if __name__ == "__main__":
    main()
