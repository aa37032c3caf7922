"""The relative error of a vine's probabilities, on vines whose law is known in another way."""

import time

import jax
import numpy as np
from vines import by_factor, clayton_cdf, clayton_vine, one_factor, random_edges

import igjax

jax.config.update("jax_enable_x64", True)

CASES = 12
LEAST = 1e-10


def point(rng: np.random.Generator, dim: int) -> np.ndarray:
    """Make two columns rare, and leave about two in five of the others unconstrained."""
    u = rng.uniform(0.3, 1.5, dim).clip(0, 1)
    u[rng.choice(dim, 2, replace=False)] = 10 ** rng.uniform(-7, -2, 2)
    return u


def gaussian(rng: np.random.Generator, dim: int) -> tuple[igjax.Vine, np.ndarray, float]:
    loadings, u = rng.uniform(0.3, 0.95, dim) * rng.choice([1, 1, 1, -1], dim), point(rng, dim)
    return one_factor(random_edges(rng, dim), loadings), u, by_factor(loadings, 0 * u, u)


def clayton(rng: np.random.Generator, dim: int) -> tuple[igjax.Vine, np.ndarray, float]:
    make = igjax.Vine.c_vine if rng.random() < 0.5 else igjax.Vine.d_vine
    theta, u = 10 ** rng.uniform(-1, 0.5), point(rng, dim)
    return clayton_vine(make, dim, theta), u, clayton_cdf(u, theta)


def main() -> None:
    print("| pairs | columns | median error | largest | median time |")
    for case in (gaussian, clayton):
        for dim in (3, 5, 10, 15):
            rng, found = np.random.default_rng(dim), []
            while len(found) < CASES:
                vine, u, expected = case(rng, dim)
                if expected >= LEAST:
                    start = time.perf_counter()
                    error = abs(float(vine.cdf(u)) / expected - 1)
                    found.append((error, time.perf_counter() - start))
            (error, seconds), worst = np.median(found, 0), max(found)[0]
            print(f"| {case.__name__} | {dim} | {error:.2%} | {worst:.2%} | {seconds:.2f} s |")


if __name__ == "__main__":
    main()
