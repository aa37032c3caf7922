"""Speed of fitting ScoreDriven and DCC, beside pyscarcopula and multiarch on the same uniforms.

Ours include standard errors, and the peers' do not. Without files, the rows are simulated.
"""

import argparse
from typing import Any

import jax
import numpy as np
import pandas as pd
from timing import Timing, measure_unit, peer, report, timed

import igjax

KEY = jax.random.key(0)


def ranks_of(path: str | None, truth: Any, rows: int) -> np.ndarray:
    return igjax.pseudo_obs(pd.read_csv(path, index_col=0) if path else truth.simulate(KEY, rows))


def ours(work: str, model: Any, u: np.ndarray, ranks: bool = True) -> tuple[Any, Timing]:
    last = {}
    timing = timed(lambda: last.update(result=igjax.fit(model, u, ranks=ranks)))
    report(f"{work}, {len(u):,} × {u.shape[1]}", timing.median, "s", timing)
    return last["result"], timing


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--pair", help="a CSV file of a date and two columns of returns")
    parser.add_argument("--wide", help="the same with up to 100 columns")
    args = parser.parse_args()
    measure_unit()

    copula = igjax.Reflected(igjax.Gumbel(2.0))
    model, truth = igjax.ScoreDriven(copula), igjax.ScoreDriven(copula, 0.14, 0.955)
    result, timing = ours(
        "ScoreDriven(Gumbel) on ranks", model, u := ranks_of(args.pair, truth, 1460)
    )
    if library := peer("pyscarcopula"):

        def theirs() -> float:
            return library.GumbelCopula(rotate=180).fit(u, method="gas").log_likelihood

        report("  faster than pyscarcopula", timed(theirs).median / timing.median, "x", least=2)
        print(
            f"  log-likelihood {result.loglik:.4f}, and theirs {theirs():.4f} with a softplus link"
        )
    ours("ScoreDriven(Gumbel) on ranks", model, ranks_of(None, truth, 14_600))

    model = igjax.DCC(igjax.StudentT(np.eye(5), 6.0), 0.04, 0.9)
    truth = igjax.DCC(igjax.StudentT(0.5 + 0.5 * np.eye(5), 8.0), 0.02, 0.95)
    result, timing = ours("DCC(StudentT)", model, u := ranks_of(None, truth, 5000), False)
    if library := peer("multiarch"):
        # Its public fit begins with the GARCH margins, and this is the stage after them.
        stage = library.DCC(u, copula="t")._fit_corr
        report("  faster than multiarch", timed(stage, u).median / timing.median, "x", least=2)
        estimate = np.array([result.params[name] for name in ("a", "b", "df")])
        print(f"  a, b and df {estimate.round(4)}, and theirs {stage(u)[0].round(4)}")
    ours("DCC(StudentT)", model, ranks_of(None, truth, 50_000), False)

    truth = igjax.DCC(igjax.StudentT(0.4 + 0.6 * np.eye(100), 6.0), 0.02, 0.9)
    u = ranks_of(args.wide, truth, 1581)
    ours("composite DCC(StudentT) on ranks", igjax.DCC(igjax.StudentT(np.eye(u.shape[1]), 8.0)), u)


if __name__ == "__main__":
    main()
