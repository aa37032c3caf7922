"""`posterior` for IG on 1,000 rows, beside the best NumPyro model that one would write by hand.

With arguments, it makes one measurement in this process and prints it.
"""

import functools
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC, NUTS, init_to_value
from timing import measure_unit, report

import igjax


def model(u: jax.Array) -> None:
    alpha = numpyro.sample("alpha", dist.LogNormal(0.5, 1.0))
    strength = numpyro.sample("strength", dist.LogNormal(0.5, 1.0))
    theta = numpyro.deterministic("theta", alpha * strength ** (1 + 1 / alpha))
    numpyro.sample("u", igjax.IG(theta, alpha), obs=u)


@functools.partial(jax.jit, static_argnums=0)
def chain(draws: int, start: dict[str, float], key: jax.Array, u: np.ndarray) -> dict[str, Any]:
    kernel = NUTS(model, init_strategy=init_to_value(values=start))
    mcmc = MCMC(kernel, num_warmup=500, num_samples=draws, progress_bar=False)
    mcmc.run(key, u)
    return mcmc.get_samples(group_by_chain=True)


def by_hand(u: np.ndarray, draws: int, seed: int = 0) -> dict[str, Any]:
    """One chain, which starts at the estimate and runs under `jit`."""
    theta, alpha = igjax.fit(igjax.IG, u).params.values()
    start = {"alpha": alpha, "strength": (theta / alpha) ** (alpha / (1 + alpha))}
    return jax.block_until_ready(chain(draws, start, jax.random.key(seed), u))


def by_igjax(u: np.ndarray, draws: int, seed: int = 0, chains: int = 1) -> dict[str, Any]:
    return igjax.posterior(igjax.IG, u, draws=draws, chains=chains, seed=seed).params


def first_draw(way: str, path: str, store: str) -> float:
    """Seconds from after the imports to the first draw after 500 steps of warm-up."""
    os.environ["IGJAX_CACHE_DIR"] = store
    u, start = np.load(path), time.perf_counter()
    globals()[way](u, 1)
    return time.perf_counter() - start


def effective_rate(run: Callable[[int], dict[str, Any]], seed: int) -> float:
    """Effective samples a second of log θ or log α, whichever has fewer, with warm-up counted."""
    start, draws = time.perf_counter(), run(seed)
    seconds = time.perf_counter() - start
    return min(effective_sample_size(np.log(draws[name])) for name in ("theta", "alpha")) / seconds


def main(folder: Path) -> None:
    def in_a_new_process(way: str, store: str) -> float:
        command = [sys.executable, __file__, way, folder / "u.npy", folder / store]
        return float(subprocess.check_output(command))

    measure_unit()
    u = np.asarray(igjax.IG(5.0, 2.5).sample(jax.random.key(0), (1000,)))
    np.save(folder / "u.npy", u)
    ways = "by_hand", "by_igjax"
    # The ways take turns, since a machine's speed drifts.
    cold = np.median([[in_a_new_process(w, f"{w}{k}") for w in ways] for k in range(2)], 0)
    later = np.median([[in_a_new_process(w, f"{w}0") for w in ways] for _ in range(2)], 0)
    for when, (slow, quick), most in (("an empty store", cold, 1), ("a full one", later, 0.1)):
        report(f"first draw with {when}: by hand", slow, "s")
        report("  by posterior", quick, "s")
        report("  their ratio", quick / slow, "x", most=most)

    os.environ["IGJAX_CACHE_DIR"] = str(folder / "by_igjax0")
    runs = {
        "by hand, 2,000 draws": functools.partial(by_hand, u, 2000),
        "posterior, one chain of 2,000": functools.partial(by_igjax, u, 2000),
        "posterior, by default 4 × 1,000": functools.partial(by_igjax, u, 1000, chains=4),
    }
    _, *rounds = ([effective_rate(run, seed) for run in runs.values()] for seed in range(4))
    rates = [statistics.median(own) for own in zip(*rounds, strict=True)]
    for k, name in enumerate(runs):
        report(f"effective samples: {name}", rates[k], "a s")
        if k:
            report("  against by hand", rates[k] / rates[0], "x", least=2)


if __name__ == "__main__":
    if sys.argv[1:]:
        print(first_draw(*sys.argv[1:]))
    else:
        with tempfile.TemporaryDirectory() as scratch:
            main(Path(scratch))
