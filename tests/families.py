"""The table behind the contract tests. A new family adds a row."""

import functools
import math
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from numpyro.distributions import constraints

import igjax


class Family(NamedTuple):
    name: str
    build: Callable
    typical: tuple
    extremes: list
    """Parameters from the weakest to the strongest dependence."""
    invalid: tuple | None = None
    independent: tuple | None = None


class RationalPsi(igjax.generators.DJGenerator):
    """κ(x) = (1 + x)⁻², given by its ψ."""

    def psi(self, x):
        return 1 / (1 + x)


def turned_ig(theta, alpha):
    return igjax.Permuted(igjax.Reflected(igjax.IG(theta, alpha), axes=[1]), (1, 0))


class BB1(igjax.generators.ArchimedeanGenerator):
    """An outer power of Clayton's generator."""

    theta: float
    delta: float
    ranges: ClassVar = {"theta": constraints.positive, "delta": constraints.greater_than_eq(1.0)}

    def psi(self, x):
        return (1 + x ** (1 / self.delta)) ** (-1 / self.theta)


def real_liouville(theta):
    alpha = jnp.broadcast_to(jnp.array([0.75, 2.75]), (*jnp.shape(theta), 2))
    return igjax.GammaLiouville(theta, alpha)


def nested_gumbel(parent, child):
    gumbel = igjax.generators.Gumbel
    return igjax.Nested(gumbel(parent), [igjax.Nested(gumbel(child), [2, 0]), 1])


def compound(p, shape):
    inner = igjax.Compound(igjax.frailties.Gamma(shape), [1, 2])
    return igjax.Compound(igjax.frailties.Logarithmic(p), [0, inner])


def archimedean(kind, dim, typical, extremes, invalid, independent):
    name, build = f"{kind.__name__} {dim}", functools.partial(kind, dim=dim)
    return Family(name, build, (typical,), [(x,) for x in extremes], (invalid,), (independent,))


# Their contract tests run in `make test-slow`.
SLOW = {
    "turned IG",
    "BB1 3",
    "ParetoSimplex 2",
    "ClaytonLiouville 3",
    "GammaLiouville 2",
    "Compound",
    "StudentT",
    "own generator",
}
FAMILIES = [
    Family(
        "IG",
        igjax.IG,
        (5.0, 2.5),
        [(0.0, 0.5), (0.0, 1.0), (1e-6, 1.5), (40.0, 0.02), (1e6, 0.3), (1e5, 500.0)],
        invalid=(-1.0, 2.5),
        independent=(0.0, 0.7),
    ),
    Family("IGL", igjax.IGL, (1.5,), [(0.02,), (500.0,)], invalid=(0.0,)),
    Family("turned IG", turned_ig, (8.0, 0.7), [(1e4, 50.0)], (1.0, -2.0), (0.0, 2.0)),
    Family(
        "own generator",
        lambda theta: igjax.InterpolatedDJ(RationalPsi(), theta),
        (4.0,),
        [(1e-3,), (1e4,)],
        invalid=(-0.5,),
        independent=(0.0,),
    ),
    archimedean(igjax.Clayton, 2, 1.5, [-1.0, -0.5, 0.0, 1e-17, 1e4], -1.1, 0.0),
    archimedean(igjax.Clayton, 3, 0.8, [-0.5, -0.2, 0.0, 1e4], -0.6, 0.0),
    archimedean(igjax.Gumbel, 2, 1.7, [1.0, 1.000001, 3000.0], 0.9, 1.0),
    archimedean(igjax.Frank, 2, -3.0, [-700.0, 0.0, 1e-5, 38.0, 98.0, 2000.0], math.inf, 0.0),
    archimedean(igjax.Frank, 3, 4.0, [0.0, 38.0, 98.0, 2000.0], -0.1, 0.0),
    archimedean(igjax.Joe, 3, 1.8, [1.0, 1.000001, 1.1, 2000.0], 0.5, 1.0),
    archimedean(igjax.AMH, 2, 0.6, [-1.0, 0.0, 0.99999], 1.0, 0.0),
    Family(
        "BB1 3",
        lambda theta, delta: igjax.Archimedean(BB1(theta, delta), 3),
        (0.7, 1.4),
        [(0.01, 1.0), (30.0, 20.0)],
        invalid=(1.0, 0.5),
    ),
    Family("ParetoSimplex 2", igjax.ParetoSimplex, (0.3,), [(0.02,), (50.0,)], invalid=(0.0,)),
    Family(
        "ClaytonLiouville 3",
        lambda theta: igjax.ClaytonLiouville(theta, (2, 1, 3)),
        (0.7,),
        [(-0.2,), (-0.1,), (0.0,), (100.0,)],
        invalid=(-0.3,),
        independent=(0.0,),
    ),
    Family(
        "GammaLiouville 2",
        real_liouville,
        (1.4,),
        [(0.1,), (60.0,)],
        invalid=(-1.0,),
        independent=(3.5,),
    ),
    Family(
        "Nested",
        nested_gumbel,
        (1.3, 1.9),
        [(1.0, 1.0), (1.0, 50.0), (1.000001, 1.1), (200.0, 200.0)],
        invalid=(0.5, 2.0),
        independent=(1.0, 1.0),
    ),
    Family("Compound", compound, (0.6, 0.8), [(1e-4, 100.0), (0.9999, 0.02)], invalid=(1.0, 1.0)),
    Family("Gaussian", igjax.Gaussian, (0.6,), [(-0.9999,), (0.0,), (0.9999,)], (1.0,), (0.0,)),
    Family(
        "StudentT",
        igjax.StudentT,
        (-0.4, 3.5),
        [(0.0, 0.3), (0.9999, 2.0), (0.5, 1e6)],
        invalid=(0.5, -1.0),
    ),
    Family("Independence", lambda: igjax.Independence(3), (), [], independent=()),
]
