"""Checks of what a copula does at the edges of the cube, and with bad input."""

import itertools

import jax
import numpy as np

from igjax._jax import common_dtype
from igjax.copulas.derived import EVERYTHING
from igjax.testing._assertions import refuses, require, same
from igjax.testing._case import ROWS, Case, at_points, check, draws_of, interior, with_python_floats


@check(in_float32=True)
def faces_and_corners_are_never_nan(case: Case) -> None:
    for copula in case.members():
        grid = np.array(list(itertools.product((0, 0.3, 1), repeat=copula.dim)), common_dtype(()))
        methods = ["rosenblatt", "inverse_rosenblatt", *copula.offers & {"log_prob"}]
        for start in range(0, len(grid), ROWS):
            u = np.resize(grid[start:], (ROWS, copula.dim))
            for name in methods:
                require(~np.isnan(getattr(copula, name)(u)), f"{copula!r}.{name} is NaN on a face.")
            if "cdf" in copula.offers:
                known = (u == 0).any(1) | ((u < 1).sum(1) <= 1)
                same(np.asarray(copula.cdf(u))[known], u.min(1)[known])


@check(in_float32=True)
def a_bad_row_spoils_only_itself(case: Case) -> None:
    copula = case.member()
    clean = interior(copula.dim)
    u = clean.copy()
    u[0, 0], u[1, -1], u[2, 0], u[3, -1], u[4, 0] = -0.1, 1.5, np.inf, np.nan, np.nan
    same(np.flatnonzero(np.isnan(copula.inverse_rosenblatt(u)).any(1)), np.arange(5))
    if "log_prob" in copula.offers:
        found, expected = (np.asarray(copula.log_prob(x)) for x in (u, clean))
        same(found, [-np.inf, -np.inf, -np.inf, np.nan, np.nan, *expected[5:]])
    if "cdf" in copula.offers:
        same(copula.cdf(u), copula.cdf(np.clip(u, 0, 1)))
        same(np.flatnonzero(np.isnan(copula.cdf(u))), [3, 4])


@check(uses="invalid")
def a_parameter_out_of_range_is_refused(case: Case) -> None:
    invalid = case.invalid or ()
    refuses(ValueError, r"[\w\]] = .* out of range.* [\[(].*, .*[\])]", case.build, *invalid)
    traced = with_python_floats(jax.jit(case.build)(*invalid))
    for value in map(np.asarray, [*at_points(traced, interior(traced.dim)), draws_of(traced)]):
        require(np.isnan(value), "A traced parameter that is out of range must give NaN.")


@check()
def bad_shapes_and_columns_are_refused(case: Case) -> None:
    copula = case.member()
    dim = copula.dim
    refuses(ValueError, "transposed", copula.log_prob, interior(dim).T)
    refuses(ValueError, r"expected points of shape .* received \(\)", copula.cdf, 0.5)
    for columns in ([0, 0], [0, dim], [-1, 0], [0.0, 1], ["u", "v"]):
        refuses(ValueError, f"from 0 to {dim - 1}", copula.marginal, columns)
    refuses(ValueError, "at least two", copula.marginal, [0])
    refuses(ValueError, f"from 0 to {dim - 1}", copula.condition, {dim: 0.5})
    for given in ({}, dict.fromkeys(range(dim), 0.5)):
        refuses(ValueError, "between 1 and", copula.condition, given)
    refuses(ValueError, r"column 0 = 1.5 is out of range.*\[0, 1\]", copula.condition, {0: 1.5})
    refuses(NotImplementedError, r"no quantile function.*condition", copula.icdf, 0.5)
    refuses(ValueError, "JAX key first", copula.sample, 1000)
    refuses(ValueError, "sample_shape", copula.sample, jax.random.key(0), (1e3,))


@check()
def what_is_not_offered_is_refused(case: Case) -> None:
    copula = case.member()
    require(copula.offers <= EVERYTHING, f"offers has unknown names: {copula.offers - EVERYTHING}")
    # The message must go on to say what to use instead.
    for name in (EVERYTHING - {"condition", "exact_cdf", "marginal"}) - copula.offers:
        points = [interior(copula.dim)] * (name in ("cdf", "log_prob"))
        refuses(NotImplementedError, r"\. [A-Z]", getattr(copula, name), *points)


@check("log_prob")
def an_empty_batch_gives_an_empty_result(case: Case) -> None:
    copula = case.member()
    same(copula.log_prob(np.zeros((0, copula.dim))).shape, (0,))
