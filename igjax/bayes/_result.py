"""The result of sampling a posterior."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterable, Iterator
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from igjax._jax import PyTree, in_host_settings
from igjax.bayes._arviz import inference_data
from igjax.bayes._diagnostics import Mixing, mixing
from igjax.core import ColumnLabels, on_host
from igjax.inference import (
    FitResult,
    abridged,
    aligned,
    as_html,
    check_level,
    check_seed,
    data_frame,
    number,
    paragraphs,
    progress_bar,
)
from igjax.inference.resampling import check_total, with_fresh_margins
from igjax.models import Censored, Joint

if TYPE_CHECKING:
    import pandas

# The predictive draws of a model with covariates come from this many of the posterior's.
_MODELS_SIMULATED = 200


@dataclasses.dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class PosteriorResult:
    """What `posterior` returns. Print it for a table."""

    converged: bool
    """Whether every R̂ is at most 1.01, every effective size at least 400 in the bulk and in the
    tails, and at most 1 step in 1,000 diverged."""
    priors: dict[str, str]
    """The priors, in words."""
    warmup: int
    """The steps of each chain before its first draw."""
    _ranked: bool
    """Whether any margin was read off the data."""
    _verdict: str
    _notices: tuple[str, ...]
    _fit: FitResult
    """The model at the posterior's highest maximum, with the data."""
    _x: np.ndarray
    """The axes are the chains, the draws and the coordinates of a fit."""
    _plain: np.ndarray | None
    """The same before any adjustment for ranks. A file does not keep them."""
    _stats: dict[str, np.ndarray]

    @property
    def message(self) -> str:
        """The verdict with any remedy, and then what else bears on the draws, such as the
        adjustment for ranks, several maxima or heavy ties."""
        return " ".join([self._verdict, *self._notices])

    @property
    def params(self) -> PyTree:
        """The draws by name, with the axes (chains, draws) first. Fixed parameters are repeated.

        For a function they are shaped like `init`.
        """
        space = self._fit._space
        fixed = [np.broadcast_to(x, self._x.shape[:2] + np.shape(x)) for x in space.values]
        return space.unflatten(space.split(self._values.copy(), fixed, diagonal=1))

    @property
    def names(self) -> list[str]:
        """The free parameters, one name for each row of `to_pandas`."""
        return self._fit.names

    @property
    def columns(self) -> ColumnLabels:
        """The labels of the columns in the model's order, or None if they had none."""
        return self._fit.columns

    @property
    def rhat(self) -> PyTree:
        """The rank-normalised split R̂ of each parameter. It is NaN for a fixed one."""
        return self._shaped(self._mixing.rhat)

    @property
    def ess(self) -> PyTree:
        """How many independent draws those of each parameter are worth, in the bulk."""
        return self._shaped(self._mixing.ess)

    @property
    def divergences(self) -> int:
        """How many steps diverged after the warm-up, in all the chains."""
        return int(self._stats["diverging"].sum())

    def confint(self, level: float = 0.95) -> PyTree:
        """Central credible intervals as (lower, upper) pairs, by name as in `params`."""
        lower, upper = (self._shaped(end, diagonal=1) for end in self._interval(level))
        if self._fit._space.tree is None:
            return {name: (lower[name], upper[name]) for name in lower}
        return jax.tree.map(lambda *pair: pair, lower, upper)

    def apply(self, f: Callable[[Any], Any], *, joint: bool = False, progress: bool = True) -> Any:
        """Call `f` on the model of each draw, in float64. The axes (chains, draws) come first.

        Args:
            f: A function from a model to a number, an array or a pytree of them.
            joint: Give it the `Joint` in the data's units. Margins that come from ranks are then
                estimated again for each draw, from resampled rows, since they are uncertain too.
            progress: Show a progress line on a terminal.
        """
        if not callable(f):
            raise ValueError(f"apply takes a function of the model; received {f!r}.")
        found, count = [], math.prod(self._x.shape[:2])
        with in_host_settings(), progress_bar("apply", progress, count) as bar:
            for model in self._models(range(count), joint):
                found.append(jax.tree.map(np.asarray, f(model)))
                bar.update()

        def stacked(*leaves: np.ndarray) -> np.ndarray:
            if leaves[0].dtype.kind not in "fiub":
                raise ValueError(f"apply stacks numbers, and f returned {leaves[0].item()!r}.")
            return np.reshape(leaves, self._x.shape[:2] + leaves[0].shape)

        return jax.tree.map(stacked, *found)

    def simulate(self, n: int | None = None, seed: int = 0) -> Any:
        """Predictive draws in the data's units, each from the model of a draw of the posterior.

        They are a frame like the data if those were one, and otherwise an array.

        Args:
            n: The number of rows; by default as many as the data had. A model with covariates
                gives one draw for each row of the data.
            seed: The same seed gives the same draws.
        """
        fit, rng = self._fit, np.random.default_rng(check_seed(seed))
        if fit.ranks and fit._spec is None:
            raise ValueError(
                "The margins are the data, which a loaded or unpickled posterior does not hold. "
                "Call simulate before saving."
            )
        joint, n = fit.joint, fit._rows_to_draw(n)
        x = rng.permutation(self._x.reshape(-1, self._x.shape[2]))
        with in_host_settings():
            key = jax.random.key(seed)
            if n and fit._space.tree is None and not joint.batch_shape:
                model = _with_margins_of(self._model(x[:n]), joint)
                rounds = np.asarray(model.sample(key, (math.ceil(n / len(x)),)))
                return fit._as_data(rounds.reshape(-1, joint.dim)[:n], joint)
            draws, owners = np.empty((n, joint.dim)), rng.permutation(n) % _MODELS_SIMULATED
            for k in range(min(n, _MODELS_SIMULATED)):
                model, own = _with_margins_of(self._model(x[k % len(x)]), joint), owners == k
                by_row = math.prod(model.batch_shape) > 1
                shape = () if by_row else (math.ceil(n / _MODELS_SIMULATED),)
                found = np.reshape(model.sample(jax.random.fold_in(key, k), shape), (-1, joint.dim))
                draws[own] = found[own] if by_row else found[: own.sum()]
        return fit._as_data(draws, joint)

    def to_arviz(self, *, log_likelihood: bool = True) -> Any:
        """The draws as ArviZ's `InferenceData`, or from ArviZ 1 on as its `DataTree`.

        Args:
            log_likelihood: Add that of each row at each draw, which `arviz.loo` and
                `arviz.compare` need. A loaded result has no data, and so lacks it.
        """
        space = self._fit._space
        pairs = zip(space.slots, space.split(self._values, space.values, 1), strict=True)
        draws = {slot.name: value for slot, value in pairs if slot.free}
        spec = self._fit._spec if log_likelihood else None
        return inference_data(draws, self._stats, spec, self._plain)

    def to_pandas(self, level: float = 0.95) -> "pandas.DataFrame":
        """A frame with a row for each of `names`, and the columns of the printed table."""
        columns = ["mean", "sd", "lower", "median", "upper", "rhat", "ess"]
        return data_frame(np.transpose(self._numbers(level)), index=self.names, columns=columns)

    def __repr__(self) -> str:
        above, rows, below = self._table()
        return "\n".join([*above, "", *aligned(rows, least=6), "", *below])

    def _repr_html_(self) -> str:
        return as_html(*self._table())

    @functools.cached_property
    def _values(self) -> np.ndarray:
        """The draws of the free parameters."""
        return self._fit._natural(self._x.reshape(-1, self._x.shape[2])).reshape(self._x.shape)

    @functools.cached_property
    def _mixing(self) -> Mixing:
        return mixing(self._values)

    def _shaped(self, vector: np.ndarray, diagonal: float = math.nan) -> PyTree:
        return self._fit._shaped(vector, self._fit._blanks(), diagonal)

    def _interval(self, level: float) -> np.ndarray:
        tail = (1 - check_level(level)) / 2
        return np.quantile(self._values, [tail, 1 - tail], (0, 1))

    def _numbers(self, level: float) -> tuple[np.ndarray, ...]:
        values, (lower, upper) = self._values, self._interval(level)
        with np.errstate(over="ignore", invalid="ignore"):
            moments = values.mean((0, 1)), values.std((0, 1))
        return *moments, lower, np.median(values, (0, 1)), upper, *self._mixing[:2]

    def _model(self, x: np.ndarray) -> Any:
        fit = self._fit
        if fit._space.tree is None:
            with np.errstate(over="ignore"):
                return fit.model._replace({n: on_host(v) for n, v in fit._space.params(x).items()})
        if fit._spec is None:
            raise ValueError(
                "The model is your function, which a loaded or unpickled result does not hold. "
                "Call it yourself on the draws in params."
            )
        return fit._spec.problem.model(x)

    def _models(self, numbers: Iterable[int], joint: bool) -> Iterator[Any]:
        """Build the models of some draws, which are numbered through the chains."""
        x, spec = self._x.reshape(-1, self._x.shape[2]), self._fit._spec
        if spec is None and self._ranked and (joint or not self._fit.ranks):
            raise ValueError(
                "The margins came from the data, which a loaded or unpickled posterior does not "
                "hold, so their uncertainty would be left out. Use the draws in params, or call "
                "apply before saving."
            )
        original = self._fit.joint if joint else None
        if spec is not None and spec.data.ranked and (joint or not spec.data.on_ranks):
            check_total(spec.data)
        for k in numbers:
            if spec is not None:
                yield with_fresh_margins(self._model(x[k]), original, spec.data, 0, k)
            else:
                model = self._model(x[k])
                yield model if original is None else _with_margins_of(model, original)

    def _table(self) -> tuple[list[str], list[list[str]], list[str]]:
        fit, labelled = self._fit, self._fit._labeller()
        rows = [["", "mean", "sd", "2.5%", "median", "97.5%", "R-hat", "ESS"]]
        for name, *numbers, rhat, ess in zip(self.names, *self._numbers(0.95), strict=True):
            shown = [number(x, ".5g") for x in numbers]
            shown[1] = number(numbers[1], ".3g")
            rows.append([name, *shown, number(rhat, ".3f"), number(ess, ".0f")])
        rows += [[*row[:3], *[""] * 5] for row in fit._fixed_rows()]
        rows = [[labelled(name), *cells] for name, *cells in abridged(rows, ": see to_pandas()")]
        chains, draws = self._x.shape[:2]
        how = " on ranks" * fit.ranks + ", with ties as intervals" * (fit.ties == "interval")
        above = [
            f"Posterior of {fit.model._label()}{how}, n = {fit.nobs:.10g}",
            f"{chains} × {draws:,} draws of NUTS after {self.warmup:,} steps of warm-up, with "
            f"{self.divergences} divergence{'s' * (self.divergences != 1)}",
        ]
        priors = abridged([["Priors", ""], *map(list, self.priors.items())], ": see priors")[1:]
        lines = [f"  {labelled(name)}{': ' * bool(text)}{text}" for name, text in priors]
        return above, rows, ["Priors", *lines, *paragraphs([*self._notices, self._verdict])]


def _with_margins_of(model: Any, original: Joint) -> Joint:
    model = model.model if isinstance(model, Censored) else model
    if isinstance(model, Joint):
        return model
    return Joint._of(model, original._margins, original.columns)
