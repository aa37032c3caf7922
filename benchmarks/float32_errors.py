"""The error of float32 against float64, for every family. Arguments choose among them.

Both see the same points and parameters, already rounded to float32. The points are draws from the
copula that lie at least 1e-4 from an edge. An error in the log density or its gradient is absolute
below 1 and relative above; one in a probability is absolute.
"""

import sys
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import igjax
from igjax import Compound, Nested, frailties, generators

jax.config.update("jax_enable_x64", True)


def nested(theta: Any) -> Nested:
    return Nested(generators.Gumbel(1.2), [0, Nested(generators.Gumbel(theta), [1, 2])])


def compound(shape: Any) -> Compound:
    return Compound(frailties.Geometric(0.5), [0, Compound(frailties.Gamma(shape), [1, 2])])


def logistic(theta: Any) -> igjax.ExtremeValue:
    return igjax.ExtremeValue(lambda t: (t**theta + (1 - t) ** theta) ** (1 / theta))


def mixture(theta: Any) -> igjax.Mixture:
    return igjax.Mixture([igjax.Gumbel(theta), igjax.Clayton(theta)], [0.75, 0.25])


def vine(theta: Any) -> igjax.Vine:
    pairs = igjax.Gumbel(theta), igjax.Clayton(theta), igjax.Frank(2.0)
    return igjax.Vine(dict(zip([(0, 1), (1, 2), (0, 2, 1)], pairs, strict=True)))


def family(name: str, *rest: Any) -> Callable[[Any], igjax.Copula]:
    return lambda value: getattr(igjax, name)(value, *rest)


ALPHA, RADIAL = (
    np.array([0.8, 2.7], np.float32),
    ("Gamma", "InverseGamma", "Pareto", "InversePareto"),
)
# A moderate parameter, and one for a tau of about 0.95 or the most that the family has.
CASES = {
    "IG": (lambda t: igjax.IG(t, 1 + t / 100), 30, 1e4),
    "IGL": (igjax.IGL, 2, 100),
    "Clayton": (family("Clayton", 3), 2, 40),
    "Gumbel": (family("Gumbel", 3), 2, 20),
    "Frank": (family("Frank", 3), 5, 80),
    "Joe": (family("Joe", 3), 2, 40),
    "AMH": (family("AMH", 3), 0.5, 0.999),
    **{f"{law}Simplex": (family(f"{law}Simplex"), 0.5, 0.03) for law in RADIAL},
    **{f"{law}Liouville": (family(f"{law}Liouville", ALPHA), 1, 0.05) for law in RADIAL},
    "ClaytonLiouville": (family("ClaytonLiouville", ALPHA), 1.5, 30),
    "Nested": (nested, 2, 20),
    "Compound": (compound, 0.5, 0.025),
    "Gaussian": (igjax.Gaussian, 0.7, 0.997),
    "StudentT": (family("StudentT", 4.0), 0.7, 0.997),
    "BB1": (family("BB1", 1.5), 0.7, 25),
    "BB6": (family("BB6", 1.5), 1.5, 25),
    "BB7": (family("BB7", 1.5), 2, 40),
    "BB8": (family("BB8", 0.75), 4, 100),
    "Galambos": (igjax.Galambos, 1.3, 20),
    "HuslerReiss": (igjax.HuslerReiss, 1.8, 22),
    "Tawn": (family("Tawn", 0.875, 1.0), 2, 20),
    "ExtremeValue": (logistic, 2, 20),
    "Plackett": (igjax.Plackett, 10, 2300),
    "FGM": (igjax.FGM, 0.5, 1),
    "Mixture": (mixture, 2, 20),
    "Vine": (vine, 2, 20),
}


def errors(build: Callable[[Any], igjax.Copula], values: list[float]) -> list[list[float]]:
    @jax.jit
    def quantities(value: Any, u: Any) -> tuple[Any, ...]:
        log_prob, slope = jax.jvp(lambda v: build(v).log_prob(u), (value,), (value,))
        return log_prob, slope, build(value).cdf(u)

    found = []
    for value in np.float32(values):
        draws = np.asarray(build(float(value)).sample(jax.random.key(0), (600,)), np.float32)
        u = draws[(abs(draws - 0.5) < 0.5 - 1e-4).all(1)][:500]
        exact = quantities(np.float64(value), u.astype(float))
        with jax.enable_x64(False):
            rough = quantities(value, u)
        pairs = zip(map(np.asarray, rough), map(np.asarray, exact), strict=True)
        found.append([np.max(abs(a - b) / np.maximum(abs(b), 1)) for a, b in pairs])
    return found


if __name__ == "__main__":
    print("| family | `log_prob` | its slope in the log parameter | `cdf` |\n|---|---|---|---|")
    for name in sys.argv[1:] or CASES:
        build, *values = CASES[name]
        cells = (f"{a:.0e} / {b:.0e}" for a, b in zip(*errors(build, values), strict=True))
        print(f"| {name} | {' | '.join(cells)} |".replace("e-0", "e-"), flush=True)
