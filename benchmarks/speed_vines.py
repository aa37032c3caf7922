"""Speed of vines, beside pyvinecopulib on two threads.

The data are 1,158 simulated rows of 15 columns, or those of a CSV file whose path is given.
"""

import functools
import sys
import timeit

import jax
import numpy as np
from timing import measure_unit, peer, report, timed, value_and_gradient
from vine_fits import PARAMETRIC, peer_fit

import igjax

ROWS = 20_000


def returns(rows: int, dim: int) -> np.ndarray:
    """Draw ranks like those of stock returns: two factors, and a shared volatility."""
    rng = np.random.default_rng(0)
    factors = np.column_stack([-rng.gamma(4, 0.5, rows), rng.normal(size=rows)])
    x = factors @ rng.uniform([[0.5], [-0.6]], [[1.5], [0.6]], (2, dim))
    x = x - x.mean(0) + rng.normal(size=(rows, dim))
    return igjax.pseudo_obs(x / np.sqrt(rng.chisquare(8, (rows, 1))))


def kernels(u: np.ndarray) -> None:
    learning = timed(lambda: igjax.learn_vine(u, [igjax.Kernel], progress=False).model, seconds=4)
    report("learn_vine with kernels alone", learning.median, "s", learning)
    if not (library := peer("pyvinecopulib")):
        return
    controls = library.FitControlsVinecop(family_set=[library.BicopFamily.tll], num_threads=2)
    learn = functools.partial(library.Vinecop.from_data, u, controls=controls)
    report(
        "  faster than pyvinecopulib",
        timed(learn, seconds=4).median / learning.median,
        "x",
        least=2,
    )
    vine = igjax.compat.vinecopulib.from_json((theirs := learn()).to_json())
    for rows in (len(u), ROWS):
        points = np.asfortranarray(np.resize(u, (rows, u.shape[1])))
        timing, other = (
            timed(vine.log_prob, points),
            timed(functools.partial(theirs.pdf, num_threads=2), points),
        )
        report(f"density of its kernels, {rows:,} rows", timing.median, "s", timing)
        report("  faster than pyvinecopulib", other.median / timing.median, "x", least=2)


def main() -> None:
    unit = measure_unit()
    u = returns(1158, 15)
    u = igjax.pseudo_obs(np.loadtxt(sys.argv[1], delimiter=",", skiprows=1)) if sys.argv[1:] else u
    kernels(u)
    learn = functools.partial(igjax.learn_vine, candidates=PARAMETRIC, progress=False)
    learning = timed(learn, u, seconds=1)
    report(f"learn_vine, {u.shape[0]:,} x {u.shape[1]}", learning.median, "s", learning)
    usual = timed(functools.partial(learn, candidates=None), u, seconds=1)
    report("  with IG and IGL too, as by default", usual.median, "s", usual)
    vine, key = learn(u).model, jax.random.key(0)
    if library := peer("pyvinecopulib"):
        found = []
        seconds = timeit.timeit(lambda: found.append(peer_fit(library, u)), number=1)
        report("  faster than pyvinecopulib", seconds / learning.median, "x", least=5)
        # Both libraries evaluate the vine that the peer learned.
        vine = igjax.compat.vinecopulib.from_json((theirs := found[0]).to_json())

    points = np.asfortranarray(vine.sample(key, ROWS))
    for work, own, other in (
        ("density", lambda: vine.log_prob(points), lambda: theirs.pdf(points, num_threads=2)),
        ("draws", lambda: vine.sample(key, ROWS), lambda: theirs.sample(ROWS, num_threads=2)),
    ):
        timing = timed(own, seconds=4)
        report(f"{work}, {ROWS:,} rows", timing.median, "s", timing)
        if library:
            report("  faster than pyvinecopulib", timed(other).median / timing.median, "x", least=2)
    many = timed(vine.log_prob, np.tile(points, (10, 1)), seconds=1)
    report(f"density, {10 * ROWS:,} rows", many.median, "s", many)

    value, gradient = value_and_gradient(vine.from_unconstrained, vine.to_unconstrained(), points)
    report(f"density under jit, {ROWS:,} rows", value.median, "s", value)
    report("  with the gradient", gradient.median / value.median, "x", gradient, most=5)
    report("    its first call", gradient.first / unit / 1e6, "M units", most=160)

    for work, data, options in (
        ("learn_vine, 11,580 x 15", returns(11_580, 15), {}),
        ("learn_vine, 1,158 x 100, three trees", returns(1158, 100), {"trees": 3}),
    ):
        timing = timed(functools.partial(learn, data, **options), seconds=0)
        report(work, timing.median, "s", timing)


if __name__ == "__main__":
    main()
