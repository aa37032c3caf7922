"""Speed of `QuantileRegressor`, on 3,000 rows with four predictors that all matter."""

import numpy as np
from timing import measure_unit, report, timed

from igjax.regression import QuantileRegressor


def main() -> None:
    measure_unit()
    rng = np.random.default_rng(0)
    x, new = (rng.normal(size=(n, 4)) + rng.normal(size=(n, 1)) for n in (3000, 100_000))
    y = np.exp(x @ [0.25, 0.15, 0.1, 0.05]) * rng.gamma(2, size=len(x))
    model = QuantileRegressor()
    for work, call, most in (
        ("fit, 3,000 x 4", lambda: model.fit(x, y), 3),
        ("predict, 1e5 rows at three levels", lambda: model.predict(new), 1),
        ('fit with loss="pinball"', lambda: QuantileRegressor(loss="pinball").fit(x, y), None),
    ):
        timing = timed(call)
        report(work, timing.median, "s", timing, most=most)


if __name__ == "__main__":
    main()
