"""NumPyro's NUTS, in programs that can be stored (Hoffman and Gelman, 2014).

A chain moves in coordinates w, with z = `root` w, so the mass matrix is an argument like any other.
The host decides how many steps to take and when to adapt, so no program depends on those.
"""

import functools
import time
from collections.abc import Callable, Generator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpyro.infer.hmc import hmc
from numpyro.infer.hmc_util import dual_averaging
from numpyro.infer.util import ParamInfo
from tqdm import tqdm

from igjax._jax import PyTree, common_dtype, for_a_chain, with_rank_promotion
from igjax._programs import Program, map_on_devices
from igjax.bayes._chart import Chart
from igjax.bayes._density import Density
from igjax.inference.likelihood import Likelihood, Looped, with_gradient

MOST_DOUBLINGS = 10
# A call takes up to this many steps, and about this many seconds, so that Ctrl-C is soon heard.
_STEPS_A_CALL, _SECONDS_A_CALL = 100, 0.2
# The first step size is already good, so it need not swing as widely as by NumPyro's default.
_, _average = dual_averaging(gamma=0.25)


class Chain(NamedTuple):
    w: Any
    potential: Any
    gradient: Any
    key: Any
    averaging: tuple[Any, ...]
    """The state of dual averaging. It starts with the log step size, and its running mean."""

    def restarted(self, log_step: float) -> "Chain":
        """Forget how the step size was adapted so far."""
        log, zero = (np.asarray(x, common_dtype(())) for x in (log_step, 0))
        return self._replace(averaging=(log, log, zero, np.int32(0), log))


class Steps(NamedTuple):
    """What some steps of NUTS did. Each field has an entry for each."""

    w: Any
    potential: Any
    energy: Any
    step_size: Any
    leapfrogs: Any
    acceptance: Any
    diverged: Any


class Tuning(NamedTuple):
    root: np.ndarray
    aim: np.ndarray
    """The acceptance rate to which the step size adapts, or NaN to leave it as it is."""


def joined(parts: list[Steps], axis: int = 0) -> Steps:
    return Steps(*(np.concatenate(field, axis) for field in zip(*parts, strict=True)))


def _step(potential: Callable[[Array], Array], chain: Chain, aim: Array) -> tuple[Chain, Steps]:
    start, move = hmc(potential, algo="NUTS")
    key, size = (
        jax.random.wrap_key_data(chain.key, impl="threefry2x32"),
        jnp.exp(chain.averaging[0]),
    )
    with with_rank_promotion():
        state = start(
            ParamInfo(*chain[:3]),
            num_warmup=0,
            step_size=size,
            adapt_step_size=False,
            adapt_mass_matrix=False,
            trajectory_length=None,
            max_tree_depth=MOST_DOUBLINGS,
            rng_key=key,
        )
        state = move(state._replace(rng_key=key))
    adapted = _average(aim - state.accept_prob, chain.averaging)
    averaging = jax.tree.map(functools.partial(jnp.where, jnp.isnan(aim)), chain.averaging, adapted)
    at = state.z, state.potential_energy
    return (
        Chain(*at, state.z_grad, jax.random.key_data(state.rng_key), averaging),
        Steps(*at, state.energy, size, state.num_steps, state.accept_prob, state.diverging),
    )


@Program
def _steps(
    target: tuple[Chart, Looped | Likelihood, Array], tuning: Tuning, chain: Chain, count: Array
) -> tuple[Chain, Array]:
    chart, likelihood, total = target

    def potential(w: Array) -> Array:
        x, log_prior = chart((tuning.root * w[None]).sum(1))
        with for_a_chain(True):
            return -log_prior - total * likelihood(x)

    def add(i: Array, state: tuple[Chain, Array]) -> tuple[Chain, Array]:
        chain, step = _step(potential, state[0], jnp.asarray(tuning.aim))
        return chain, state[1].at[i].set(jnp.hstack([x.astype(chain.w.dtype) for x in step]))

    table = jnp.zeros((_STEPS_A_CALL, len(chain.w) + len(Steps._fields) - 1), chain.w.dtype)
    return lax.fori_loop(0, count, add, (chain, table))


class Compiled:
    """Runs each chain in a thread, in one program that holds the likelihood too."""

    def __init__(self, chart: Chart, likelihood: Looped | Likelihood, total: float) -> None:
        self.target, self._pace = (chart, likelihood, np.asarray(total, common_dtype(()))), 1

    def prepare(self, chain: Chain, tuning: Tuning) -> None:
        _steps(self.target, tuning, chain, np.int32(0))

    def advance(
        self, chains: list[Chain], tuning: Tuning, count: int, bar: tqdm
    ) -> list[tuple[Chain, Steps]]:
        def run(chain: Chain) -> tuple[Chain, Steps]:
            tables, left = [], count
            while left:
                size, began = min(left, self._pace), time.perf_counter()
                chain, table = _on_host(_steps(self.target, tuning, chain, np.int32(size)))
                wanted = size * _SECONDS_A_CALL / (time.perf_counter() - began)
                self._pace = int(np.clip(wanted, 1, min(_STEPS_A_CALL, 8 * self._pace)))
                tables.append(table[:size])
                left -= size
                bar.update(size)
            table = np.concatenate(tables)
            return chain, Steps(table[:, : len(chain.w)], *table[:, len(chain.w) :].T)

        return map_on_devices(run, chains)


@Program
def _replayed_step(
    chain: Chain, aim: Array, answers: Array
) -> tuple[tuple[Chain, Steps], Array, Array]:
    """Take a step, given the potential and its gradient at each point that it reaches, in order.

    A row of NaN ends the step there. The last point that was reached is given too, with its number.
    """
    count, last = jax.new_ref(jnp.int32(0)), jax.new_ref(jnp.zeros_like(chain.w))

    def potential(w: Array) -> Array:
        answer, last[...] = answers[count[...]], lax.stop_gradient(w)
        count[...] += 1
        return with_gradient(answer[0], answer[1:], w)

    return _step(potential, chain, aim), count[...], last[...]


class Replayed:
    """Runs the chains on a likelihood that only the host can evaluate.

    A program that called back to the host could be neither stored nor sure to finish. So a step
    stops at the first point whose potential it lacks, and is run again once the host has found it.
    """

    def __init__(self, density: Callable[[], Density]) -> None:
        self._density = density

    def prepare(self, chain: Chain, tuning: Tuning) -> None:
        answers = np.full((2**MOST_DOUBLINGS, 1 + len(chain.w)), np.nan)
        leaves, tree = jax.tree.flatten((chain, tuning.aim, answers))
        self._run = _replayed_step.compiled(tree, leaves)

    def advance(
        self, chains: list[Chain], tuning: Tuning, count: int, bar: tqdm
    ) -> list[tuple[Chain, Steps]]:
        runs = [self._asking(chain, tuning.aim, count, bar) for chain in chains]
        asked, done = {k: next(run) for k, run in enumerate(runs)}, {}
        while asked:
            values, gradients = self._density()(np.array(list(asked.values())) @ tuning.root.T)
            answers = -np.column_stack([values, gradients @ tuning.root])
            for k, answer in zip(list(asked), answers, strict=True):
                try:
                    asked[k] = runs[k].send(answer)
                except StopIteration as end:
                    done[k] = end.value
                    del asked[k]
        return [done[k] for k in range(len(chains))]

    def _asking(
        self, chain: Chain, aim: np.ndarray, count: int, bar: tqdm
    ) -> Generator[np.ndarray, np.ndarray, tuple[Chain, Steps]]:
        """Yield each point at which the chain needs the potential, and be sent that."""
        steps = []
        for _ in range(count):
            answers, known = np.full((2**MOST_DOUBLINGS, 1 + len(chain.w)), np.nan), 0
            leaves = jax.tree.leaves(chain)
            while int((found := self._run(*leaves, aim, answers))[1]) > known:
                answers[known] = yield np.asarray(found[2])
                known += 1
            chain, step = _on_host(found[0])
            steps.append(Steps(*(field[None].astype(float) for field in step)))
            bar.update()
        return chain, joined(steps)


def _on_host(tree: PyTree) -> PyTree:
    return jax.tree.map(np.asarray, tree)
