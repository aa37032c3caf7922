"""Speed of the Liouville log densities on 1e5 rows."""

import jax
import numpy as np
from timing import measure_unit, report, report_pair, value_and_gradient

from igjax import ClaytonLiouville, GammaLiouville

ROWS = 10**5
# The model, its parameters, the most units a row, the most that the gradient may multiply them, and
# the most millions of units for the first gradient.
CASES = [
    (lambda p: ClaytonLiouville(p[0], (2, 3)), [1.5], 8, 4, None),
    (lambda p: GammaLiouville(p[0], p[1:]), [1.4, 0.8, 2.7], 20, 5, 69),
]


def main() -> None:
    unit = measure_unit()
    for build, params, most, factor, first in CASES:
        p = np.array(params)
        u = build(p).sample(jax.random.key(0), (ROWS,))
        timings = value_and_gradient(build, p, u)
        report_pair(repr(build(p)), timings, ROWS * unit, most, factor)
        report("    its first call", timings[1].first / unit / 1e6, "M units", most=first)


if __name__ == "__main__":
    main()
