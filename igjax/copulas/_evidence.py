"""The law of one column of a copula, given points or intervals in others.

Given points alone, it is the Rosenblatt transform. Given intervals too, its cdf is a ratio of the
likelihoods of two boxes, and its quantile is a root of that.
"""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from igjax._jax import loops, to_rank
from igjax._numerics import Tails, from_logit, keep_faces, logit, solve
from igjax.copulas._boxes import choose_route, log_mass
from igjax.copulas._cells import Cells, Kind, at_atoms, options, with_atoms
from igjax.core import Columns


class Evidence(NamedTuple):
    """What is known of each column of some rows. The kinds are part of what is compiled."""

    copula: Any
    before: Tails
    through: Tails
    """As for `Cells.of`."""
    kinds: np.ndarray
    """Each column's `Kind`, which is `ABSENT` if nothing is known of it."""
    atoms: np.ndarray
    """For each column and end, whether an `EXACT` cell may stand for an atom there."""

    @property
    def known(self) -> Columns:
        return tuple(np.flatnonzero(self.kinds != Kind.ABSENT).tolist())

    @property
    def intervals(self) -> list[int]:
        """The known columns that are not points in every row."""
        return [j for j in self.known if self.kinds[j] != Kind.EXACT or self.atoms[j].any()]

    def is_possible(self) -> Array:
        """Flag the rows in which every interval has some probability."""
        cells = self.cells(self.kinds)
        return (cells.exact | (cells.widths > 0)).all(-1) if self.intervals else jnp.asarray(True)

    def log_masses(self, variants: np.ndarray) -> Array:
        """Compute the likelihood with each row of `variants` as the kinds of the columns."""
        route = choose_route(self.copula, with_atoms(options(variants), self.atoms))

        def one(kinds: Array | np.ndarray) -> Array:
            return log_mass(self.copula, self.cells(kinds), route, False)[0]

        # A costly route chooses its work from the cells, and `vmap` would run every choice.
        if route.is_costly(self.copula):
            return loops.scan(lambda _, kinds: (None, one(kinds)), None, variants)[1]
        return jax.vmap(one)(variants)

    def cdf(self, j: int, u: Tails) -> Tails:
        """Find the probability that the unknown column j is at most u."""
        if not self.known:
            return u
        own, j = self._beside(j)
        if own.intervals:
            return keep_faces(u, from_logit(own._odds(j, u.off_faces())))
        return own.copula._rosenblatt(own.through.with_column(j, u), own.known, (j,)).column(0)

    def quantile(self, j: int, p: Tails) -> Tails:
        """Invert `cdf`."""
        if not self.known:
            return p
        own, j = self._beside(j)
        if not own.intervals:
            return own.copula._inverse_rosenblatt(
                own.through.with_column(j, p), own.known, (j,)
            ).column(0)

        def excess(odds: Array, numbers: tuple[Any, Tails, Tails], goal: Array) -> Array:
            return Evidence(*numbers, own.kinds, own.atoms)._odds(j, from_logit(odds)) - goal

        root = solve(excess, logit(p), (own[:3], logit(p)), method="newton")
        return keep_faces(p, from_logit(root))

    def draw(self, w: Tails) -> Tails:
        """Turn independent uniforms, one for each column, into draws of the unknown columns.

        Each interval is first replaced by a draw from it, so that only points are left to
        condition on. With one interval, that needs no root.
        """
        settled = self
        for j in self.intervals:
            settled, _ = settled._without([j])._with_draw(j, self, w.column(j))
        return settled._rest_at(w)

    def propose(self, w: Tails) -> tuple[Tails, Array]:
        """Do as `draw` does, but draw from each interval as if the later ones were unknown.

        Also give the chance with which to keep each row, so that those kept are exact draws. It is
        the weight of the simulator of Geweke, Hajivassiliou and Keane.
        """
        settled, chances = self._without(self.intervals), []
        for j in self.intervals:
            settled, chance = settled._with_draw(j, self, w.column(j))
            chances.append(chance)
        return settled._rest_at(w), jnp.stack(chances[1:]).prod(0)

    def cells(self, kinds: Array | np.ndarray) -> Cells:
        through, kinds = self.through, jnp.broadcast_to(kinds, self.through.lower.shape)
        if self.atoms.any():
            through, kinds = at_atoms(self.before, through, kinds)
        return Cells.of(self.before, through, kinds)

    def _odds(self, j: int, u: Tails) -> Array:
        here = np.arange(len(self.kinds)) == j
        sides = np.where(here, [[Kind.BELOW], [Kind.ABOVE]], self.kinds)
        below, above = self._with_point(j, u).log_masses(sides)
        return below - above

    def _beside(self, j: int) -> tuple["Evidence", int]:
        """Drop the unknown columns other than j, and give j's place among those that are left."""
        kept = sorted([*self.known, j])
        before, through = (end.columns(tuple(kept)) for end in (self.before, self.through))
        copula = self.copula._select(tuple(kept))
        return Evidence(copula, before, through, self.kinds[kept], self.atoms[kept]), kept.index(j)

    def _without(self, columns: list[int]) -> Self:
        here = np.isin(np.arange(len(self.kinds)), columns)
        kinds = np.where(here, Kind.ABSENT, self.kinds)
        return self._replace(kinds=kinds, atoms=self.atoms & ~here[:, None])

    def _with_point(self, j: int, u: Tails) -> Self:
        kinds = np.where(np.arange(len(self.kinds)) == j, Kind.EXACT, self.kinds)
        before, through = self.before.with_column(j, u), self.through.with_column(j, u)
        return self._replace(before=before, through=through, kinds=kinds)

    def _with_draw(self, j: int, source: "Evidence", w: Tails) -> tuple[Self, Array]:
        """Draw column j from its interval in `source`, and give the interval's probability."""
        cells = source.cells(source.kinds)
        low, high = cells.low.column(j), cells.high.column(j)
        if source.kinds[j] == Kind.BELOW:
            first, last = low, self.cdf(j, high)
        elif source.kinds[j] == Kind.ABOVE:
            first, last = self.cdf(j, low), high
        else:
            both = jax.vmap(lambda u: self.cdf(j, u))(jax.tree.map(_pair, low, high))
            first, last = (Tails(both.lower[i], both.upper[i]) for i in (0, 1))
        chance = jnp.maximum(first.up_to(last), 0)
        p = Tails(first.lower + w.lower * chance, last.upper + w.upper * chance)
        u = self.quantile(j, p.above_underflow())
        # Rounding can take a draw just out of a narrow interval.
        u = low.where(low.up_to(u) < 0, high.where(u.up_to(high) < 0, u))
        return self._with_point(j, u), chance

    def _rest_at(self, w: Tails) -> Tails:
        unknown = self.kinds == Kind.ABSENT
        point = w.where(to_rank(unknown, w.lower.ndim), self.through)
        rest = tuple(np.flatnonzero(unknown).tolist())
        return self.copula._inverse_rosenblatt(point, self.known, rest)


def _pair(a: Array, b: Array) -> Array:
    return jnp.stack([a, b])
