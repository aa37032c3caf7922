"""From the chains to a result, with its verdict and notices."""

import itertools

import numpy as np

from igjax.bayes._chains import Run
from igjax.bayes._density import MOST_MODES, Mode
from igjax.bayes._diagnostics import faults, mixing
from igjax.bayes._jumps import memberships
from igjax.bayes._result import PosteriorResult
from igjax.bayes._sandwich import widened
from igjax.bayes._target import Target
from igjax.bayes.priors import Choice
from igjax.inference import result_of
from igjax.inference.likelihood import (
    Estimate,
    Specification,
    unknown_covariance,
)
from igjax.inference.methods import about_scores


def result_from(
    target: Target, run: Run, warmup: int, aim: float, notices: list[str]
) -> PosteriorResult:
    spec, density, modes = target.spec, target.density, target.modes
    flat, shape = run.z.reshape(-1, density.size), run.z.shape
    x = plain = density.charted(flat).x.reshape(shape)
    problems: list[str] = []
    if spec.needs_sandwich:
        moved, factors = widened(flat, density, modes, spec.data)
        x = density.charted(moved).x.reshape(shape)
        (notices if np.isfinite(factors).all() else problems).insert(
            0, _about_widening(factors, spec)
        )

    peak = density.charted(modes[0].z[None]).x[0]
    loglik = density.objective.with_gradient(peak)[0] * spec.data.total
    found = Estimate(peak, unknown_covariance(len(peak)), loglik, True, "", 0)
    fit = result_of(spec, found._replace(notices=about_scores(spec, density.objective, peak)))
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


def _in_order(target: Target) -> list[Choice]:
    return sorted(target.choices, key=lambda c: target.spec.problem.space.slots.index(c.slot))


def _about_widening(factors: np.ndarray, spec: Specification) -> str:
    taken = ["the ranks as exact"] * bool(spec.data.ranked)
    taken += ["the rows as independent"] * (spec.data.dependence is not None)
    if not np.isfinite(factors).all():
        return (
            f"The sandwich is not finite, so these draws take {' and '.join(taken)}, and intervals "
            "are too narrow. Use bootstrap."
        )
    span = " to ".join(dict.fromkeys(f"{f:.2f}" for f in (factors.min(), factors.max())))
    return (
        f"A plain posterior takes {' and '.join(taken)}, and can be too narrow. These draws are "
        f"adjusted by the sandwich, which widens them {span} times."
    )


def _about_modes(target: Target, modes: list[Mode], labels: np.ndarray, names: list[str]) -> str:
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


def _unsearched(target: Target) -> list[str]:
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
