"""The priors and scales of `posterior`, inside a user's own NumPyro model."""

import math
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpy.typing as npt
import numpyro
import numpyro.distributions as dist
from jax import Array
from numpyro.distributions import Distribution, constraints, transforms

from igjax._jax import is_traced, with_rank_promotion
from igjax.bayes.priors import Choice, Scale, choose_priors, unwrapped
from igjax.core import Labels, Parametric, from_partials, kind_of
from igjax.inference.data import read_table
from igjax.inference.likelihood import Fixed, by_position, define_problem

# A draw from a prior is the first of this many that lies within the parameter's present range.
_TRIES = 100
_LOCATED = dist.Normal, dist.LogNormal, dist.Logistic, dist.StudentT, dist.Cauchy, dist.Laplace


def sample_model(
    name: str,
    model: type[Parametric] | Parametric,
    priors: Mapping[str, Distribution] | None = None,
    *,
    fixed: Fixed = None,
    data: npt.ArrayLike | None = None,
    dim: int | None = None,
) -> Any:
    """Sample a model's parameters inside a NumPyro model, and return the model that has them.

    A parameter is recorded under a name such as `"copula.theta"`, and sampled at the site
    `"copula.theta_z"`, on a scale that suits NUTS and a normal guide. In a plate, each member gets
    its own parameters.

    Args:
        name: The start of the names of the sites.
        model: A class, or an instance of a copula, a `Joint` or a `Censored`.
        priors: As for `posterior`. They may depend on earlier sites. A `Normal` or `LogNormal` is
            sampled by its standard score, which is the non-centred form of a hierarchical model.
        fixed: As for `fit`. A value may come from an earlier site.
        data: The rows that a `Joint` will be scored on, as concrete numbers. The default priors of
            its margins then follow their scale, and a GEV or Pareto margin always holds them.
            In a plate of stations, leave them out: each support would hold every station's rows.
            Without them, those priors are centred on the instance's own parameters.
        dim: The number of columns, if `model` is a class; by default that of `data`, or 2.
    """
    if not isinstance(name, str) or not (
        isinstance(model, Parametric) or (isinstance(model, type) and issubclass(model, Parametric))
    ):
        raise ValueError(
            'sample_model takes a name and then a class or an instance, as in ("c", igjax.IG); '
            f"received {kind_of(name)} and {kind_of(model)}."
        )
    if is_traced(data):
        raise ValueError(
            "sample_model reads data to set the priors, and these are traced. Use an array that "
            "the model captures, and not one of its arguments, or leave data out."
        )
    table = None if data is None else read_table(data)
    columns = dim or (2 if table is None else table.values.shape[1])
    example: Any = model if isinstance(model, Parametric) else model._example(columns)
    if dim not in (None, example.dim):
        raise ValueError(f"dim = {dim}, and the model has {example.dim} columns. Leave dim out.")
    if table is not None:
        table.check_columns(example.dim)
    frame, held = Labels() if table is None else table.frame, {}
    if isinstance(fixed, Mapping):
        # A value from another site takes no part in the checks, which need numbers.
        labels, own = example._column_labels or tuple(frame.columns or ()), example._parameters()
        fixed = {by_position(example, labels, n): x for n, x in fixed.items()}
        held = {n: x for n, x in fixed.items() if isinstance(x, Array) and n in own}
        fixed |= {n: own[n].value for n in held}
    with jax.ensure_compile_time_eval():
        problem = define_problem(model, None, fixed, example.dim, frame)
        problem.refuse_self_estimation("sample_model")
        rows = None if table is None else table.for_model(problem.labels).values
        defaults = problem.example._fit_hints().priors(rows)
    values: dict[str, Any] = problem.space._by_name(problem.space.values)
    values |= held
    with with_rank_promotion():
        for choice in choose_priors(problem, defaults, priors):
            site = f"{name}.{choice.slot.name}"
            values[choice.slot.name] = numpyro.deterministic(site, _sampled(site, choice, values))
    return problem.example._replace(values)._with_labels(problem.labels)


def _sampled(site: str, choice: Choice, values: Mapping[str, Any]) -> Array:
    slot, rule, rescaling = choice.slot, choice.rule, None
    if rule is not None:
        rescaling = rule.rescale(*(values[n] if isinstance(n, str) else n for n in rule.needs))
    is_of_v = choice.about != slot.name
    standard = _standard(choice.law) if is_of_v or rule is None else (0.0, 1.0)
    (low, high), (centre, unit) = choice.ends, standard
    scale = Scale(low, high, centre, unit, np.bool_(is_of_v), rescaling)
    shape = (slot.size,) if slot.correlation else slot.shape
    value = scale.forward(
        numpyro.sample(f"{site}_z", _Coordinate(choice.law, scale, shape))
    ).parameter
    return from_partials(slot.unpack(value, 0), jnp) if slot.correlation else value


def _standard(law: Distribution) -> tuple[Any, Any]:
    """Give the location and scale of a law, or of its log, where it has them."""
    law = unwrapped(law)
    if type(law) is dist.TransformedDistribution:
        is_of_log = isinstance(law.transforms[0], transforms.ExpTransform)
        law = unwrapped(law.base_dist) if is_of_log else law
    return (law.loc, law.scale) if type(law) in _LOCATED else (0.0, 1.0)


class _Coordinate(Distribution):
    """The law that a prior gives to the coordinate of a `Scale`."""

    pytree_data_fields = ("law", "scale")

    def __init__(self, law: Distribution, scale: Scale, event_shape: tuple[int, ...]) -> None:
        self.law, self.scale = law, scale
        shapes = map(np.shape, jax.tree.leaves(scale))
        whole = np.broadcast_shapes(law.shape(), event_shape, *shapes)
        super().__init__(whole[: len(whole) - len(event_shape)], event_shape, validate_args=False)

    @property
    def support(self) -> constraints.Constraint:
        return constraints.independent(constraints.real, len(self.event_shape))

    def log_prob(self, value: Array) -> Array:
        with with_rank_promotion():
            point = self.scale.forward(
                jnp.broadcast_to(value, np.broadcast_shapes(np.shape(value), self.shape()))
            )
            logs = self.law.log_prob(point.argument)
        own, others = (
            tuple(range(-rank, 0)) for rank in (self.event_dim, self.event_dim - self.law.event_dim)
        )
        return logs.sum(others) + point.log_slope.sum(own)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        shape = (1 if self.scale.rescaling is None else _TRIES, *self.shape(sample_shape))
        with with_rank_promotion():
            draws = self.law.expand(shape[: len(shape) - self.law.event_dim]).sample(key)
            if self.scale.rescaling is None:
                return self.scale.coordinate(draws[0], outside=math.log(jnp.finfo(draws.dtype).eps))
            z = self.scale.coordinate(draws, is_argument=True, outside=math.nan)
        return jnp.take_along_axis(z, jnp.isfinite(z).argmax(0, keepdims=True), 0)[0]
