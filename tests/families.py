"""The table behind the contract tests. A new family adds a row."""

from collections.abc import Callable
from typing import NamedTuple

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
    Family("Independence", lambda: igjax.Independence(3), (), [], independent=()),
]
