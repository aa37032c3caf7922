"""The table behind the contract tests. A new family adds a row."""

import functools
import math
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from numpyro.distributions import constraints

import igjax
from igjax.copulas.nonparametric._grid import with_uniform_margins
from igjax.testing._case import Case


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


def mixture(theta, corr, weight):
    xp = np if isinstance(weight, float | np.ndarray) else jnp
    components = [igjax.Clayton(theta), igjax.Gaussian(corr)]
    return igjax.Mixture(components, xp.stack([weight, 1 - weight], -1))


def vine(theta, first, second):
    turned = igjax.Reflected(igjax.Gumbel(theta), axes=[0])
    pairs = {(1, 0): turned, (1, 2): igjax.Gaussian(first), (0, 2, 1): igjax.Gaussian(second)}
    return igjax.Vine(pairs)


def factor(theta, first, second):
    turned = igjax.Reflected(igjax.Gumbel(theta), axes=[0])
    return igjax.Factor([igjax.Gaussian(first), turned, igjax.Gaussian(second)])


def archimedean(kind, dim, typical, extremes, invalid, independent):
    name, build = f"{kind.__name__} {dim}", functools.partial(kind, dim=dim)
    return Case(name, build, (typical,), [(x,) for x in extremes], (invalid,), (independent,))


class Plackett(igjax.BivariateCopula):
    """Plackett (1965), with the root rationalised so that θ = 1 is no special case."""

    ranges: ClassVar = {"theta": constraints.positive}
    exchangeable = True

    def cdf_formula(self, u, v):
        s = 1 + (self.theta - 1) * (u + v)
        root = jnp.sqrt(s**2 - 4 * u * v * self.theta * (self.theta - 1))
        return 2 * u * v * self.theta / (s + root)


class Lopsided(igjax.BivariateCopula):
    """uv + θ u² (1 - u) v (1 - v), which is not exchangeable."""

    ranges: ClassVar = {"theta": constraints.interval(-1.0, 1.0)}

    def cdf_formula(self, u, v):
        return u * v + self.theta * u**2 * (1 - u) * v * (1 - v)


class Chain(igjax.Copula):
    """A Markov chain of FGM pairs: the simplest vine, which has no cdf formula."""

    dim = 3
    ranges: ClassVar = dict.fromkeys(("first", "second"), constraints.interval(-1.0, 1.0))

    def conditional_formula(self, *u):
        theta, (before, last) = (self.first, self.second)[len(u) - 2], u[-2:]
        return last * (1 + theta * (1 - 2 * before) * (1 - last))


def kernel(strength):
    """A grid of six knots that is independence at 0, and has empty knots at 1."""
    xp, pattern = (
        np if isinstance(strength, float | np.ndarray) else jnp,
        np.eye(6)[[1, 0, 3, 4, 5, 2]],
    )
    grid = with_uniform_margins(pattern + np.eye(6) + np.eye(6, k=-1) + np.eye(6, k=1))
    share = xp.expand_dims(strength, (-1, -2))
    return igjax.Kernel(1 - share + share * xp.reshape(grid, (1,) * xp.ndim(strength) + (6, 6)))


def empirical_beta():
    x = np.random.default_rng(0).normal(size=(3, 12))
    return igjax.EmpiricalBeta(np.column_stack([x[0], x[0] ** 2 + x[1], (x[0] + x[2]).round()]))


FAMILIES = [
    Case(
        "IG",
        igjax.IG,
        (5.0, 2.5),
        [(0.0, 0.5), (0.0, 1.0), (1e-6, 1.5), (40.0, 0.02), (1e6, 0.3), (1e5, 500.0)],
        invalid=(-1.0, 2.5),
        independent=(0.0, 0.7),
    ),
    Case("IGL", igjax.IGL, (1.5,), [(0.02,), (500.0,)], invalid=(0.0,)),
    Case("turned IG", turned_ig, (8.0, 0.7), [(1e4, 50.0)], (1.0, -2.0), (0.0, 2.0)),
    Case(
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
    Case(
        "BB1 3",
        lambda theta, delta: igjax.Archimedean(BB1(theta, delta), 3),
        (0.7, 1.4),
        [(0.01, 1.0), (30.0, 20.0)],
        invalid=(1.0, 0.5),
    ),
    Case("ParetoSimplex 2", igjax.ParetoSimplex, (0.3,), [(0.02,), (50.0,)], invalid=(0.0,)),
    Case(
        "ClaytonLiouville 3",
        lambda theta: igjax.ClaytonLiouville(theta, (2, 1, 3)),
        (0.7,),
        [(-0.2,), (-0.1,), (0.0,), (100.0,)],
        invalid=(-0.3,),
        independent=(0.0,),
    ),
    Case(
        "GammaLiouville 2",
        real_liouville,
        (1.4,),
        [(0.1,), (60.0,)],
        invalid=(-1.0,),
        independent=(3.5,),
    ),
    Case(
        "Nested",
        nested_gumbel,
        (1.3, 1.9),
        [(1.0, 1.0), (1.0, 50.0), (1.000001, 1.1), (200.0, 200.0)],
        invalid=(0.5, 2.0),
        independent=(1.0, 1.0),
    ),
    Case("Compound", compound, (0.6, 0.8), [(1e-4, 100.0), (0.9999, 0.02)], invalid=(1.0, 1.0)),
    Case("Gaussian", igjax.Gaussian, (0.6,), [(-0.9999,), (0.0,), (0.9999,)], (1.0,), (0.0,)),
    Case(
        "StudentT",
        igjax.StudentT,
        (-0.4, 3.5),
        [(0.0, 0.3), (0.9999, 2.0), (0.5, 1e6)],
        invalid=(0.5, -1.0),
    ),
    Case("Plackett", Plackett, (4.0,), [(0.01,), (1.0,), (500.0,)], (-1.0,), (1.0,)),
    Case("Lopsided", Lopsided, (0.7,), [(-1.0,), (1.0,)], (1.5,), (0.0,)),
    Case("Chain", Chain, (0.9, -0.4), [(-1.0, 1.0)], (0.5, 2.0), (0.0, 0.0)),
    Case(
        "named BB1",
        igjax.BB1,
        (0.7, 1.4),
        [(0.0, 1.0), (0.0, 9.0), (198.0, 1.0), (18.0, 10.0)],
        (1.0, 0.5),
        (0.0, 1.0),
    ),
    Case(
        "BB6",
        igjax.BB6,
        (1.4, 1.3),
        [(1.0, 1.0), (1.0, 100.0), (200.0, 1.0), (15.0, 13.0)],
        (0.5, 2.0),
        (1.0, 1.0),
    ),
    Case(
        "BB7",
        igjax.BB7,
        (1.5, 0.8),
        [(1.0, 0.0), (200.0, 0.0), (1.0, 200.0), (200.0, 50.0)],
        (2.0, -1.0),
        (1.0, 0.0),
    ),
    Case(
        "BB8",
        igjax.BB8,
        (3.0, 0.7),
        # The last has a tau of 0.99, at which test_pairs.py examines the draws.
        [(1.0, 1.0), (6.0, 1e-4), (200.0, 1.0), (1e3, 0.4), (800.0, 0.4)],
        (2.0, 0.0),
        (1.0, 0.5),
    ),
    Case("Galambos", igjax.Galambos, (1.2,), [(0.0,), (0.01,), (100.0,)], (-1.0,), (0.0,)),
    Case("HuslerReiss", igjax.HuslerReiss, (1.5,), [(0.0,), (0.05,), (113.0,)], (-1.0,), (0.0,)),
    Case(
        "Tawn",
        igjax.Tawn,
        (2.5, 0.4, 0.9),
        [(1.0, 1.0, 1.0), (3.0, 0.0, 0.5), (70.0, 0.3, 0.8), (100.0, 1.0, 1.0)],
        (2.0, 1.5, 0.5),
        (2.0, 0.5, 0.0),
    ),
    Case("constant odds", igjax.Plackett, (4.0,), [(1e-4,), (1.0,), (6e4,)], (0.0,), (1.0,)),
    Case("FGM", igjax.FGM, (0.4,), [(-1.0,), (1.0,)], (1.5,), (0.0,)),
    Case(
        "Mixture",
        mixture,
        (1.5, 0.6, 0.3),
        [(0.0, 0.0, 0.0), (-0.5, 0.99, 1.0), (200.0, -0.999, 0.5)],
        (-2.0, 0.5, 0.5),
        (0.0, 0.0, 0.4),
    ),
    Case(
        "Vine",
        vine,
        (1.6, 0.5, -0.3),
        [(1.0, 0.0, 0.0), (200.0, -0.999, 0.99)],
        (0.5, 0.5, 0.5),
        (1.0, 0.0, 0.0),
    ),
    Case(
        "Factor",
        factor,
        (1.6, 0.7, -0.5),
        [(1.0, 0.0, 0.0), (15.0, -0.99, 0.95)],
        (0.5, 0.5, 0.5),
        (1.0, 0.0, 0.0),
    ),
    Case("Kernel", kernel, (0.8,), [(0.0,), (1.0,)], (1.5,), (0.0,)),
    Case("EmpiricalBeta", empirical_beta, ()),
    Case("Independence", lambda: igjax.Independence(3), (), [], independent=()),
]
