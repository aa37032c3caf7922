"""Speed of the Archimedean log densities, beside pyvinecopulib, rscopulas and copulax."""

import functools
import importlib
from typing import Any

import jax
import numpy as np
from timing import timed, value_and_gradient, verdict

import igjax

THETAS = {"Clayton": 2.0, "Gumbel": 2.0, "Frank": 5.0, "Joe": 2.0, "AMH": 0.6}
ROWS = 10**5


@functools.cache
def peer(name: str) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError:
        print(f"{name} is not installed, so it is left out.")
        return None


def compiled_peers(name: str, u: np.ndarray) -> list[float]:
    """Seconds taken by those of pyvinecopulib and rscopulas that have this copula."""
    theta, dim, times = THETAS[name], u.shape[1], []
    vine, rust = peer("pyvinecopulib"), peer("rscopulas")
    if vine and dim == 2 and name != "AMH":
        family = getattr(vine.BicopFamily, name.lower())
        copula = vine.Bicop(family=family, parameters=np.array([[theta]]))
        times.append(timed(copula.pdf, np.asfortranarray(u), seconds=1)[1])
    if kind := getattr(rust, f"{name}Copula", None):
        times.append(timed(kind.from_params(dim, theta).log_pdf, u, seconds=1)[1])
    return times


def copulax(name: str, u: jax.Array) -> list[float]:
    # Beyond Clayton it nests one derivative a column, whose size doubles with each.
    if not peer("copulax.copulas") or (u.shape[1] > 2 and name != "Clayton"):
        return []
    copula = getattr(peer("copulax.copulas"), f"{name.lower()}_copula")
    params = copula.example_params(dim=u.shape[1])
    params["copula"]["theta"] = jax.numpy.asarray(THETAS[name])
    return [timed(jax.jit(copula.copula_logpdf), u, params, seconds=1)[1]]


def main() -> None:
    print(f"{'log_prob':14}{'ns/cell':>9}{'vs peers (2x)':>15}{'vs copulax':>12}", end="")
    print(f"{'gradient (4x)':>15}{'first call':>12}")
    for dim in (2, 10, 100, 1000):
        rows = min(ROWS, 10**7 // dim)
        for name, theta in THETAS.items():
            build = functools.partial(getattr(igjax, name), dim=dim)
            u = build(theta).sample(jax.random.key(0), (rows,))
            (first, value), (_, gradient) = value_and_gradient(build, theta, u)
            others = (
                (compiled_peers(name, np.asarray(u)), copulax(name, u)) if dim <= 10 else ([], [])
            )
            ratios = [min(times) / value if times else np.inf for times in others]
            shown = ["" if ratio == np.inf else f"{ratio:.1f}x" for ratio in ratios]
            met = ratios[0] >= 2 and ratios[1] >= 1 and gradient <= 4 * value
            print(f"{name:8}{dim:6}{value / u.size * 1e9:9.1f}{shown[0]:>15}{shown[1]:>12}", end="")
            print(f"{gradient / value:14.1f}x{first:10.1f} s{verdict(met)}", flush=True)


if __name__ == "__main__":
    main()
