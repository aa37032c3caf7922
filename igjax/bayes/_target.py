"""What is to be sampled: the priors are set, and the maxima found."""

import functools
from collections.abc import Mapping

import numpy as np
from numpyro.distributions import Distribution

from igjax._jax import tuning
from igjax._programs import is_laid_out_by_row, side_by_side
from igjax.bayes._density import Density, find_modes
from igjax.bayes._looped import Looped
from igjax.bayes._nuts import Compiled, Replayed
from igjax.bayes.priors import Chart, Choice, choose_priors, coefficient_priors, coefficient_spreads
from igjax.inference.likelihood import FIRST, Objective, Specification, Stretch
from igjax.inference.methods import Maximiser


class Target:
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
        if spec.problem.reads_earlier_rows:
            (whole,) = Stretch.cut(likelihood, tuning.CHAIN_BLOCKS, may_grow=True)
            return Compiled(self.chart, whole, spec.data.total)
        is_whole = spec.problem.has_covariates or not is_laid_out_by_row(spec.problem.example)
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
        before = [float(np.squeeze(end)) for end in choice.ends]
        ends = before.copy()
        for side, way in enumerate((-1, 1)):
            inside, outside = mode.z, mode.z + way * min(10 * abs(mode.root.item()), 5)
            if choice.rule or np.isfinite(self.density(outside[None])[0]):
                continue
            for _ in range(40):
                middle = (inside + outside) / 2
                is_inside = np.isfinite(self.density(middle[None])[0])
                inside, outside = (middle, outside) if is_inside else (inside, middle)
            ends[side] = self.density.parameters(self.density.charted(inside[None]).x).item()
        return None if ends == before else (ends[0], ends[1])

    def _climb(self, objective: Objective, x: np.ndarray) -> None:
        problem = self.spec.problem
        self.density = Density(self.chart, objective, self.spec.data.total)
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
