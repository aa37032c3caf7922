"""The value at risk and the expected shortfall of a loss, by quasi-random importance sampling."""

import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from igjax._jax import in_host_settings, with_rank_promotion
from igjax._sampling import NoMassError, Sampler, Scrambles, log_sum, upper_quantiles
from igjax.copulas import ConditionalLaw, Copula
from igjax.core import Slot, Space, kind_of, on_host
from igjax.inference import FitResult, check_seed, labeller, progress_bar
from igjax.models import Censored, Joint
from igjax.scenarios._estimation import estimation_errors
from igjax.scenarios._loss import Loss, infinite_column
from igjax.scenarios._result import RiskResult
from igjax.scenarios._sensitivities import Derivatives, Draws, withheld
from igjax.scenarios._source import Source
from igjax.scenarios._tail import WINDOW, Tail

_SCRAMBLES = 32
# A round has at most so many points in each scramble, and so many cells in all.
_MOST_POINTS, _MOST_CELLS = 2048, 2**22
# So many draws are needed for each power of 10 in 1 / (1 − level).
_DRAWS_A_DECADE = 256
# The errors cannot be trusted if one draw has this share of the mean excess over the value at risk.
_HEAVIEST = 0.05
# The loss must be finite in rows that are at least this share as likely as the tail. No row counts
# if minus its log density is above the second number.
_NEGLIGIBLE, _DEEPEST = 1e-12, 200


def risk(
    model: Any,
    loss: Callable[[jax.Array], Any],
    level: float = 0.995,
    *,
    draws: int = 2**16,
    seed: int = 0,
    sensitivities: bool = True,
    progress: bool = True,
) -> RiskResult:
    """The value at risk and the expected shortfall of a loss, with their errors and their causes.

    The draws are scrambled Sobol points, and most are steered into the tail and weighted, so a far
    level needs hardly more of them than a near one. They are in float64 where the device has it.

    Args:
        model: A `Joint`, a copula, a conditional law of either, or a `FitResult`. The last stands
            for its `joint`, and also gives the error that comes from estimation.
        loss: A JAX function from a row to one number, which is large when things go badly. The row
            is a vector of the columns in their order, without any that are given.
        level: A probability, such as 0.995 for the loss of one year in 200.
        draws: How many rows to draw. It is rounded up to a multiple of 32.
        seed: The same seed gives the same result.
        sensitivities: Whether to find them, and the error of estimation. They take most of the
            time.
        progress: Show a progress line on a terminal.
    """
    law, points = _law_of(model), _points_for(level, draws)
    rng = np.random.default_rng(check_seed(seed))
    with in_host_settings(), with_rank_promotion(), np.errstate(invalid="ignore", over="ignore"):
        law._check_call()
        source = Source(law)
        try:
            run = _Run(source, Loss(loss, len(source.rest)), float(level), rng, bool(sensitivities))
        except NoMassError:
            raise law._impossible() from None
        with progress_bar("risk", progress, points * _SCRAMBLES) as bar:
            for count in _round_sizes(points, source.map.size):
                run.add(count)
                bar.update(count * _SCRAMBLES)
        result = run.result(model if isinstance(model, FitResult) else None)
    source.joint.copula._warn_beyond_data("This level", lambda: 1 - level)
    for text in run.warnings:
        warnings.warn(text, RuntimeWarning, stacklevel=2)
    return result


def _law_of(model: Any) -> Any:
    law = model.joint if isinstance(model, FitResult) else model
    law = law.model if isinstance(law, Censored) else law
    if not isinstance(law, Joint | Copula | ConditionalLaw):
        raise ValueError(
            "risk takes a Joint, a copula with its parameters, a conditional law or a FitResult, "
            f"and then the loss; received {kind_of(model)} first. For a posterior, call it inside "
            "apply(..., joint=True)."
        )
    if law.batch_shape:
        raise ValueError(
            f"risk takes one law, and its parameters or given values have shape {law.batch_shape}. "
            "Build it for one row."
        )
    return law


def _points_for(level: Any, draws: Any) -> int:
    """Check both, and give the draws of each scramble."""
    if np.ndim(level):
        raise ValueError(f"risk takes one level; received {level!r}. Call it once for each.")
    if np.asarray(level).dtype.kind not in "fi" or not 0 < level < 1:
        raise ValueError(f"level = {level!r} is out of range. Use one value in (0, 1), like 0.995.")
    least = math.ceil(_DRAWS_A_DECADE * max(-math.log10(min(level, 1 - level)), 1))
    if isinstance(draws, bool) or not isinstance(draws, int | np.integer):
        raise ValueError(f"draws must be a whole number, such as 2**16; received {draws!r}.")
    if draws < least:
        raise ValueError(
            f"draws = {draws} are too few for level = {level}, which needs at least {least}. The "
            "default is 2**16."
        )
    return math.ceil(draws / _SCRAMBLES)


def _round_sizes(points: int, size: int) -> list[int]:
    most = min(_MOST_POINTS, 2 ** max(int(math.log2(_MOST_CELLS / _SCRAMBLES / size)), 5))
    rounds = math.ceil(points / most)
    return [points // rounds + (k < points % rounds) for k in range(rounds)]


class _Sums(NamedTuple):
    """Sums over the rounds, each weighted by its size. The last axis runs over the scrambles."""

    shortfall: Any
    figures: Any
    """Each scramble's own value at risk and shortfall."""
    masses: Any
    """Its weight in the tail and in the window, which is 1 on average."""
    contributions: Any
    derivatives: Any


class _Run:
    """The draws of one call. Only the first round is kept, so the memory does not grow."""

    def __init__(
        self,
        source: Source,
        loss: Loss,
        level: float,
        rng: np.random.Generator,
        differentiates: bool,
    ) -> None:
        self.source, self.loss, self.level = source, loss, level
        self.sampler = Sampler(self._simulate, source.map.size, source.map.is_weighted, rng)
        reach = 1.2 * WINDOW * (1 - level)
        self.is_steered = reach < 0.4
        first = self.sampler.tail(reach) if self.is_steered else self.sampler.body
        self.tilts = self.sampler.with_missed(first, 1 - level)
        if not self.is_steered and len(self.tilts) == 1:
            self.tilts = []
        self.sequence = Scrambles(source.map.size + 1, _SCRAMBLES, rng)
        self.withheld = withheld(source)
        self.names = [
            n for n in source.joint._parameters() if differentiates and n not in self.withheld
        ]
        self.differentiates, self.points, self.heaviest = differentiates, 0, 0.0
        self.values: list[float] = []
        self.warnings: list[str] = []

    def _simulate(self, scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        *_, logs, losses = self._rows(scores)
        return losses, logs

    def _rows(self, scores: np.ndarray) -> tuple[np.ndarray, ...]:
        logits, logs = self.source.map(scores)
        is_lost = np.isnan(logits).any(0) | ((logs == -np.inf) & (not self.source.map.is_weighted))
        if self.source.given and is_lost.all():
            raise NoMassError
        rows = self.source.rows(logits)
        # Far out, a sound loss can overflow in a row whose weight is too small to matter.
        depths = np.where(logs > -np.inf, (scores**2).max(0) / 2, np.inf)
        losses = self.loss.checked(rows, depths < -math.log(_NEGLIGIBLE * (1 - self.level)))
        counts = np.isfinite(losses) & (depths < _DEEPEST)
        return logits, rows, np.where(counts, logs, -np.inf), np.where(counts, losses, 0)

    def add(self, count: int) -> None:
        scores, log_ratio = self.sampler.proposals(self.sequence.logits(count), self.tilts)
        logits, rows, own_logs, losses = self._rows(scores)
        logs, shape = own_logs + log_ratio, (_SCRAMBLES, count)
        # Where the total weight is known, using it keeps the body's noise out of the tail.
        is_known = not self.source.map.is_weighted and self.is_steered
        weights = np.exp(logs - (math.log(logs.size) if is_known else log_sum(logs))).reshape(shape)
        tail = Tail.of(losses.reshape(shape), weights, self.level)
        draws = Draws(
            scores.reshape(-1, *shape), logits, own_logs, rows, self.loss.slopes(rows), tail
        )
        if not self.points:
            self._examine(draws)
        by_loss = tail.slopes() * weights
        parts = np.where(by_loss[0].reshape(-1, 1) != 0, rows * draws.slopes, 0).T.reshape(
            -1, *shape
        )
        sums = _Sums(
            tail.shortfall(),
            tail.by_scramble(np.full(_SCRAMBLES, 1 / _SCRAMBLES) if is_known else weights.sum(1)),
            by_loss.sum(-1) * _SCRAMBLES,
            (parts * by_loss[0]).sum(-1),
            Derivatives(self.source, self.loss, draws, self.loss_jumps).of(self.names)
            if self.names
            else {},
        )
        sums = jax.tree.map(lambda x: count * x, sums)
        self.sums: _Sums = jax.tree.map(np.add, self.sums, sums) if self.points else sums
        self.points += count
        self.values.append(tail.var)
        self.heaviest = max(self.heaviest, count * (weights * tail.payoffs(tail.losses)[0]).max())

    def _examine(self, draws: Draws) -> None:
        self.first, tail = draws, draws.tail
        some = np.random.default_rng(0).permutation(np.flatnonzero(tail.weights))[:512]
        moving = np.array([not margin._discrete for margin in self.source.margins])
        self.loss_jumps = bool(moving.any()) and self.loss.jumps(draws.rows[some], moving)
        heaviest = np.argsort(-(tail.weights * tail.payoffs(tail.losses)[0]).ravel())[:4]
        starts = draws.scores.reshape(len(draws.scores), -1)[:, [*heaviest, tail.losses.argmax()]]
        self.infinite = infinite_column(self.source, self.loss, starts)

    def result(self, fit: FitResult | None) -> RiskResult:
        sums: _Sums = jax.tree.map(lambda x: x / self.points, self.sums)
        source, parameters = (
            self.source,
            self.source.joint._parameters() if self.differentiates else {},
        )
        # The median of the rounds stays on an atom of the loss, if they have one.
        on_atom = len(set(self.values)) < len(self.values)
        var = np.quantile(self.values, 0.5, method="lower") if on_atom else np.mean(self.values)
        es, (var_error, es_error) = sums.shortfall, _error(sums.figures)
        contributions = _estimate(sums.contributions, sums.masses[0])
        blank = {
            n: np.full((*np.shape(p.value), 2, _SCRAMBLES), np.nan) for n, p in parameters.items()
        }
        derivatives = {n: _estimate(x, sums.masses) for n, x in (blank | sums.derivatives).items()}
        errors, notices = np.full(2, np.nan), list[str]()
        if fit is not None and self.differentiates:
            slopes = {name: own[0] for name, own in derivatives.items()}
            errors, notices = estimation_errors(fit, slopes, self.loss, self.first, self.level)
        elif fit is not None:
            notices = [
                "The error of the fit, which is mostly the larger, needs sensitivities=True."
            ]
        if fit is not None and not fit.converged:
            self.warnings.append(f"These figures rest on a fit that failed. It says: {fit.message}")
        if self.infinite is not None:
            self.warnings.append(
                "The expected shortfall is infinite: the loss has no finite mean, since the tail "
                f"of {source.names[self.infinite]} is too heavy. Its margin is "
                f"{source.margins[self.infinite]!r}. The value at risk holds. For a shortfall, cap "
                "the loss or use a lighter tail."
            )
            es, es_error, errors[0], contributions = np.inf, np.nan, np.nan, contributions * np.nan
            derivatives = {name: own * np.nan for name, own in derivatives.items()}
        else:
            notices = self._notices(es, float(var), contributions, derivatives) + notices
            contributions = contributions * (np.nan if self.loss_jumps else 1)
        chances = np.geomspace(0.5, min(1 - self.level, 0.5) / 30, 120)
        curve = upper_quantiles(
            self.first.tail.losses.ravel(), self.first.tail.weights.ravel(), chances
        )
        title = labeller(source.joint, Space([], (), None), source.columns)
        slots = [
            Slot.of(n, p.value, True, p.constraint)
            for n, p in parameters.items()
            if n not in self.withheld
        ]
        return RiskResult(
            level=self.level,
            draws=self.points * _SCRAMBLES,
            var=float(var),
            es=float(es),
            var_stderr=float(var_error),
            es_stderr=float(es_error),
            var_estimation_stderr=float(errors[1]),
            es_estimation_stderr=float(errors[0]),
            contributions=dict(zip(source.labels, contributions[0].tolist(), strict=True)),
            contributions_stderr=dict(zip(source.labels, contributions[1].tolist(), strict=True)),
            sensitivities={name: on_host(own[0, ..., 0]) for name, own in derivatives.items()},
            sensitivities_stderr={
                name: on_host(own[1, ..., 0]) for name, own in derivatives.items()
            },
            message=" ".join([*self.warnings, *notices]),
            _shown=tuple(
                (title(s.name + str(list(i)) * bool(i)), s.name, i)
                for s in slots
                for i in s.indices
            ),
            _curve=np.array([chances, curve]),
        )

    def _notices(
        self, es: float, var: float, contributions: np.ndarray, derivatives: dict[str, np.ndarray]
    ) -> list[str]:
        if (
            share := self.heaviest / self.points / ((es - var) or math.inf)
        ) > _HEAVIEST and self.points >= 256:
            self.warnings.append(
                f"One draw makes up {share:.0%} of the shortfall's excess over the value at risk, "
                "so the Monte Carlo errors may be too small. Use more draws, and compare seeds."
            )
        notices, total = [], contributions[0].sum()
        if self.loss_jumps or np.isnan(total):
            notices.append("The loss jumps, or has no gradient, so it has no Euler contributions.")
        elif abs(total - es) > 1e-6 * abs(contributions[0]).sum():
            notices.append(
                f"The contributions sum to {total:.5g} and not to the shortfall, since the loss "
                "does not scale with the row. Each is the slope of the shortfall in a factor on "
                "its column."
            )
        lost = {
            n: "their derivatives are not finite"
            for n, x in derivatives.items()
            if not np.isfinite(x[0]).all()
        }
        reasons = {name: self.withheld.get(name, reason) for name, reason in lost.items()}
        for reason in dict.fromkeys(reasons.values()):
            names = [name for name in reasons if reasons[name] == reason]
            listed = ", ".join(names[:8]) + f" and {len(names) - 8} more" * (len(names) > 8)
            notices.append(f"These sensitivities are withheld, since {reason}: {listed}.")
        return notices


def _error(values: np.ndarray) -> np.ndarray:
    return values.std(-1, ddof=1) / math.sqrt(_SCRAMBLES)


def _estimate(parts: np.ndarray, masses: np.ndarray) -> np.ndarray:
    """Stack the sum of the scrambles' parts, and its error, given that the masses' sum is fixed."""
    total = parts.sum(-1)
    return np.array([total, _error(_SCRAMBLES * parts - total[..., None] * masses)])
