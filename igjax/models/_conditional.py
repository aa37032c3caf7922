"""The law of some columns of a `Joint`, given the others."""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import constraints

from igjax._jax import any_column, common_dtype, is_traced, to_rank, with_any_sharding
from igjax._numerics import Tails, from_logit, keep_faces, logit, open_uniform, solve
from igjax._programs import DrawProgram, RowProgram
from igjax.copulas import ConditionalLaw, Copula
from igjax.core import in_range, nan_unless
from igjax.margins import Margin, Reading, each_column, row_support
from igjax.models._boxes import log_mass
from igjax.models._cells import Cells, Kind, at_atoms, options
from igjax.models._likelihood import checked_log_likelihood
from igjax.models._reader import RowReader


class JointConditional(ConditionalLaw):
    """What `Joint.condition` returns. With one column left, `icdf` is a regression quantile."""

    _range = constraints.real

    def __init__(self, model: RowReader, given: Mapping[int, ArrayLike]) -> None:
        super().__init__(model, given)
        for j, value in self.given.items():
            margin = model._margins[j]
            if not is_traced((margin, value)) and not np.all(margin._contains(np.asarray(value))):
                raise ValueError(
                    f"condition: column {j} has a value outside the support of its margin, "
                    f"{margin!r}. Give one that the column can take."
                )

    @property
    def support(self) -> constraints.Constraint:
        margins = self._margins
        return row_support(margins) if self.event_shape else margins[0].support

    @property
    def has_rsample(self) -> bool:
        return all(margin.has_rsample for margin in self._margins)

    @property
    def _margins(self) -> list[Margin]:
        return [self.model._margins[j] for j in self._rest]

    @property
    def _is_exact(self) -> bool:
        """Whether each given value is a point on the copula's scale, and not an interval."""
        return not any(self.model._margins[j]._jumps for j in self.given)

    def _integrates(self) -> bool:
        return self.model.copula._has_costly_cdf()

    def _kinds(self, rest: Kind) -> np.ndarray:
        kinds = self.model._kinds()
        kinds[list(self._rest)] = rest
        return kinds

    def _likelihood(self, x: Array, kinds: np.ndarray) -> Array:
        return checked_log_likelihood(self.model, x, kinds, self.model._route(options(kinds)))

    def _prepare(self, value: Array) -> tuple[RowReader, Array, Array, Reading]:
        joint, x, valid = self.model._prepare(self._point(value))
        reading = joint._read(x)
        valid &= reading.inside[..., list(self.given)].all(-1) & ~any_column(jnp.isnan(x))
        return joint, x, valid, reading

    @RowProgram
    def _row(self, value: Array) -> tuple[Array, Array]:
        return self._prepare(value)[1:3]

    # The likelihoods are compiled by themselves, so that they can warn of an approximated row.

    @with_any_sharding
    def _log_prob(self, value: Array) -> Array:
        x, valid = self._row(value)
        whole, known = (
            self._likelihood(x, k) for k in (self.model._kinds(), self._kinds(Kind.ABSENT))
        )
        return _ratio(whole, known, valid, in_logs=True)

    @with_any_sharding
    def _probability(self, value: Array, *, above: bool) -> Array:
        if self._is_exact:
            return self._at_a_point(value, above=above)
        x, valid = self._row(value)
        side = self._likelihood(x, self._kinds(Kind.ABOVE if above else Kind.BELOW))
        known = self._likelihood(x, self._kinds(Kind.ABSENT))
        return _ratio(side, known, valid, in_logs=False)

    @RowProgram.costly_if(lambda law, *_, **__: law.event_shape and law._integrates())
    def _at_a_point(self, value: Array, *, above: bool) -> Array:
        joint, _, valid, reading = self._prepare(value)
        given = tuple(self.given)
        if self.event_shape:
            p = joint.copula._orthant(reading.through, (above,) * joint.dim, given)
        else:
            p = joint.copula._rosenblatt(reading.through, given, self._rest).column(0)[above]
        return nan_unless(valid, p)

    def _invert(self, w: Array, at: str) -> Array:
        """Map conditional probabilities to the other columns, by the margins' method named `at`."""
        joint, x, valid, reading = self._prepare(w)
        is_given = to_rank(np.isin(np.arange(joint.dim), list(self.given)), x.ndim)
        before = reading.before.where(is_given, Tails.of(x))
        through = reading.through.where(is_given, Tails.of(x))
        if self._is_exact:
            u = joint.copula._inverse_rosenblatt(through, tuple(self.given), self._rest)
        else:
            u = self._solve(joint, before, through)
        margins = [joint._margins[j] for j in self._rest]
        values = each_column(lambda margin, p: getattr(margin, at)(p), margins, u)
        valid &= in_range(x[..., self._rest], constraints.unit_interval).all(-1)
        values = nan_unless(valid[..., None], values)
        return values if self.event_shape else values[..., 0]

    def _solve(self, joint: RowReader, before: Tails, through: Tails) -> Tails:
        """Invert the Rosenblatt transform numerically, when some given cells are intervals."""
        kinds, goals = self._kinds(Kind.ABSENT), through.columns(self._rest)
        for j in self._rest:
            found = _conditional_quantile(joint, before, through, kinds, j)
            before, through = (_with_column(end, j, found) for end in (before, through))
            kinds = np.where(np.arange(joint.dim) == j, Kind.EXACT, kinds)
        return keep_faces(goals, through.columns(self._rest))

    @with_any_sharding
    @RowProgram.costly_if(lambda law, _: not law._is_exact and law._integrates())
    def _quantile(self, q: Array) -> Array:
        return self._invert(q, "_value_at")

    @with_any_sharding
    @DrawProgram.costly_if(lambda law, *_, **__: not law._is_exact and law._integrates())
    def _sample(self, key: Array, *, sample_shape: tuple[int, ...]) -> Array:
        w = open_uniform(key, self.shape(sample_shape), common_dtype(self))
        return self._invert(w.lower, "_draw_at")


@RowProgram
def _ratio(log_part: Array, log_known: Array, valid: Array, *, in_logs: bool) -> Array:
    """Divide a likelihood by that of the given cells, to give a log density or a probability."""
    if in_logs:
        return nan_unless(valid, jnp.where(log_part == -jnp.inf, log_part, log_part - log_known))
    return nan_unless(valid, jnp.minimum(jnp.exp(log_part - log_known), 1))


def _with_column(u: Tails, j: int, value: Tails) -> Tails:
    return jax.tree.map(lambda a, b: a.at[..., j].set(b), u, value)


def _conditional_quantile(
    joint: RowReader, before: Tails, through: Tails, kinds: np.ndarray, j: int
) -> Tails:
    """Solve for the quantile of column j, given the cells that are not `ABSENT`.

    On entry, column j of `through` holds the probability p. The root u satisfies

        log P(Uⱼ ≤ u, given cells) − log P(Uⱼ > u, given cells) = logit p.
    """
    sides = np.array(
        [np.where(np.arange(len(kinds)) == j, k, kinds) for k in (Kind.BELOW, Kind.ABOVE)]
    )
    route = joint._route(options(sides))

    def excess(odds: Array, copula: Copula, before: Tails, through: Tails, goal: Array) -> Array:
        low, high = (_with_column(end, j, from_logit(odds)) for end in (before, through))

        def mass(kinds: Array | np.ndarray) -> Array:
            end, kinds = at_atoms(low, high, jnp.broadcast_to(kinds, low.lower.shape))
            return log_mass(copula, Cells.of(low, end, kinds), route)[0]

        below, above = jax.vmap(mass)(sides)
        return below - above - goal

    goal = logit(through.column(j))
    return from_logit(solve(excess, goal, (joint.copula, before, through, goal), method="newton"))
