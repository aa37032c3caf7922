"""The densities, conditional laws and probabilities of a vine, on the logit scale.

Columns come as a list of arrays. NumPy arrays are worked on outside a trace, and JAX's inside one.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from igjax._jax import for_one_answer, tuning
from igjax._sampling import add_logs, module_of
from igjax.copulas import Kind
from igjax.copulas.vine.evaluation import _host as host, _traced as traced
from igjax.copulas.vine.evaluation._boxes import Boxes, warn_if_rough
from igjax.copulas.vine.evaluation._quadrature import Integrated
from igjax.copulas.vine.structure import Chain, Edge, Structure, covering, plans
from igjax.core import Columns, Corner


class NoFormulaError(NotImplementedError, ValueError):
    """The vine's structure does not give the law that was asked for."""


class Laws(NamedTuple):
    structure: Structure
    pairs: host.Pairs
    order: Columns

    def log_density(self, z: Sequence[Any], counted: frozenset[Edge] | None = None) -> Any:
        return self._follow(plans.density(self.structure, counted), z)[0]

    def has_formula(self, given: Columns, rest: Columns) -> bool:
        """Whether the law of `rest` given points has chains, or is a quadrature in one column."""
        if self._chains(given, rest) is not None:
            return True
        # The density of a column with ties jumps, which quadrature cannot follow.
        is_smooth = len(rest) == 1 and rest[0] not in self.structure.ties
        return is_smooth and all(e.covered <= {*given, *rest} for e in self._near(given, *rest))

    def check(self, given: Columns, rest: Columns) -> tuple[Chain, ...] | None:
        """Give the chains of an exact law, or None for one that needs quadrature, or refuse."""
        if not self.has_formula(given, rest):
            raise NoFormulaError(
                f"This vine has no formula for the law of columns {list(rest)} given columns "
                f"{list(given)}, and can sample it only outside jit, grad and vmap. Call it there, "
                f"or learn a vine that has one, with learn_vine(data, given={list(given)})."
            )
        return self._chains(given, rest)

    def at_row(self, shape: tuple[int, ...], rows: np.ndarray) -> "Laws":
        return self._replace(pairs=tuple(host.pair_at(pair, shape, rows) for pair in self.pairs))

    def _chains(self, given: Columns, rest: Columns) -> tuple[Chain, ...] | None:
        return self.structure.chains(given, tuple(sorted(rest, key=self.order.index)))

    def transform(
        self, z: Sequence[Any], given: Columns, rest: Columns, inverse: bool
    ) -> list[Any]:
        """Apply Rosenblatt's transform to `rest`, in an order that the vine allows, or undo it."""
        if (chains := self.check(given, rest)) is None:
            return [
                self._by_quadrature(
                    Integrated.quantile if inverse else Integrated.cdf, z, given, *rest
                )
            ]
        plan = (plans.inverse_rosenblatt if inverse else plans.rosenblatt)(self.structure, chains)
        found = dict(zip((c.column for c in chains), self._follow(plan, z)[1], strict=True))
        return [found[j] for j in rest]

    def log_conditional(self, z: Sequence[Any], given: Columns, rest: Columns) -> Any:
        if (chains := self.check(given, rest)) is not None:
            return self.log_density(z, frozenset(e for chain in chains for e in chain.edges))
        log_total = self._by_quadrature(lambda law, _: law.log_total, z, given, *rest)
        return add_logs(-log_total, self.log_density(z, self._near(given, *rest)))

    def log_orthant(self, z: Any, above: Corner, given: Columns) -> Any:
        """Here and in `log_box`, the logits are one array, with the columns on its last axis."""
        xp, columns = module_of(z), range(len(above))
        kinds = [Kind.EXACT if j in given else (Kind.BELOW, Kind.ABOVE)[above[j]] for j in columns]
        sides = np.reshape(kinds, (1,) * (z.ndim - 1) + (-1,))
        low = xp.where(sides == Kind.BELOW, -np.inf, z)
        high = xp.where(sides == Kind.ABOVE, np.inf, z)
        rest = tuple(j for j in self.order if j not in given)
        assert self.check(given, rest) is not None
        boxes = Boxes(self.structure, self.pairs, given, rest, low, high, sides == Kind.EXACT)
        found, errors = boxes.log_mass(tuple(kinds))
        warn_if_rough(errors)
        return found

    def log_box(self, low: Any, high: Any, exact: Any) -> Any:
        boxes = Boxes(self.structure, self.pairs, (), self.order, low, high, exact)
        found, errors = boxes.log_mass((None,) * self.structure.dim)
        # A fit passes through parameters that suit no row, and checks its estimate outside a trace.
        if module_of(errors) is np or not for_one_answer.value:
            warn_if_rough(errors)
        return found

    def _follow(self, plan: plans.Plan, inputs: Sequence[Any]) -> tuple[Any, list[Any]]:
        way = host if module_of(*inputs) is np else traced
        return way.follow(plan, self.pairs, inputs)

    def _near(self, given: Columns, column: int) -> frozenset[Edge]:
        edges = covering(self.structure.among((*given, column)), column)
        return edges.intersection(self.structure.places)

    def _by_quadrature(
        self, method: Callable[[Integrated, Any], Any], z: Sequence[Any], given: Columns, j: int
    ) -> Any:
        counted, xp = self._near(given, j), module_of(*z)

        def of_rows(laws: Laws, columns: list[Any], value: Any, like: Any) -> Any:
            def density(pairs: host.Pairs, columns: list[Any]) -> Callable[[Any], Any]:
                own = laws._replace(pairs=pairs)
                return lambda x: own.log_density([*columns[:j], x, *columns[j + 1 :]], counted)

            known = laws.pairs, columns
            rough = known if xp is np else jax.lax.stop_gradient(known)
            return method(Integrated(density(*known), density(*rough), like), value)

        shape = host.shape_of(self.pairs, z)
        if xp is not np:
            return of_rows(self, list(z), z[j], xp.zeros(shape, z[j].dtype))
        # Rows that share what is given share their panels too.
        columns = [
            np.ravel(x)[:1] if i == j or (x == np.ravel(x)[:1]).all() else x
            for i, x in enumerate(z)
        ]
        shared = math.prod(host.shape_of(self.pairs, columns)) == 1
        size, found = (
            tuning.VINE_BLOCK_ROWS if shared else tuning.VINE_QUADRATURE_ROWS.here,
            np.empty(shape),
        )
        for start in range(0, found.size, size):
            rows = np.arange(start, min(start + size, found.size))
            laws = self.at_row(shape, rows)
            own = [host.rows_of(x, shape, rows) for x in columns]
            value = np.broadcast_to(host.rows_of(z[j], shape, rows), len(rows))
            with np.errstate(invalid="ignore"):
                found.flat[rows] = of_rows(laws, own, value, np.zeros(1 if shared else len(rows)))
        return found
