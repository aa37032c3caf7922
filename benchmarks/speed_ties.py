"""The cost of `ties="interval"` over that of average ranks, and of draws given a discrete value."""

import functools

import jax
import numpy as np
import numpyro.distributions as dist
from timing import measure_unit, report, timed

import igjax


def main() -> None:
    measure_unit()
    u = np.asarray(igjax.Gaussian(0.7).sample(jax.random.key(0), (3000,)))
    tables = {
        "60% zeros": np.maximum(u - 0.6, 0),
        "three decimals": np.round(u, 3),
        "four scores": np.digitize(u, [0.2, 0.5, 0.9]),
    }
    for family in (igjax.Clayton, igjax.Gumbel, igjax.Frank, igjax.Joe, igjax.AMH, igjax.IG):
        for name, x in tables.items():
            fit = functools.partial(igjax.fit, family, x, ranks=True, progress=False)
            plain, tied = (
                timed(lambda rule=rule, fit=fit: fit(ties=rule).loglik, seconds=1)
                for rule in ("average", "interval")
            )
            work = f"{family.__name__}, 3,000 rows, {name}"
            report(work, tied.median / plain.median, "x", tied, most=10)
            if x is tables["60% zeros"]:
                report("  first call, with compiling", tied.first / plain.first, "x", most=10)

    margins = [dist.Poisson(3.0), dist.Normal(), dist.Normal()]
    law = igjax.Joint(igjax.StudentT(0.5 * np.eye(3) + 0.5, 4.0), margins).condition({0: 2})
    drawing = timed(law.sample, jax.random.key(0), (1000,))
    report("1,000 draws of StudentT given a count", 1e3 * drawing.median, "ms", drawing)


if __name__ == "__main__":
    main()
