"""The law of one column given the others, where the vine's structure has no formula for it.

Its density is proportional to the product of the edges that cover the column. That is integrated
in t = asinh(logit u), by Gauss's rule on panels. The worst panels are halved in turn, as in
QUADPACK (Piessens and others, 1983), and each is judged against the tail that it lies in.
"""

import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from numpy.polynomial import legendre

from igjax._numerics import Tails, finite_logit, least_tail
from igjax._sampling import log_sum, module_of, reach, repeat

LogDensity = Callable[[Any], Any]
"""Maps the column's logit, with any axes before those of the rows, to a log density in u."""

_ROUNDS, _NEWTON_STEPS = 22, 6
_LEAST_TAIL, _WORST_ERROR, _LOWEST = 1e-12, 1e-3, -1e30
_NODES, _WEIGHTS = legendre.leggauss(16)
# The last two Legendre coefficients of the integrand show how well a panel resolves it.
_LAST_TERMS = legendre.legvander(_NODES, 15).T[-2:] * _WEIGHTS * 15
_NODES, _WEIGHTS = (_NODES + 1) / 2, _WEIGHTS / 2


class _Panels(NamedTuple):
    """The panels are on the first axis, in no order."""

    left: Any
    width: Any
    log_mass: Any
    log_error: Any


class Integrated:
    """A column's law, for rows like `like`."""

    def __init__(self, log_density: LogDensity, rough: LogDensity, like: Any) -> None:
        """`rough` is the same density without derivatives, for placing the panels."""
        self.xp, self.dtype, self.log_density = module_of(like), like.dtype, log_density
        self.end = math.asinh(reach(like.dtype))
        panels = self._refined(rough, like)
        if self.xp is jnp:
            panels = self._measured(log_density, panels.left, panels.width)
        elif (self._errors(panels) > _WORST_ERROR).any():
            warnings.warn(
                "This column's density is too rough for the quadrature, so its law may be off by "
                "more than 1e-6. A vine in which it is a leaf gives it exactly: use learn_vine "
                "with the other columns as given.",
                RuntimeWarning,
                stacklevel=2,
            )
        self.left, self.log_total = panels.left, log_sum(panels.log_mass)
        self.shares = self.xp.exp(panels.log_mass - self.log_total[None])

    def cdf(self, z: Any) -> Any:
        """Map a logit to that of its cdf."""
        xp, edge = self.xp, reach(self.dtype)
        t = xp.arcsinh(xp.clip(z, -edge, edge))
        found = self._at(t, *self._around(self.left <= t[None]))[0]
        return xp.where(xp.isinf(z), z, finite_logit(found))

    def quantile(self, goal: Any) -> Any:
        """Invert `cdf`, by Newton's method within the right panel."""
        xp, below = self.xp, self.left[None] < self.left[:, None]
        sums = Tails(*((self.shares[None] * side).sum(1) for side in (below, ~below)))
        wanted = xp.where(xp.isinf(goal), 0, goal)
        low, high = self._around((finite_logit(sums) <= wanted[None]) | (sums.lower == 0))
        slack = (high - low) / 8

        def improve(_: Any, t: Any) -> Any:
            p, density = self._at(t, low, high)
            least = least_tail(self.dtype)
            step = (finite_logit(p) - wanted) * p.lower * p.upper / xp.maximum(density, least)
            return xp.clip(t - step, xp.maximum(low - slack, -self.end), high + slack)

        t = repeat(_NEWTON_STEPS, improve, (low + high) / 2 + xp.zeros_like(wanted), low)
        return xp.where(xp.isinf(goal), goal, xp.sinh(t) + 0 * self.log_total)

    def _around(self, begun: Any) -> tuple[Any, Any]:
        """Give the ends of the last of the panels that are flagged."""
        low = self.xp.where(begun, self.left, -self.end).max(0)
        return low, self.xp.where(self.left > low[None], self.left, self.end).min(0)

    def _at(self, t: Any, low: Any, high: Any) -> tuple[Tails, Any]:
        """Give the cdf and the density at a t in the panel from `low` to `high`."""
        xp, nodes, weights = self.xp, self._along(_NODES, t), self._along(_WEIGHTS, t)
        points = [
            (low[None] + nodes * (t - low)[None]),
            t[None] + nodes * (high - t)[None],
            t[None],
        ]
        logs = self._in_t(self.log_density, xp.concatenate(points)) - self.log_total[None]
        values = xp.exp(logs)
        lower = (self.shares * (self.left < low[None])).sum(0)
        upper = (self.shares * (self.left >= high[None])).sum(0)
        lower = lower + (t - low) * (weights * values[: len(nodes)]).sum(0)
        upper = upper + (high - t) * (weights * values[len(nodes) : -1]).sum(0)
        return Tails(lower / (lower + upper), upper / (lower + upper)), values[-1]

    def _in_t(self, log_density: LogDensity, t: Any) -> Any:
        xp, z = self.xp, self.xp.sinh(t)
        log_slope = xp.log(xp.cosh(t)) - abs(z) - 2 * xp.log1p(xp.exp(-abs(z)))
        return xp.maximum(log_density(z) + log_slope, _LOWEST)

    def _measured(self, log_density: LogDensity, left: Any, width: Any) -> _Panels:
        xp = self.xp
        logs = self._in_t(log_density, left[None] + self._along(_NODES, left) * width[None])
        log_mass = log_sum(logs + self._along(np.log(_WEIGHTS), left)) + xp.log(width)
        values = xp.exp(logs - logs.max(0)[None])
        error = sum(abs((self._along(row, left) * values).sum(0)) for row in _LAST_TERMS)
        return _Panels(left, width, log_mass, logs.max(0) + xp.log((error + 1e-30) * width))

    def _errors(self, panels: _Panels) -> Any:
        """Relate each panel's error to the mass from it to the nearer end."""
        xp, log_total = self.xp, log_sum(panels.log_mass)[None]
        shares, gaps = xp.exp(panels.log_mass - log_total), panels.left[None] - panels.left[:, None]
        tail = xp.minimum(*((shares[None] * side).sum(1) for side in (gaps <= 0, gaps >= 0)))
        errors = xp.exp(xp.minimum(panels.log_error - log_total, 9)) / xp.maximum(tail, _LEAST_TAIL)
        return xp.where(
            panels.width > 1, 1e20 * panels.width, xp.where(panels.width > 0, errors, -1)
        )

    def _refined(self, log_density: LogDensity, like: Any) -> _Panels:
        xp, count = self.xp, 2 * _ROUNDS + 2
        places = self._along(np.arange(count), like)

        def halve(i: Any, panels: _Panels) -> _Panels:
            scores, chosen = self._errors(panels), []
            for _ in range(2):
                first = xp.where(scores >= scores.max(0)[None], places, count).min(0)
                chosen.append(places == first[None])
                scores = xp.where(chosen[-1], -2, scores)
            left, width = (
                xp.stack([xp.where(own, x, 0).sum(0) for own in chosen]) for x in panels[:2]
            )
            halves = self._measured(
                log_density,
                xp.concatenate([left, left + width / 2]),
                xp.concatenate([xp.where(width > 0, width, 1) / 2] * 2),
            )
            for k, own in enumerate([*chosen, places == 2 * i + 2, places == 2 * i + 3]):
                parts = zip(halves, panels, strict=True)
                panels = _Panels(*(xp.where(own, new[k][None], old) for new, old in parts))
            return panels

        zeros = xp.zeros((count, *like.shape), self.dtype)
        left, width = xp.where(places == 0, -self.end, zeros), xp.where(places < 2, self.end, zeros)
        return repeat(_ROUNDS, halve, _Panels(left, width, zeros + _LOWEST, zeros), like)

    def _along(self, constants: np.ndarray, like: Any) -> Any:
        return self.xp.asarray(constants.reshape(-1, *[1] * like.ndim), self.dtype)
