"""Vuong's test between two models of the same data.

With mᵢ the difference of their log-likelihoods in row i, and ω² its variance, the statistic is

    Σ mᵢ / (ω √n),

which is standard normal if they are equally close to the truth (Vuong, 1989). On ranks, ω² also has
each row's effect on the ranks of the others (Chen and Fan, 2006).

That fails if both fits tend to one law, for then ω is 0. Vuong's test of ω = 0 therefore comes
first, and the p-value is the larger of the two.
"""

import math
from typing import Any, Literal, NamedTuple

import numpy as np
from scipy.special import ndtr

from igjax._jax import in_host_settings
from igjax.inference import FitResult, check_seed, specification_of
from igjax.inference.data import Observations
from igjax.inference.hypotheses._outcome import HypothesisResult
from igjax.inference.likelihood import (
    Specification,
    row_log_likelihoods,
    row_scores,
    spread,
    with_atoms,
)
from igjax.inference.methods import edges_of
from igjax.models import Censored

_DRAWS = 100_000
# Fits whose rows differ by less than this, in n ω², are one model up to the optimiser's tolerance.
_SAME = 1e-3


class _Terms(NamedTuple):
    """Each row's log-likelihood, score and influence on the estimate, allowing for ranks."""

    logs: np.ndarray
    scores: np.ndarray
    influences: np.ndarray


def vuong_test(
    result: FitResult,
    other: FitResult,
    *,
    criterion: Literal["loglik", "aic", "bic"] = "loglik",
    seed: int = 0,
) -> HypothesisResult:
    """Test whether two fitted models are equally close to the truth. Neither need be right.

    The statistic is a z-score, and a positive one favours `result`. The p-value is two-sided. Ranks
    are allowed for, and ties are treated as the fits treated them.

    Args:
        result: What `fit` returned by maximum likelihood, or what `learn_vine` did.
        other: Another such fit, with the same data, weights, masks, `ranks`, `ties`, `serial`
            and `clusters`.
        criterion: `"aic"` or `"bic"` charges each model for its parameters.
        seed: For the draws with which it checks that the two models differ at all.
    """
    if criterion not in ("loglik", "aic", "bic"):
        raise ValueError(f'criterion = {criterion!r} is unknown. Use "loglik", "aic" or "bic".')
    rng = np.random.default_rng(check_seed(seed))
    specs = [specification_of(fit, "vuong_test")._replace(stderr=True) for fit in (result, other)]
    _check_alike(result, other, *specs)
    with in_host_settings():
        first, second = map(_terms, (result, other), specs)
    data = specs[0].data
    variance = data.total * spread((first.logs - second.logs)[:, None], data).item()
    gain = result.loglik - other.loglik
    if criterion != "loglik":
        gain = (getattr(other, criterion) - getattr(result, criterion)) / 2
    statistic, alike = 0.0, 1.0
    if variance > _SAME:
        statistic, alike = (
            gain / math.sqrt(variance),
            _chance_if_alike(variance, first, second, data, rng),
        )
    pvalue = 2 * float(ndtr(-abs(statistic)))
    names = [fit.model._label() for fit in (result, other)]
    notes = f"A positive statistic favours {names[0]}, and a negative one {names[1]}."
    if alike > max(pvalue, 0.05):
        notes += " The two fits may tend to one law, and the p-value is that of this hypothesis."
    if result.ranks:
        ties = "stands for its interval of ranks" if result.ties == "interval" else "has one rank"
        notes += f" The variance allows for the ranks. Each tie {ties}, as in the fits."
    return HypothesisResult(
        statistic=statistic,
        pvalue=max(pvalue, alike),
        _title="Vuong's test",
        _notes=(notes, *dict.fromkeys(result._notices + other._notices)),
    )


def _check_alike(result: FitResult, other: FitResult, *specs: Specification) -> None:
    if not {result.method, other.method} <= {"ml", "sequential"}:
        raise ValueError('vuong_test compares maxima of likelihoods. Fit both with method="ml".')

    def features(fit: FitResult, data: Observations) -> dict[str, list[Any]]:
        by_label = fit.columns and other.columns and {*(result.columns or ())} == {*other.columns}
        order = np.argsort(
            list(map(str, fit.columns or ())) if by_label else np.arange(fit.model.dim),
            kind="stable",
        )
        masks = fit.model._masks() if isinstance(fit.model, Censored) else {}
        joint = fit.model.model if isinstance(fit.model, Censored) else fit.model
        margins = getattr(joint, "_margins", ())
        jumps = [(m._discrete, *m._atoms) for m in margins] or [(False,) * 3] * fit.model.dim
        return {
            "ranks or ties": [fit.ranks, data.tied is None],
            "Empirical margins": [np.isin(order, list(data.ranked))],
            "data": [data.values[:, order]],
            "weights": [data.weights],
            "serial or clusters": [data.dependence is None, _clusters(data)],
            "masks": [
                np.broadcast_to(masks.get(n, False), data.values.shape)[:, order]
                for n in ("right", "left", "missing")
            ],
            "discrete columns or atoms": [np.array(jumps)[order]],
        }

    ours, theirs = (
        features(fit, spec.data) for fit, spec in zip((result, other), specs, strict=True)
    )
    for what in ours:
        if not all(
            np.array_equal(a, b, equal_nan=True)
            for a, b in zip(ours[what], theirs[what], strict=True)
        ):
            raise ValueError(
                f"vuong_test needs likelihoods of the same rows, and these fits differ in their "
                f"{what}. Fit both models to the same data, in the same way."
            )


def _clusters(data: Observations) -> Any:
    return () if data.dependence is None or data.dependence.clusters is None else data.dependence[0]


def _terms(fit: FitResult, spec: Specification) -> _Terms:
    objective, x = spec.objective(with_scores=True), fit._x
    logs = row_log_likelihoods(objective, x, spec.data)
    # A parameter on a boundary counts as known.
    inside = np.array(
        [not s.bounded or abs(x[i]) < 10 for i, (_, s) in enumerate(fit._space.coordinates)], bool
    )
    if fit._has_errors():
        inside = ~np.isnan(np.diag(fit._x_cov))
    if not inside.any():
        return _Terms(logs, np.zeros((len(logs), 0)), np.zeros((len(logs), 0)))
    whole = own = with_atoms(objective, x, objective.expand(x))
    scores = equations = row_scores(whole, spec.data)[:, inside]
    if spec.method == "sequential":
        own = edges_of(spec).expand(x, jointly=False)
        equations = row_scores(own, spec.data)[:, inside]
    influences = equations @ np.linalg.pinv(own.information[np.ix_(inside, inside)]).T
    if spec.method == "sequential":
        # This estimate is not the likelihood's maximum, so its error moves that to first order.
        logs = logs + influences @ whole.gradient[inside]
    return _Terms(logs, scores, influences)


def _chance_if_alike(
    variance: float, first: _Terms, second: _Terms, data: Observations, rng: np.random.Generator
) -> float:
    """Find the chance of so large an n ω² if both fits tend to one law.

    The difference in a row is then its scores times the errors of the estimates. So n ω² is a
    quadratic form in those errors, which is a weighted sum of χ² variables.
    """
    errors = spread(np.hstack([first.influences, second.influences]), data)
    weights = np.linalg.eigvals(
        errors @ spread(np.hstack([first.scores, -second.scores]), data)
    ).real
    draws = sum(
        (w * rng.standard_normal(_DRAWS) ** 2 for w in weights if w > 1e-6), np.zeros(_DRAWS)
    )
    return float(np.mean(draws >= variance))
