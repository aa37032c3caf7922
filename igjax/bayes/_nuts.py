"""NumPyro's NUTS, in programs that can be stored (Hoffman and Gelman, 2014).

A chain moves in coordinates w, with z = `root` w, so the mass matrix is an argument like any other.
The host decides how many steps to take and when to adapt, so no program depends on those.
"""

import functools
import itertools
import time
from collections.abc import Callable, Generator
from typing import Any, NamedTuple, Self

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
from igjax.bayes._density import Density
from igjax.bayes._jumps import Mixture, jump, no_proposals
from igjax.bayes.priors import Chart
from igjax.inference.likelihood import with_gradient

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

    @classmethod
    def at(cls, w: Any, potential: Any, gradient: Any, key: Any, log_step: float) -> Self:
        """Make a chain whose step size has yet to adapt."""
        reals = w, potential, gradient, log_step, 0
        w, potential, gradient, log, zero = (np.asarray(x, common_dtype(())) for x in reals)
        return cls(w, potential, gradient, key, (log, log, zero, np.int32(0), log))


class Steps(NamedTuple):
    """What some steps of NUTS did. Each field has an entry for each."""

    w: Any
    potential: Any
    energy: Any
    step_size: Any
    leapfrogs: Any
    acceptance: Any
    diverged: Any

    @classmethod
    def of(cls, table: np.ndarray) -> Self:
        """Read the rows that a program writes."""
        size = table.shape[-1] - len(cls._fields) + 1
        return cls(table[..., :size], *np.moveaxis(table[..., size:], -1, 0))


class Tuning(NamedTuple):
    root: np.ndarray
    aim: np.ndarray
    """The acceptance rate to which the step size adapts, or NaN to leave it as it is."""
    mixture: Mixture


def _blanks(size: int) -> tuple[Chain, Tuning]:
    """Give arguments with the shapes that the programs take."""
    chain, root = (
        Chain.at(np.zeros(size), 0, np.zeros(size), np.zeros(2, np.uint32), 0),
        np.eye(size),
    )
    return chain, Tuning(root, chain.potential, Mixture.of([], root))


def _step(
    potential: Callable[[Array], Array], tuning: Tuning, chain: Chain, proposal: Array
) -> tuple[Chain, Array]:
    """Try a jump, take a step of NUTS, and adapt the step size. The row is that of `Steps`."""
    start, move = hmc(potential, algo="NUTS")
    key, size = (
        jax.random.wrap_key_data(chain.key, impl="threefry2x32"),
        jnp.exp(chain.averaging[0]),
    )
    with with_rank_promotion():
        state = start(
            ParamInfo(*jump(tuning.mixture, proposal, *chain[:3])),
            num_warmup=0,
            step_size=size,
            adapt_step_size=False,
            adapt_mass_matrix=False,
            trajectory_length=None,
            max_tree_depth=MOST_DOUBLINGS,
            rng_key=key,
        )
        state = move(state._replace(rng_key=key))
    adapted, keeps = (
        _average(tuning.aim - state.accept_prob, chain.averaging),
        jnp.isnan(tuning.aim),
    )
    averaging = jax.tree.map(functools.partial(jnp.where, keeps), chain.averaging, adapted)
    at = state.z, state.potential_energy
    step = Steps(*at, state.energy, size, state.num_steps, state.accept_prob, state.diverging)
    row = jnp.hstack([field.astype(size.dtype) for field in step])
    return Chain(*at, state.z_grad, jax.random.key_data(state.rng_key), averaging), row


@Program
def _steps(
    target: tuple[Chart, Callable[[Array], Array], Array],
    tuning: Tuning,
    chain: Chain,
    proposals: Array,
    count: Array,
) -> tuple[Chain, Array]:
    chart, likelihood, total = target

    def potential(w: Array) -> Array:
        x, log_prior = chart((tuning.root * w[None]).sum(1))
        with for_a_chain(True):
            return -log_prior - total * likelihood(x)

    def add(i: Array, state: tuple[Chain, Array]) -> tuple[Chain, Array]:
        chain, row = _step(potential, tuning, state[0], proposals[i])
        return chain, state[1].at[i].set(row)

    table = jnp.zeros((_STEPS_A_CALL, len(chain.w) + len(Steps._fields) - 1), chain.w.dtype)
    return lax.fori_loop(0, count, add, (chain, table))


class Compiled:
    """Runs each chain in a thread, in one program that holds the likelihood too."""

    def __init__(self, chart: Chart, likelihood: Callable[[Array], Array], total: float) -> None:
        self.target, self._pace = (chart, likelihood, np.asarray(total, common_dtype(()))), 1

    def prepare(self, size: int) -> None:
        chain, tuning = _blanks(size)
        _steps(self.target, tuning, chain, no_proposals(_STEPS_A_CALL, size), np.int32(0))

    def advance(
        self, chains: list[Chain], tuning: Tuning, jumps: list[np.ndarray], bar: tqdm
    ) -> list[tuple[Chain, np.ndarray]]:
        """Take a step for each of a chain's `jumps`, and give the table of its `Steps`."""

        def run(k: int) -> tuple[Chain, np.ndarray]:
            chain, left, tables = chains[k], jumps[k], []
            while len(left):
                size, began = min(len(left), self._pace), time.perf_counter()
                ahead = np.resize(left[:size], (_STEPS_A_CALL, left.shape[1]))
                chain, table = _on_host(_steps(self.target, tuning, chain, ahead, np.int32(size)))
                wanted = size * _SECONDS_A_CALL / (time.perf_counter() - began)
                self._pace = int(np.clip(wanted, 1, min(_STEPS_A_CALL, 8 * self._pace)))
                tables.append(table[:size])
                left = left[size:]
                bar.update(size)
            return chain, np.concatenate(tables)

        return map_on_devices(run, range(len(chains)))


@Program
def _replayed_step(
    tuning: Tuning, chain: Chain, proposal: Array, answers: Array
) -> tuple[tuple[Chain, Array], Array]:
    """Take a step, given the potential and its gradient at each point that it reaches, in order.

    A row of NaN ends the step there. The last point reached is given too, after its number.
    """
    last = jax.new_ref(jnp.zeros(1 + len(chain.w), chain.w.dtype))

    def potential(w: Array) -> Array:
        count = last[0]
        answer = answers[count.astype(int)]
        last[...] = jnp.hstack([count + 1, lax.stop_gradient(w)])
        return with_gradient(answer[0], answer[1:], w)

    return _step(potential, tuning, chain, proposal), last[...]


class Replayed:
    """Runs the chains on a likelihood that only the host can evaluate.

    A program that called back to the host could be neither stored nor sure to finish. So a step
    stops at the first point whose potential it lacks, and is run again once the host has found it.
    """

    def __init__(self, density: Callable[[], Density]) -> None:
        self._density = density

    def prepare(self, size: int) -> None:
        chain, tuning = _blanks(size)
        self._unknown = np.full((2**MOST_DOUBLINGS, 1 + size), np.nan)
        leaves, tree = jax.tree.flatten((tuning, chain, no_proposals(1, size)[0], self._unknown))
        self._run = _replayed_step.compiled(tree, leaves)

    def advance(
        self, chains: list[Chain], tuning: Tuning, jumps: list[np.ndarray], bar: tqdm
    ) -> list[tuple[Chain, np.ndarray]]:
        """The chains take turns, so that the points that they ask for are evaluated together."""
        runs = [self._asking(tuning, *own, bar) for own in zip(chains, jumps, strict=True)]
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
        self, tuning: Tuning, chain: Chain, jumps: np.ndarray, bar: tqdm
    ) -> Generator[np.ndarray, np.ndarray, tuple[Chain, np.ndarray]]:
        """Yield each point at which the chain needs the potential, and be sent that."""
        rows, shared = [], jax.device_put(jax.tree.leaves(tuning))
        for proposal in jumps:
            run = functools.partial(self._run, *shared, *jax.tree.leaves(chain), proposal)
            answers = self._unknown.copy()
            for known in itertools.count():
                found, last = run(answers)
                if (last := np.asarray(last))[0] <= known:
                    break
                answers[known] = yield last[1:]
            chain = found[0]
            rows.append(np.asarray(found[1]))
            bar.update()
        return _on_host(chain), np.array(rows)


def _on_host(tree: PyTree) -> PyTree:
    return jax.tree.map(np.asarray, tree)
