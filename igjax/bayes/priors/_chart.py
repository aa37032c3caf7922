"""The sampler's coordinates z, their prior, and the map from them to the x of a fit.

Every law and every bound is an array with an entry for each coordinate, so a program that takes a
`Chart` serves all the usual priors.
"""

from collections.abc import Callable, Mapping
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from igjax._jax import with_rank_promotion
from igjax._programs import CapturedFunction
from igjax.bayes.priors._choice import Choice, above_floors, below_the_rest
from igjax.bayes.priors._laws import Terms, log_gaps, read_terms
from igjax.bayes.priors._scale import Scale
from igjax.core import Rescaling, Space


class _Stage(eqx.Module):
    """Coordinates that share a rule, and need only the parameters of earlier stages."""

    scale: Scale
    places: tuple[int, ...] = eqx.field(static=True)
    rescale: Callable[..., Rescaling] | None = eqx.field(static=True)
    needs: tuple[tuple[int, ...], ...] = eqx.field(static=True)
    """For each argument of the rule, its places among the parameters and then the constants."""

    def scale_among(self, known: Array) -> Scale:
        if self.rescale is None:
            return self.scale
        return self.scale._replace(
            rescaling=self.rescale(*(known[np.array(i)] for i in self.needs))
        )


class _Unusual(eqx.Module):
    """A prior that has no `Terms`, and so is a part of the program."""

    log_prob: CapturedFunction
    places: tuple[int, ...] = eqx.field(static=True)


class Chart(eqx.Module):
    """A correlation matrix counts as the vector of its partial correlations."""

    stages: list[_Stage]
    constants: np.ndarray
    terms: Terms
    unusual: list[_Unusual]
    ranges: np.ndarray
    """For each coordinate of x, the two ends of the parameter's range, and its unit."""

    @classmethod
    def of(cls, space: Space, choices: list[Choice], units: Mapping[str, Any]) -> Self:
        """`units` has the size of a large change in each parameter that has no bounds."""
        owners = np.array([slot.name for _, slot in space.coordinates])
        values, size = space._by_name(space.values), len(owners)
        terms = np.tile(np.array(Terms())[:, None], size)
        scales = np.tile(np.array([0.0, 0, 0, 1, 0])[:, None], size)
        constants: list[float] = []
        unusual, levels = [], dict[str | float, int]()
        groups: dict[tuple[int, Any, int], list[list[int]]] = {}

        def place_of(need: str | float) -> int:
            if isinstance(need, str) and need in owners:
                return int(np.argmax(owners == need))
            constants.append(float(values[need] if isinstance(need, str) else need))
            return size + len(constants) - 1

        for choice in choices:
            slot, own = choice.slot, np.flatnonzero(owners == choice.slot.name)
            shape = (slot.size,) if slot.correlation else slot.shape
            _check_batch(choice, shape)
            if found := read_terms(choice.law):
                terms[:, own] = [np.broadcast_to(term, shape).ravel() for term in found[0]]
            else:
                unusual.append(_Unusual(_captured(choice, shape), tuple(own.tolist())))
            scales[:2, own] = [np.broadcast_to(end, shape).ravel() for end in choice.ends]
            scales[4, own] = choice.about != slot.name
            if not np.isfinite(scales[:2, own]).any():
                scales[3, own] = np.broadcast_to(units.get(slot.name, 1.0), shape).ravel()
            rescale, needs, _ = choice.rule or (None, (), "")
            levels[slot.name] = level = bool(needs) + max([0, *(levels.get(n, 0) for n in needs)])
            rows = [[i, *map(place_of, needs)] for i in own.tolist()]
            groups.setdefault((level, rescale, len(needs)), []).extend(rows)

        stages = []
        for (_, rescale, _), rows in sorted(groups.items(), key=lambda group: group[0][0]):
            places, *arguments = zip(*rows, strict=True)
            low, high, centre, unit, is_of_v = scales[:, places]
            scale = Scale(low, high, centre, unit, is_of_v > 0)
            stages.append(_Stage(scale, places, rescale, tuple(arguments)))
        ranges = [(*slot.ends, space.units.get(slot.name, 1.0)) for _, slot in space.coordinates]
        return cls(stages, np.array(constants), Terms(*terms), unusual, np.array(ranges).T.copy())

    def __call__(self, z: Array) -> tuple[Array, Array]:
        """Give x, and the log density of the prior in z up to a constant."""
        known = jnp.concatenate([jnp.zeros_like(z), self.constants])
        arguments, log_prior = jnp.zeros_like(z), jnp.zeros((), z.dtype)
        low, high, units = jnp.asarray(self.ranges)
        for stage in self.stages:
            own, scale = np.array(stage.places), stage.scale_among(known)
            point = scale.forward(z[own])
            known = _put(known, own, point.parameter)
            arguments = _put(arguments, own, point.argument)
            log_prior += point.log_slope.sum()
            if stage.rescale in (above_floors, below_the_rest) and scale.rescaling:
                low, high = (
                    _put(*each)
                    for each in zip((low, high), (own, own), scale.rescaling[:2], strict=True)
                )
        for law in self.unusual:
            log_prior += law.log_prob(arguments[np.array(law.places)])
        parameters = known[: len(z)]
        above, below = log_gaps(parameters, low, high)
        x = jnp.where(jnp.isfinite(low) | jnp.isfinite(high), above - below, parameters / units)
        return x, log_prior + self.terms.log_density(arguments).sum()

    def coordinates(self, parameters: Array) -> Array:
        """Find z. A parameter that its prior rules out is taken to lie just inside the support."""
        known, z = jnp.concatenate([parameters, self.constants]), jnp.zeros_like(parameters)
        for stage in self.stages:
            own, scale = np.array(stage.places), stage.scale_among(known)
            z = _put(z, own, scale.coordinate(parameters[own]))
            known = _put(known, own, scale.forward(z[own]).parameter)
        return z


def _put(whole: Array, places: np.ndarray, part: Array) -> Array:
    """Set some elements by a gather, which XLA fuses with its neighbours, unlike a scatter."""
    sources = np.full(len(whole), -1)
    sources[places] = np.arange(len(places))
    return jnp.where(sources < 0, whole, part[sources])


def _check_batch(choice: Choice, shape: tuple[int, ...]) -> None:
    own = choice.law.shape()
    sizes = zip(own[::-1], shape[::-1], strict=False)
    if len(own) > len(shape) or any(given not in (1, wanted) for given, wanted in sizes):
        raise ValueError(
            f"The prior of {choice.about} has shape {own}, and the parameter has shape {shape}. "
            "Give one law, or one for each element."
        )


def _captured(choice: Choice, shape: tuple[int, ...]) -> CapturedFunction:
    def log_prob(values: Array) -> Array:
        with with_rank_promotion():
            return choice.law.log_prob(values.reshape(shape)).sum()

    return CapturedFunction.of(
        log_prob, jax.ShapeDtypeStruct((choice.slot.size,), jnp.result_type(float))
    )
