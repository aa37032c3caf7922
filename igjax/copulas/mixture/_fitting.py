"""The parameters of a mixture as `fit` sees them, and the starts that it tries.

Each weight but the last is a share of what the earlier ones leave. Any shares from 0 to 1 then give
valid weights, and a component that vanishes shows as a boundary.
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import Beta

from igjax.copulas import Copula
from igjax.core import Advice, DataHints, FitHints, Prior, Space, Values

T = TypeVar("T")


def with_prefixes(parts: Iterable[Mapping[str, T]]) -> dict[str, T]:
    """Join one dict for each component, under names such as `components.0.theta`."""
    return {f"components.{k}.{n}": x for k, part in enumerate(parts) for n, x in part.items()}


def share_names(count: int) -> list[str]:
    return [f"weights.{k}" + ".of_rest" * bool(k) for k in range(count - 1)]


def shares_of(weights: Any) -> Values:
    xp, count = jnp if isinstance(weights, Array) else np, weights.shape[-1]
    left = (weights[..., k:].sum(-1) for k in range(count - 1))
    shares = (
        xp.where(x > 0, weights[..., k] / xp.where(x > 0, x, 1), 0.5) for k, x in enumerate(left)
    )
    return dict(zip(share_names(count), shares, strict=True))


def weights_of(values: Values, count: int) -> Any:
    weights, left = [], 1.0
    for name in share_names(count):
        weights.append(left * values[name])
        left = left * (1 - values[name])
    xp = jnp if isinstance(left, Array) else np
    return xp.stack(xp.broadcast_arrays(*weights, left), -1)


def mixture_hints(components: Sequence[Copula], has_covariates: bool) -> FitHints:
    hints, count = [one._hints_as_part() for one in components], len(components)
    advice = with_prefixes(own.advice for own in hints)
    for k, name in enumerate(share_names(count)):
        later = (
            f"Component {k + 1} vanishes" if k == count - 2 else f"Those after component {k} vanish"
        )
        advice[name] = Advice(
            f"Component {k} vanishes there: fit the mixture without it.",
            f"{later} there: fit what is left.",
        )
    floors = with_prefixes(
        {name: tuple(f"components.{k}.{n}" for n in below) for name, below in own.floors.items()}
        for k, own in enumerate(hints)
    )

    def guess(data: np.ndarray) -> Values:
        return with_prefixes(own.data.guess(data) if own.data else {} for own in hints)

    def rivals(data: np.ndarray, weights: np.ndarray) -> list[Values]:
        """Let each component in turn be the strong and rare one, and then the common one."""
        if has_covariates:
            return []
        found = []
        for k in range(count):
            for weight, step in ((0.25, 1.5), (0.75, 0.0)):
                steps = np.where(np.arange(count) == k, step, -0.75)
                moved = map(_moved, components, hints, [data] * count, steps)
                rest = np.where(np.arange(count) == k, weight, (1 - weight) / (count - 1))
                found.append(with_prefixes(moved) | shares_of(rest))
        return found

    return FitHints(
        starts=[[with_prefixes(map(_typical, hints)) | shares_of(np.ones(count))]],
        floors=floors,
        held=lambda: with_prefixes(own.held() for own in hints),
        data=DataHints(guess, lambda *_: None, rivals),
        advice=advice,
        nests=True,
        priors=lambda _: with_prefixes(own.priors(None) for own in hints) | _even_weights(count),
        fault=lambda: next(filter(None, (own.fault() for own in hints)), ""),
        costly_rows=lambda: any(own.costly_rows() for own in hints),
    )


def _even_weights(count: int) -> dict[str, Prior]:
    """Give the priors of the shares under which the weights are uniform on their simplex."""
    return {
        name: Prior(law=Beta(1.0, count - 1.0 - k), meaning="the weights are uniform")
        for k, name in enumerate(share_names(count))
    }


def _typical(hints: FitHints) -> Values:
    """Take the middle one of a family's starts, which run from weak to strong dependence."""
    return dict(hints.starts[0][len(hints.starts[0]) // 2]) if hints.starts else {}


def _moved(copula: Copula, hints: FitHints, data: np.ndarray, step: float) -> Values:
    """Move a typical member by `step` in every unconstrained coordinate."""
    space = Space.of(copula._parameters(), hints.floors, hints.held())
    x = space.vector((hints.data.guess(data) if hints.data else {}) | _typical(hints))
    return space.params(np.clip(x, -5, 5) + step)
