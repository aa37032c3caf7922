"""Speed of the Liouville log densities on 1e5 rows."""

import jax
import numpy as np
from timing import measure_unit, value_and_gradient, verdict

from igjax import ClaytonLiouville, GammaLiouville

ROWS = 10**5
# The model, its parameters, the most units a row, and the most that the gradient may multiply them.
CASES = [
    (lambda p: ClaytonLiouville(p[0], (2, 3)), [1.5], 8, 4),
    (lambda p: GammaLiouville(p[0], p[1:]), [1.4, 0.8, 2.7], 80, 5),
]


def main() -> None:
    unit = measure_unit()
    print(f"{'log_prob':48}{'units/row':>10}{'at most':>9}", end="")
    print(f"{'gradient':>10}{'at most':>9}{'first call':>12}")
    for build, params, target, factor in CASES:
        p = np.array(params)
        u = build(p).sample(jax.random.key(0), (ROWS,))
        (first, value), (_, gradient) = value_and_gradient(build, p, u)
        units, ratio = value / ROWS / unit, gradient / value
        print(
            f"{build(p)!r:48}{units:10.1f}{target:9}{ratio:9.1f}x{factor:8}x{first:10.1f} s", end=""
        )
        print(verdict(units <= target and ratio <= factor), flush=True)


if __name__ == "__main__":
    main()
