"""Sampling the posterior of any model that `fit` takes."""

import functools
import itertools
from collections.abc import Callable, Mapping
from typing import Any, Literal

import numpy as np
import numpy.typing as npt
from numpyro.distributions import Distribution

from igjax._jax import PyTree, in_host_settings
from igjax._programs import is_laid_out_by_row, side_by_side
from igjax.bayes._chains import AIMS, Run, Sampler
from igjax.bayes._chart import Chart
from igjax.bayes._coefficients import coefficient_priors, coefficient_spreads
from igjax.bayes._density import MOST_MODES, Density, Mode, find_modes
from igjax.bayes._diagnostics import MOST_DIVERGENT, faults, mixing
from igjax.bayes._jumps import memberships
from igjax.bayes._nuts import Compiled, Replayed
from igjax.bayes._priors import Choice, choose_priors
from igjax.bayes._result import PosteriorResult
from igjax.bayes._sandwich import widened
from igjax.core import Parametric
from igjax.inference import FitResult, check_seed, progress_bar, result_of, specify_fit
from igjax.inference.data import automatic_layout, read_data
from igjax.inference.likelihood import (
    FIRST,
    Estimate,
    Fixed,
    Looped,
    Objective,
    Specification,
    unknown_covariance,
)
from igjax.inference.methods import Maximiser


def posterior(
    model: type[Parametric] | Parametric | Callable[[PyTree], Parametric],
    data: npt.ArrayLike,
    *,
    priors: Mapping[str, Distribution] | None = None,
    init: PyTree = None,
    fixed: Fixed = None,
    weights: npt.ArrayLike | None = None,
    ranks: bool = False,
    ties: Literal["average", "interval"] = "average",
    draws: int = 1000,
    warmup: int = 500,
    chains: int = 4,
    seed: int = 0,
    target_accept: float | None = None,
    progress: bool = True,
) -> PosteriorResult:
    """Sample the posterior of a model's parameters by NUTS, in float64 where the device has it.

    Args:
        model: As for `fit`: a class, an instance, or a function from parameters to a model.
        data: As for `fit`.
        priors: NumPyro distributions, by the names that `fit` gives the parameters. The others get
            default priors, which the result prints.
        init: As for `fit`. The default priors of a function's parameters are centred there.
        fixed: As for `fit`.
        weights: How many times each row counts. Their sum is the sample size.
        ranks: Replace each column by its ranks, and widen the posterior to allow for that.
        ties: As for `fit`.
        draws: The draws that each chain keeps.
        warmup: The steps before those, in which the sampler is tuned.
        chains: How many. They share the cores, and all devices.
        seed: The same seed gives the same draws.
        target_accept: The acceptance rate to which the step size is tuned. By default it is 0.85,
            or 0.95 if the warm-up diverges. If the draws still do, they are made again at 0.99.
        progress: Show a progress line on a terminal.

    Returns:
        The result. Look at `converged` and `message`: chains that fail do not raise.

    Raises:
        ValueError: On bad input, before any sampling.
    """
    _check_settings(draws, warmup, chains, target_accept)
    check_seed(seed)
    if isinstance(model, FitResult):
        raise ValueError("posterior takes a model, as fit does. Pass result.model, and the data.")
    with in_host_settings(), automatic_layout(data):
        options: dict[str, Any] = {"init": init, "fixed": fixed, "weights": weights, "ties": ties}
        spec = specify_fit(model, read_data(data), ranks=ranks, **options)
        spec = spec._replace(data=spec.data.on_host())
        target = _Target(spec, priors)
        with progress_bar("posterior", progress, chains * (warmup + draws)) as bar:
            target.prepare()
            sampler = Sampler(target.nuts, target.density, target.modes, chains, seed)
            sampler.warm_up(warmup, bar, target_accept)
            run, notices = sampler.run(draws, bar), []
            if target_accept is None and warmup and run.steps.diverged.mean() > MOST_DIVERGENT:
                notices.append(
                    f"At first {run.steps.diverged.sum():,.0f} steps diverged, so the draws were "
                    f"made again with target_accept={AIMS[2]}."
                )
                bar.total += chains * (warmup // 2 + draws)
                sampler.warm_up(warmup // 2, bar, AIMS[2])
                run = sampler.run(draws, bar)
        return _result(target, run, warmup, sampler.aim, notices)


def _check_settings(draws: int, warmup: int, chains: int, aim: float | None) -> None:
    for name, value, least in (("draws", draws, 1), ("warmup", warmup, 0), ("chains", chains, 1)):
        if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
            raise ValueError(f"{name} = {value!r} is out of range. Use an integer from {least}.")
    if aim is not None and not (isinstance(aim, float | np.floating) and 0 < aim < 1):
        raise ValueError(f"target_accept = {aim!r} is out of range. Use a value in (0, 1).")


class _Target:
    """A posterior: its priors, its maxima, and the programs that evaluate it."""

    def __init__(self, spec: Specification, priors: Mapping[str, Distribution] | None) -> None:
        self.spec, self._priors = spec, priors
        if not (size := len(spec.problem.space.coordinates)):
            raise ValueError("The model has no free parameter, and so has no posterior. Use fit.")
        self._choose(np.ones(size))

    def _choose(self, spreads: np.ndarray) -> None:
        """Set the priors. `spreads` are those of the coefficients, if the model is a function."""
        problem, (values, weights, *_) = self.spec.problem, self.spec.data
        if problem.given is None:
            defaults = coefficient_priors(problem, spreads)
        else:
            rows = np.where(weights[:, None] > 0, values, np.nan)
            defaults = dict(problem.example._fit_hints().priors(rows))
        self.choices: list[Choice] = choose_priors(problem, defaults, self._priors)
        self._units = {name: prior.spread for name, prior in defaults.items()}
        self.chart = Chart.of(problem.space, self.choices, self._units)

    def _sampler(self) -> Compiled | Replayed:
        spec = self.spec
        if spec.data.tied is not None:
            return Replayed(lambda: self.density)
        likelihood = spec.likelihood()
        is_whole = spec.has_covariates or not is_laid_out_by_row(spec.problem.example)
        return Compiled(
            self.chart, likelihood if is_whole else Looped.of(likelihood), spec.data.total
        )

    def prepare(self) -> None:
        """Find the maxima, while the sampler's program is loaded or compiled."""
        self.nuts = self._sampler()
        size = len(self.spec.problem.space.coordinates)
        side_by_side([[functools.partial(self.nuts.prepare, size)], [self._search]], threads=2)
        if isinstance(self.nuts, Compiled):
            self.nuts.target = self.chart, *self.nuts.target[1:]

    def _search(self) -> None:
        problem, maximiser = self.spec.problem, Maximiser(self.spec)
        found = maximiser.maxima(FIRST)
        if problem.given is None:
            x = np.where(np.isfinite(found.x[0]), found.x[0], problem.starts[0][0])
            self._choose(coefficient_spreads(problem, x, self.spec.data.sample()[0]))
        # The prior can rule out the estimate, or the likelihood have no regular maximum.
        others = maximiser.begin(FIRST, problem.starts + problem.fallbacks).starts[0]
        self._climb(maximiser.objective, starts := np.vstack([found.x, others]))
        if len(problem.space.coordinates) == 1 and (ends := self._possible_range()):
            self.choices = [self.choices[0]._replace(ends=ends)]
            self.chart = Chart.of(problem.space, self.choices, self._units)
            self._climb(maximiser.objective, starts)

    def _possible_range(self) -> tuple[float, float] | None:
        """Find where a row leaves the support, if that is near, as it is for a weak Clayton.

        A chain would diverge there, so the parameter's coordinate is made to end there instead.
        """
        (choice,), mode = self.choices, self.modes[0]
        ends = [float(np.squeeze(end)) for end in choice.ends]
        for side, way in enumerate((-1, 1)):
            inside, outside = mode.z, mode.z + way * min(10 * abs(mode.root.item()), 5)
            if choice.rule or np.isfinite(self.density(outside[None])[0]):
                continue
            for _ in range(40):
                middle = (inside + outside) / 2
                is_inside = np.isfinite(self.density(middle[None])[0])
                inside, outside = (middle, outside) if is_inside else (inside, middle)
            ends[side] = self.density.parameters(self.density.charted(inside[None]).x).item()
        return (
            (ends[0], ends[1]) if ends != [float(np.squeeze(end)) for end in choice.ends] else None
        )

    def _climb(self, objective: Objective, x: np.ndarray) -> None:
        problem, self.density = (
            self.spec.problem,
            Density(self.chart, objective, self.spec.data.total),
        )
        starts = self.density.coordinates(x)
        starts = starts[np.isfinite(starts).all(1)]
        places = {name: i for i, (name, _) in enumerate(problem.space.coordinates)}
        rivals = {places[c.slot.name]: c.rivals for c in self.choices if c.rivals}
        self.modes, self.is_complete = find_modes(self.density, starts, rivals)
        if not self.modes:
            raise ValueError(
                "The posterior is 0 at the estimate and at every start value: under those that the "
                "priors allow, some row is impossible. Widen the priors, pass other values in "
                "init, or choose another model."
            )


def _result(
    target: _Target, run: Run, warmup: int, aim: float, notices: list[str]
) -> PosteriorResult:
    spec, density, modes = target.spec, target.density, target.modes
    flat, shape = run.z.reshape(-1, density.size), run.z.shape
    x = plain = density.charted(flat).x.reshape(shape)
    problems: list[str] = []
    if spec.data.ranked:
        moved, factors = widened(flat, density, modes, spec.data)
        x = density.charted(moved).x.reshape(shape)
        (notices if np.isfinite(factors).all() else problems).insert(0, _about_ranks(factors))

    peak = density.charted(modes[0].z[None]).x[0]
    loglik = density.objective.with_gradient(peak)[0] * spec.data.total
    fit = result_of(spec, Estimate(peak, unknown_covariance(len(peak)), loglik, True, "", 0))
    with np.errstate(all="ignore"):
        watched = spec.problem.space.free_values(x.reshape(flat.shape)).reshape(shape)
    names = list(map(fit._labeller(), fit.names))
    if len(modes) > 1:
        labels = memberships(modes, flat).argmax(1).reshape(shape[:2])
        notices.append(_about_modes(target, modes, labels, names))
    notices += _unsearched(target) + _long_tails(watched, names)
    diverged = run.steps.diverged > 0
    problems += _invalid(spec, x.reshape(flat.shape)) + faults(
        names, mixing(watched), diverged, aim
    )
    verdict = "Not converged." if problems else "The chains have converged."
    steps = run.steps
    return PosteriorResult(
        converged=not problems,
        _ranked=bool(spec.data.ranked),
        _verdict=" ".join([verdict, *problems]),
        _notices=(*notices, *fit._notices),
        priors={choice.about: choice.text for choice in _in_order(target)},
        warmup=warmup,
        _fit=fit,
        _x=x,
        _plain=plain,
        _stats={
            "lp": -steps.potential,
            "energy": steps.energy,
            "step_size": steps.step_size,
            "n_steps": steps.leapfrogs.astype(int),
            "acceptance_rate": steps.acceptance,
            "diverging": diverged,
        },
    )


def _in_order(target: _Target) -> list[Choice]:
    return sorted(target.choices, key=lambda c: target.spec.problem.space.slots.index(c.slot))


def _about_ranks(factors: np.ndarray) -> str:
    if not np.isfinite(factors).all():
        return (
            "The sandwich that allows for the ranks is not finite, so intervals are too narrow. "
            "Use bootstrap, or give the margins a model."
        )
    span = " to ".join(dict.fromkeys(f"{f:.2f}" for f in (factors.min(), factors.max())))
    return (
        "A plain posterior takes the ranks as exact, and can be too narrow. These draws are "
        f"adjusted by the sandwich, which widens them {span} times."
    )


def _about_modes(target: _Target, modes: list[Mode], labels: np.ndarray, names: list[str]) -> str:
    z = np.array([mode.z for mode in modes])
    sizes = np.linalg.norm(modes[0].root, axis=1)
    # The parameter that best tells the maxima apart stands for each.
    telling = int(np.argmax(np.ptp(z, axis=0) / sizes))
    values = target.spec.problem.space.free_values(target.density.charted(z).x)[:, telling]
    shares = ", ".join(f"{np.mean(labels == k):.1%} near {x:.3g}" for k, x in enumerate(values))
    return (
        f"The posterior has {len(modes)} maxima, and the chains jump between them. The draws of "
        f"{names[telling]} lie {shares}. A mean can fall between them: look at the draws."
    )


def _long_tails(values: np.ndarray, names: list[str]) -> list[str]:
    with np.errstate(over="ignore", invalid="ignore"):
        (low, high), means = np.quantile(values, [0.1, 0.9], (0, 1)), values.mean((0, 1))
    odd = [names[i] for i in np.flatnonzero((means < low) | (means > high))]
    notice = (
        f"The mean of {', '.join(odd[:5])} rests on a few draws in a long tail: use the median."
    )
    return [notice] * bool(odd)


def _invalid(spec: Specification, x: np.ndarray) -> list[str]:
    """Look at the most extreme draws for parameters that are in range, and yet give no copula."""
    extremes = x[np.unique([x[:, :3].argmin(0), x[:, :3].argmax(0)])]
    found = filter(None, (spec.problem.model(own)._fit_hints().fault() for own in extremes))
    text = "At some draws, {}. Give priors that rule those out."
    return [text.format(fault) for fault in itertools.islice(found, 1)]


def _unsearched(target: _Target) -> list[str]:
    """Say so if the posterior may have a maximum that the chains would never reach."""
    problem = target.spec.problem
    if not target.is_complete:
        return [
            f"The posterior has more than {MOST_MODES} maxima, and the draws may not give each its "
            "right share. Give tighter priors, or hold some parameters with fixed=."
        ]
    if problem.given is not None:
        return []
    names = [n for n, prior in problem.example._fit_hints().priors(None).items() if prior.rivals]
    notice = (
        f"The likelihood can have several maxima in {', '.join(names)}. For a function, the chains "
        "start at the one that init leads to, and the draws do not give another its share. Run "
        "again from another init, and compare."
    )
    return [notice] * bool(names)
