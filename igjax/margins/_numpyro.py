"""NumPyro's distributions as margins."""

import math
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from numpyro.distributions import Distribution, biject_to, constraints

from igjax._parameters import Parameter
from igjax.generators._numpyro_radial import free_arguments
from igjax.margins import _continuous, _discrete
from igjax.margins._base import Margin
from igjax.special._logspace import Tails
from igjax.special._roots import costly_root

STAND_INS: dict[type, type[Margin]] = {
    getattr(dist, name): kind
    for module in (_continuous, _discrete)
    for name, kind in vars(module).items()
    if isinstance(kind, type) and issubclass(kind, _continuous.StandIn) and hasattr(dist, name)
}


def as_margin(law: Any, column: int) -> Margin:
    owner = f"Joint: the margin of column {column}"
    if isinstance(law, Margin):
        return law
    if not isinstance(law, Distribution) or law.event_shape:
        raise ValueError(
            f"{owner} must be a scalar NumPyro distribution with its parameters, such as "
            f"numpyro.distributions.Normal(0.0, 1.0); received {law!r}."
        )
    inner = law.base_dist if isinstance(law, dist.ExpandedDistribution) else law
    if kind := STAND_INS.get(type(inner)):
        values = {name: getattr(inner, name) for name in kind.arg_constraints}
        if inner is not law:
            values = {name: jnp.broadcast_to(v, law.batch_shape) for name, v in values.items()}
        if math.prod(law.batch_shape) > 1:  # NumPyro gives a shared parameter the rank of the rest
            values = {
                n: v.reshape(()) if np.ndim(v) and v.size == 1 else v for n, v in values.items()
            }
        try:
            return kind(**values)
        except ValueError as error:
            raise ValueError(f"{owner} is invalid. {error}") from None
    if law.support.is_discrete:
        raise ValueError(
            f"{owner} is a {type(law).__name__}, and has no cdf here. The discrete margins are "
            "Bernoulli, Binomial, Poisson and the negative binomials."
        )
    margin = Foreign(law)
    if not margin._has("cdf"):
        raise ValueError(
            f"{owner} is a {type(law).__name__}, which has no cdf. Give it one in a subclass, or "
            "use another family or margins.Empirical."
        )
    return margin


class Foreign(Margin):
    """Any other continuous distribution. Its upper tail is 1 − cdf, and no better."""

    pytree_data_fields = ("law", "values")
    _stacks = False

    def __init__(self, law: Distribution) -> None:
        self.law, self.values = law, free_arguments(law)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.law.batch_shape

    def __repr__(self) -> str:
        return super().__repr__().replace("Foreign", type(self.law).__name__, 1)

    def _can_slice(self) -> bool:
        return not self.batch_shape  # which NumPyro stores apart from the parameters

    def _map_leaves(self, f: Callable[[Any, int], Any]) -> Self:
        return self

    def _original(self) -> Distribution:
        return self.law

    def _arguments(self) -> dict[str, Any]:
        return self.values

    def _parameters(self) -> dict[str, Parameter]:
        ranges = type(self.law).arg_constraints
        return {name: Parameter(value, ranges[name]) for name, value in self.values.items()}

    def _replace(self, values: dict[str, Any]) -> Self:
        if not values:
            return self
        return self.tree_unflatten((), (type(self.law)(**values, validate_args=False), values))

    def _has(self, method: str) -> bool:
        try:
            jax.eval_shape(lambda law: _loosely(getattr(law, method), 0.5), self.law)
        except (NotImplementedError, ImportError):  # an icdf may need TensorFlow Probability
            return False
        return True

    def _ends(self) -> tuple[Any, Any]:
        support = self.law.support
        return getattr(support, "lower_bound", -np.inf), getattr(support, "upper_bound", np.inf)

    def _contains(self, x: Any) -> Any:
        return _loosely(super()._contains, x)

    def _harmless(self, x: Array) -> Array:
        return _loosely(super()._harmless, x)

    def _read(self, x: Array) -> Any:
        return _loosely(super()._read, x)

    def _log_density(self, x: Array) -> Array:
        return self.law.log_prob(x).astype(x.dtype)

    def _tails(self, x: Array) -> Tails:
        p, step = self.law.cdf(x).astype(x.dtype), jnp.finfo(x.dtype).epsneg
        return Tails(p, jnp.where(p < 1, 1 - p, step / 2))

    def _value_at(self, p: Tails) -> Array:
        return _loosely(super()._value_at, p)

    def _draw_at(self, p: Tails) -> Array:
        return _loosely(super()._draw_at, p)

    def _quantile(self, p: Tails) -> Array:
        q = jnp.minimum(p.lower, 1 - jnp.finfo(p.lower.dtype).epsneg)
        if self._has("icdf"):
            return self.law.icdf(q).astype(q.dtype)

        def excess(z: Array, law: Distribution, q: Array) -> Array:
            return (law.cdf(_onto(law)(z)) - q) / jnp.minimum(q, 1 - q)

        return _onto(self.law)(costly_root(excess, jnp.zeros_like(q), (self.law, q)))


def _onto(law: Distribution) -> Callable[[Array], Array]:
    support = law.support
    return biject_to(constraints.real if constraints.is_dependent(support) else support)


def _loosely(f: Callable[..., Any], *args: Any) -> Any:
    """NumPyro's distributions count on rank promotion."""
    with jax.numpy_rank_promotion("allow"):
        return f(*args)
