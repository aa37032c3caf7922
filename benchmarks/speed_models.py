"""Speed of `compare` and `gof`, in a process that has compiled nothing else."""

import numpy as np
from timing import measure_unit, report, timed

import igjax


def main() -> None:
    measure_unit()
    # Dependent rows that take no compiling to draw.
    rng = np.random.default_rng(0)
    data = rng.exponential(size=(3000, 2)) + rng.exponential(size=(3000, 1))
    comparing = timed(lambda: igjax.compare(data, progress=False).rows)
    report("compare, 3,000 rows, first call", comparing.first, "s", comparing, most=60)
    report("  second call", comparing.median, "s", most=3)

    u = igjax.IG(5.0, 2.5).inverse_rosenblatt(rng.random((500, 2)))
    result = igjax.fit(igjax.IG, u, ranks=True, progress=False)
    testing = timed(lambda: igjax.gof(result, replicates=1000, progress=False).pvalue, seconds=0)
    report("gof, IG, 500 rows, 1,000 replicates, first call", testing.first, "s", testing, most=30)
    report("  second call", testing.median, "s")


if __name__ == "__main__":
    main()
