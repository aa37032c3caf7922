"""Checks that a copula works under JAX's transformations."""

import copy
import pickle
import sys
from typing import Any

import jax
import numpy as np
from jax import Array

from igjax.copulas import Copula
from igjax.testing._assertions import close, compilations, differences, require, same
from igjax.testing._case import (
    DRAWS,
    ROWS,
    Case,
    at_points,
    check,
    draws_of,
    interior,
    with_python_floats,
)


@check(in_float32=True)
def dtype_and_shape_are_kept(case: Case) -> None:
    copula = case.member()
    u, draws = interior(copula.dim), draws_of(copula)
    same((copula.batch_shape, copula.event_shape), ((), (copula.dim,)))
    for value in at_points(copula, u):
        same((value.shape, value.dtype), ((ROWS,), u.dtype))
    same((draws.shape, draws.dtype), ((DRAWS, copula.dim), u.dtype))


@check("log_prob", uses="typical")
def derivatives_with_the_constructor_traced(case: Case) -> None:
    u, params = interior(case.member().dim), np.array(case.typical)

    def total(params: Any) -> Array:
        return case.build(*params).log_prob(u).sum()

    # One program gives both orders, since compiling is most of this check.
    both = jax.jit(jax.jacfwd(lambda params: (jax.grad(total)(params),) * 2, has_aux=True))
    hessian, gradient = both(params)
    close(gradient, differences(lambda x: total(x.tolist()), params), 1e-6, 1e-8)
    close(hessian, differences(lambda x: both(x)[1], params), 1e-6, 1e-8)


@check("log_prob", uses="typical")
def second_derivatives_can_be_traced_through_a_compiled_vmap(case: Case) -> None:
    def total(params: Array) -> Array:
        copula = case.build(*params)
        return jax.jit(jax.vmap(copula.log_prob))(interior(copula.dim)).sum()

    hessian = jax.eval_shape(jax.hessian(total), np.array(case.typical))
    same(hessian.shape, (len(case.typical),) * 2)


@check("log_prob", uses="typical")
def parameters_broadcast_and_vmap(case: Case) -> None:
    params = np.resize([case.typical, *case.extremes], (ROWS, len(case.typical))).T
    copula = case.build(*params)
    u = interior(copula.dim)
    expected = np.diag([case.build(*row).log_prob(u) for row in params.T.tolist()])
    same(copula.batch_shape, (ROWS,))
    close(copula.log_prob(u), expected, 1e-11, 1e-11)
    close(jax.vmap(lambda c, x: c.log_prob(x))(_by_rows(copula), u), expected, 1e-11, 1e-11)
    same(jax.vmap(case.build)(*params).batch_shape, (ROWS,))
    draws = jax.eval_shape(lambda: copula.sample(jax.random.key(0), (3,)))
    same(draws.shape, (3, ROWS, copula.dim))


def _by_rows(copula: Copula) -> Copula:
    """Give every row its own copy of a shared parameter, as `vmap` needs."""
    return copula._map_leaves(
        lambda x, rank: np.broadcast_to(x, (ROWS, *np.shape(x)[np.ndim(x) - rank :]))
    )


@check()
def methods_compile_once(case: Case) -> None:
    first, *_, last = case.members() * 2
    u = interior(first.dim)
    at_points(first, u), draws_of(first)
    with compilations() as compiled:
        at_points(last, 1 - u), draws_of(last)
    require(not compiled, f"Other parameters or points compiled again: {compiled}")


@check()
def a_key_gives_the_same_draws_traced_or_not(case: Case) -> None:
    # Outside a trace, this many draws are padded to `DRAWS`, and so share that program.
    copula, key, count = case.member(), jax.random.key(0), DRAWS // 2 + 1
    traced = jax.jit(lambda key: copula.sample(key, count))(key)
    close(copula.sample(key, count), traced, 1e-8, 1e-10)


@check("log_prob")
def survives_jit_pickle_and_copy(case: Case) -> None:
    copula = case.member()
    u, copies = interior(copula.dim), [with_python_floats(jax.jit(lambda c: c)(copula))]
    copies += [copy.deepcopy(copula)]
    # Pickle finds a class by its name, which one that is defined inside a function lacks.
    kind = type(copula._core()[0])
    if getattr(sys.modules.get(kind.__module__), kind.__qualname__, None) is kind:
        copies += [pickle.loads(pickle.dumps(copula))]
    for other in copies:
        require(isinstance(other, Copula), f"A copy is a {type(other).__name__}.")
        same(repr(other), repr(copula))
        same(other.log_prob(u), copula.log_prob(u))
