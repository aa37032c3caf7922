"""Estimation by maximum likelihood, for a batch of problems. `fit` is a batch of one."""

from collections.abc import Iterator

import numpy as np
from scipy.special import expit
from tqdm import tqdm

from igjax._jax import gathered
from igjax.copulas import Copula, Orientation
from igjax.core import column_names
from igjax.inference.data import Observations, effective_weights, score_notices
from igjax.inference.likelihood import (
    FIRST,
    Estimate,
    Objective,
    Specification,
    covariance,
    with_atoms,
)
from igjax.inference.optimise import Ascent, Diagnosis, Limits, Maxima, Search, fit_message

# Half the 95% point of χ² with one degree of freedom.
SIGNIFICANT_GAIN = 1.92
# A sketch ends at this shortfall, or after this many steps.
_SKETCH_SHORTFALL, _SKETCH_STEPS = 6e-3, 25
# It also ends if a step would close only this share of the gap to its aim, unless that gap is
# within this much of the log-likelihood, which a lumpy one can make up late.
_HOPELESS, _WITHIN_REACH = 0.05, 5.0
# A parameter beyond the first may have brought Kendall's tau within the second of ±1.
_HUGE, _ALL_BUT_PERFECT = 1e9, 1e-7


class Maximiser(Search):
    """It finds the maximum of each problem of a specification, from every start that may matter."""

    def __init__(
        self, spec: Specification, bar: tqdm | None = None, with_scores: bool = False
    ) -> None:
        super().__init__(spec, spec.objective(with_scores), bar)
        self._sketched: Ascent | None = None
        self._estimates: dict[int, tuple[np.ndarray, float, float]] = {}

    def sketch(self, aims: np.ndarray) -> Maxima:
        """Climb every problem a little way, to see which are worth taking to their `maxima`.

        `aims` has a mean log-likelihood for each, below which a result is of no use.
        """
        every = np.arange(self.spec.data.count)
        if self._needs_no_search():
            return self._without_search(every)
        self._sketched = ascent = self.begin(every, self.spec.problem.starts)
        aims = aims - _WITHIN_REACH / self.rows
        ascent.run(ascent.climbers, _SKETCH_SHORTFALL, _SKETCH_STEPS, aims, _HOPELESS)
        best = ascent.ranked(every)[:, 0]
        return Maxima.at(ascent.optimiser.x[best], ascent.optimiser.value[best])

    def maxima(self, which: np.ndarray) -> Maxima:
        """Find the maxima of some problems, and judge whether they are regular ones."""
        if self._needs_no_search():
            return self._without_search(which)
        problem = self.spec.problem
        if self._sketched is None:
            best = self.finish(self.begin(which, problem.starts))
        else:
            best = self.finish(self._sketched, which)
        if problem.fallbacks:
            best, won = self._again(which, best, ~best.ordinary, problem.fallbacks)
            best.restarted[won] = True
        if self.hints.has_spikes:
            each = [[x] for basin in problem.starts + problem.fallbacks for x in basin]
            best = self._again(which, best, ~best.converged, each)[0]
        return self._with_edges(which, self._among_rivals(which, best))

    def _needs_no_search(self) -> bool:
        return self.spec.problem.estimates_itself or not self.spec.problem.space.coordinates

    def _without_search(self, which: np.ndarray) -> Maxima:
        """Evaluate a model that has nothing to fit, or let its family estimate itself."""
        size = len(self.spec.problem.space.coordinates)
        found = Maxima.at(np.zeros((len(which), size)), np.zeros(len(which)))
        for k, problem in enumerate(which.tolist() if size else ()):
            if problem not in self._estimates:
                self._estimates[problem] = self._own_estimate(self.spec.data.take(problem))
            found.x[k], found.value[k], found.dof[k] = self._estimates[problem]
        if not size:
            found.value[:] = self.objective.evaluate(which, found.x).value
        found.converged[:] = np.isfinite(found.value)
        found.fault[~found.converged] = "the likelihood is not finite"
        return found

    def _own_estimate(self, data: Observations) -> tuple[np.ndarray, float, float]:
        """Give a pair's x, its mean log-likelihood and its degrees of freedom."""
        assert self.hints.estimate is not None
        (space, _, example, *_), data = self.spec.problem, data.on_host()
        z = Orientation.of(example).inward(data.pair_logits()[0][:, data.weights > 0])
        weights = effective_weights(data.weights[data.weights > 0])
        params, dof, logs = self.hints.estimate(expit(z), weights)
        with np.errstate(divide="ignore"):
            return space.vector(params, inside=0), weights @ logs / weights.sum(), dof

    def _again(
        self, which: np.ndarray, best: Maxima, wanted: np.ndarray, basins: list[list[np.ndarray]]
    ) -> tuple[Maxima, np.ndarray]:
        """Search the `wanted` problems from other starts, and list those that gain by it."""
        rows = np.flatnonzero(wanted & (self.steps[which] < self.spec.max_steps))
        if not len(rows):
            return best, rows
        return best.improved(rows, self.finish(self.begin(which[rows], basins)))

    def _among_rivals(self, which: np.ndarray, best: Maxima) -> Maxima:
        """Search again from the starts that a fitted model suggests, while that improves it."""
        if self.spec.problem.given is None or not self.hints.data:
            return best
        worth = self.hints.data.has_rivals(*self.spec.data.take(which).sample())
        for k in np.flatnonzero(best.converged & worth):
            own = self.spec.take(which[k])
            problem, sample = own.problem, own.data.sample()
            free = {slot.name for slot in problem.space.slots if slot.free}
            while True:
                rivals = problem.model(best.x[k])._fit_hints().data.rivals(*sample)
                fitted = problem.space.params(best.x[k])
                moves = ({name: x for name, x in rival.items() if name in free} for rival in rivals)
                basins = [[problem.space.vector(fitted | move)] for move in moves if move]
                wanted = (np.arange(len(which)) == k) & bool(basins)
                best, won = self._again(which, best, wanted, basins)
                if not len(won):
                    break
        return best

    def _with_edges(self, which: np.ndarray, found: Maxima) -> Maxima:
        """Mark the estimates whose likelihood is too far from quadratic for Wald's errors."""
        has_errors = found.converged & (found.statuses == 0).any(1)
        # The gain is that over independence, whose log-likelihood is 0.
        gains = found.value * np.atleast_1d(self.spec.data.evidence)[which]
        if self.hints.singular_at_independence:
            found.edge[has_errors & (gains > -1e-3) & (gains < SIGNIFICANT_GAIN)] = "independence"
        for k, power in self.hinted("edge_power", which, found.x).items():
            if found.edge[k] == "maximum" and power < 0:
                found.refuse(k, "")
                found.edge[k] = "unbounded"
            elif power <= 1 and has_errors[k] and not found.edge[k]:
                found.edge[k] = "irregular"
        for k in self._at_perfect_dependence(which, found):
            found.refuse(k, "")
            found.edge[k] = "perfect"
        return found

    def _at_perfect_dependence(self, which: np.ndarray, found: Maxima) -> Iterator[int]:
        """List the maxima of a likelihood that has no bound, and is stopped only by rounding."""
        coordinates = self.spec.problem.space.coordinates
        limits = np.array([np.log(_HUGE) if slot.bounded else _HUGE for _, slot in coordinates])
        limits[[name.startswith("margins.") for name, _ in coordinates]] = np.inf
        is_huge = (abs(found.x) > limits) & (found.statuses == 0)
        for k in np.flatnonzero(found.converged & is_huge.any(1)).tolist():
            x = np.where(is_huge[k], np.clip(found.x[k], -limits, limits), found.x[k])
            model = self.spec.problem.take(which[k]).model(x)
            if isinstance(copula := getattr(model, "copula", model), Copula):
                taus = gathered(copula._tau_matrix())
                pairs = np.triu(taus, 1) if taus.shape[-1] > 1 else taus
                if abs(pairs).max() > 1 - _ALL_BUT_PERFECT:
                    yield k


def covariances(
    spec: Specification, objective: Objective, which: np.ndarray, found: Maxima
) -> np.ndarray:
    """Estimate the covariance of x at the maxima of some problems. It is NaN where it has none."""
    wanted = np.asarray(found.has_error.any(1) & spec.stderr)
    if not wanted.any():
        return np.broadcast_to(np.nan, (*found.x.shape, found.x.shape[1]))
    own, data, rows = found.take(wanted), spec.data.take(which[wanted]), None
    if spec.needs_sandwich:
        rows = with_atoms(objective, own.x[0], objective.scores(which[wanted], own.x))
    x_cov = covariance(own.information, rows, data, ~own.has_error)
    if wanted.all():
        return x_cov
    whole = np.full((len(wanted), *x_cov.shape[1:]), np.nan)
    whole[wanted] = x_cov
    return whole


def described(
    spec: Specification, objective: Objective, found: Maxima, x_cov: np.ndarray, steps: int
) -> Estimate:
    """Put the result of one problem into words. `found` has one row, and `spec` no batch."""
    problem, x, value, diagnosis = spec.problem, found.x[0], found.value[0], Diagnosis.of(found)
    model = problem.model(x)
    hints = model._fit_hints()
    if hints.data and not diagnosis.converged and not diagnosis.edge:
        values, weights, *_ = spec.data.on_host()
        cells = np.where(weights[:, None] > 0, values, np.nan)
        if cause := hints.data.unbounded(cells, column_names(problem.labels, model.dim)):
            diagnosis = Diagnosis(unbounded=cause)
    if np.isfinite(value) and diagnosis.edge != "independence" and not problem.estimates_itself:
        diagnosis = Limits(objective, hints, x, value, spec.data.evidence).judge(diagnosis, x_cov)
    text = fit_message(diagnosis, problem.space.coordinates, hints, steps >= spec.max_steps)
    if problem.estimates_itself and diagnosis.converged:
        text = (
            f"Estimated with {found.dof[0]:.1f} effective degrees of freedom. There are no "
            "standard errors: use bootstrap."
        )
    if found.restarted[0]:
        text += " The start values led nowhere, so the family's own were used."
    dof = None if found.dof[0] == len(x) else float(found.dof[0])
    loglik = float(value * spec.data.total)
    at_boundary = bool(found.statuses.any() or found.edge[0])
    notices = about_scores(spec, objective, x) if diagnosis.converged else ()
    notices += objective.notices(x)
    return Estimate(
        x, x_cov, loglik, diagnosis.converged, text, int(steps), dof, at_boundary, notices
    )


def about_scores(spec: Specification, objective: Objective, x: np.ndarray) -> tuple[str, ...]:
    """Look for autocorrelation that is left over by a model that differs from row to row."""
    if not (spec.problem.has_covariates and len(x)) or spec.problem.estimates_itself:
        return ()
    return score_notices(objective.expansion(x).scores, spec.data)


def maximise_likelihood(
    spec: Specification, bar: tqdm | None, with_scores: bool = False
) -> tuple[Estimate, Objective]:
    """Fit one problem."""
    maximiser = Maximiser(spec, bar, with_scores)
    found, objective = maximiser.maxima(FIRST), maximiser.objective
    x_cov = covariances(spec, objective, FIRST, found)[0]
    return described(spec, objective, found, x_cov, maximiser.steps[0]), objective
