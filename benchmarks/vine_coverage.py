"""How often the intervals of a vine with IG pairs cover: fitted in both ways, and by NUTS."""

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import MCMC, NUTS, init_to_value

import igjax
from igjax import IG, Clayton, Frank, Gumbel, Reflected

ROWS, SAMPLES, POSTERIORS = 1000, 200, 3
TRUTH = igjax.Vine(
    {
        (0, 1): Gumbel(2.0),
        (1, 2): Reflected(IG(20.0, 2.5), axes=[0]),
        (2, 3): Clayton(1.5),
        (3, 4): IG(10.0, 1.0),
        (0, 2, 1): Frank(2.0),
        (1, 3, 2): Gumbel(1.3),
    }
)
VALUES = np.array(list(TRUTH.params.values()))


def sample(seed: int) -> np.ndarray:
    return np.asarray(TRUTH.sample(jax.random.key(seed), ROWS))


def covers(ends: np.ndarray) -> np.ndarray:
    return (ends[:, 0] < VALUES) & (ends[:, 1] > VALUES)


def model(u: jax.Array) -> None:
    x = numpyro.sample("x", dist.Normal(0, 3).expand([len(VALUES)]).to_event())
    numpyro.sample("u", TRUTH.from_unconstrained(x), obs=u)


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    print(list(TRUTH.params))
    for method in ("sequential", "ml"):
        fits = [igjax.fit(TRUTH, sample(i), ranks=True, method=method) for i in range(SAMPLES)]
        shares = np.mean([covers(np.array([*fit.confint().values()])) for fit in fits], 0)
        print(
            f"{method}: {shares}, {sum(not fit.converged for fit in fits)} not converged",
            flush=True,
        )

    start = init_to_value(values={"x": np.zeros(len(VALUES))})
    kernel = NUTS(model, init_strategy=start, dense_mass=True)
    chain = MCMC(kernel, num_warmup=200, num_samples=300, jit_model_args=True, progress_bar=False)
    for i in range(POSTERIORS):
        chain.run(jax.random.key(i), sample(i))
        draws = TRUTH.from_unconstrained(chain.get_samples()["x"]).params
        inside = covers(np.quantile([*draws.values()], [0.025, 0.975], axis=1).T)
        diverged = chain.get_extra_fields()["diverging"].sum()
        print(f"NUTS: {inside.sum()} of {len(inside)} cover, {diverged} divergences", flush=True)


if __name__ == "__main__":
    main()
