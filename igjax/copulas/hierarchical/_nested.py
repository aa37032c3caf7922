"""Nested Archimedean copulas.

Each node has a generator ψ, and joins its children, which are columns or nodes themselves:

    C = ψ(Σ ψ⁻¹(C_child)),   with C_child = uⱼ for a column.

This is a copula if the generators are completely monotone and each ψ_parent⁻¹ ∘ ψ_child has a
completely monotone derivative. Within a classical family, that means θ_child ≥ θ_parent. If all the
generators are equal, the tree is their Archimedean copula. Each pair of columns has the Archimedean
copula of the lowest node above both. A tree has 2 to 1,000 columns, in at most 20 levels.

Joe (1997), Multivariate Models and Dependence Concepts, and McNeil (2008), Journal of Statistical
Computation and Simulation 78, 567–581.
"""

import graphlib
import itertools
from collections.abc import Iterable, Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import constraints

from igjax._jax import is_traced
from igjax.copulas.archimedean import ArchimedeanGenerator, check_generator, monotone_fault
from igjax.copulas.hierarchical._derived_link import MOST_DERIVED, DerivedLink, wrong_order
from igjax.copulas.hierarchical._links import GammaLink, Link, PowerLink, RootLink
from igjax.copulas.hierarchical._plan import Junction
from igjax.copulas.hierarchical._shape import list_columns
from igjax.copulas.hierarchical._tree import Tree, caption
from igjax.core import (
    Advice,
    FitHints,
    Floors,
    Parameter,
    Prior,
    all_in_range,
    bounds,
    checked,
    register,
)


@register()
class Nested(Tree):
    """A nested Archimedean copula: ψ(Σ ψ⁻¹(child)), where a child is a column or such a copula.

    A sub-tree must be at least as dependent as its parent. Within one of the five classical
    families that means a θ as large or larger, and AMH can be the parent of Clayton with θ ≥ 1.
    Any other pair of generators is checked numerically, and can have 20 columns in the child.

    Args:
        generator: ψ, from `igjax.generators` or your own. A classical θ cannot be negative.
        children: Column numbers and other `Nested` trees. The whole tree has each column from 0
            up once, in any order: at most 1,000 of them, in at most 20 levels.
        name: A label for the node and its parameters. Nodes with one name share those in a fit.
    """

    _law_name = "generator"
    _keeps_chains = False

    def __init__(
        self,
        generator: ArchimedeanGenerator,
        children: Iterable["int | Nested"],
        *,
        name: str | None = None,
    ) -> None:
        if not isinstance(generator, ArchimedeanGenerator):
            check_generator("Nested", generator, 2)
        super().__init__(generator, children, name)
        if generator._frailty_range is not None:
            theta, constraint = self._law_parameters(0)["theta"]
            checked(type(generator).__name__, "theta", theta, constraint, " in a tree")
        else:
            check_generator("Nested", generator, self._order())
            generator._check_density(self._order())
        self._check_sizes()
        if fault := next(self._nesting_faults(only_root=True), ""):
            raise ValueError(f"Nested: {fault}.")
        try:
            graphlib.TopologicalSorter(self._floors()).prepare()
        except graphlib.CycleError as error:
            raise ValueError(
                f"Nested: the nesting condition would make {error.args[1][1:]} equal, since each "
                "lies under another. Give those nodes one name, or do not share them."
            ) from None

    def _order(self) -> int:
        """Return the highest derivative of the root's generator that the density needs."""
        return max(len(self._nodes[0].below), 2)

    def _edges(self) -> Iterator[tuple[int, int]]:
        return ((node.ancestors[-1], i) for i, node in enumerate(self._nodes) if i)

    def _is_ordered(self, parent: int, child: int) -> bool:
        """Return whether the nesting condition on this edge is θ_child ≥ θ_parent."""
        upper, lower = self._laws[parent], self._laws[child]
        return lower._frailty_range is not None and type(upper) is type(lower)

    def _least_theta(self, parent: int, child: int) -> float | None:
        """Give the child's least θ, if the nesting condition is a known bound on that."""
        return self._laws[parent]._least_child_theta(self._laws[child])

    def _check_sizes(self) -> None:
        junctions = self._junctions()
        below = [len(junction.columns) for junction in junctions]
        for i, (link, parent, _) in reversed(list(enumerate(junctions))):
            if isinstance(link, DerivedLink) and below[i] > MOST_DERIVED:
                raise ValueError(
                    f"Nested: {caption(link.child)} under {caption(link.parent)} has {below[i]} "
                    f"columns, and the limit is {MOST_DERIVED} in a tree that mixes these "
                    "generators. Split the node, or keep to one classical family."
                )
            below[parent] += below[i]

    def _nesting_faults(self, only_root: bool) -> Iterator[str]:
        for parent, child in self._edges():
            if (parent == 0 or not only_root) and (remedy := self._remedy(parent, child)):
                upper, lower = (
                    f"{self._nodes[i].label}: {caption(self._laws[i])} on "
                    f"{list_columns(self._nodes[i].below)}"
                    for i in (parent, child)
                )
                yield (
                    f"the nesting condition fails between the parent ({upper}) and its child "
                    f"({lower}). {remedy}"
                )

    def _remedy(self, parent: int, child: int) -> str:
        """Say how to mend an edge that breaks the nesting condition, or return ""."""
        upper, lower = self._laws[parent], self._laws[child]
        if self._is_ordered(parent, child):
            weaker = not is_traced((upper, lower)) and np.any(
                np.less(*map(np.asarray, (lower.theta, upper.theta)))
            )
            return "Give the child a theta at least as large as its parent's" if weaker else ""
        if (least := self._least_theta(parent, child)) is not None:
            weaker = not is_traced(lower) and np.any(np.asarray(lower.theta) < least)
            above, below = type(upper).__name__, type(lower).__name__
            return f"Under {above}, give {below} a theta of at least {least:g}" if weaker else ""
        if order := wrong_order(upper, lower, len(self._nodes[child].below)):
            return (
                f"The parent's inverse applied to the child's psi has a derivative of order "
                f"{order} with the wrong sign. Make the child more dependent, or use one family"
            )
        return ""

    def _fault(self) -> str:
        faults = itertools.chain(self._at_checked_boundary(), self._nesting_faults(False))
        return monotone_fault(self._laws[0], self._order()) or next(faults, "")

    def _at_checked_boundary(self) -> Iterator[str]:
        """Report each node that is within 0.1% of breaking a numerically checked condition.

        The optimiser does not know such a condition, so an estimate there is not a true maximum.
        """
        for parent, child in self._edges():
            if self._is_ordered(parent, child) or self._least_theta(parent, child) is not None:
                continue
            law, (upper, lower) = self._laws[child], (self._nodes[i] for i in (parent, child))
            values = {name: value for name, (value, _) in law._parameters().items()}
            for name, factor in itertools.product(values, (0.999, 1.001)):
                near = law._replace(values | {name: values[name] * factor})
                apart = upper.label != lower.label and all_in_range(near._parameters()).all()
                if apart and wrong_order(self._laws[parent], near, len(lower.below)):
                    yield (
                        f"{lower.label} has run to the boundary of the nesting condition under "
                        f"{upper.label} (merge the two nodes)"
                    )

    def _law_parameters(self, node: int) -> dict[str, Parameter]:
        law, ancestors = self._laws[node], self._nodes[node].ancestors
        if law._frailty_range is None:
            return law._parameters_in(max(len(self._nodes[node].below), 2))
        floors = [x for i in ancestors if (x := self._least_theta(i, node)) is not None]
        allowed = constraints.greater_than_eq(max(floors)) if floors else law._frailty_range
        return {"theta": Parameter(law.theta, allowed)}

    def _floors(self) -> Floors:
        """Map the name of each θ to the names of the parents' θ, which bound it from below."""
        floors: dict[str, dict[str, None]] = {}
        for edge in self._edges():
            parent, child = (f"{self._nodes[i].label}.theta" for i in edge)
            if self._is_ordered(*edge) and parent != child:
                floors.setdefault(child, {})[parent] = None
        return {name: tuple(names) for name, names in floors.items()}

    def _valid(self) -> Array:
        valid = super()._valid()
        if edges := [edge for edge in self._edges() if self._is_ordered(*edge)]:
            thetas = jnp.stack(
                jnp.broadcast_arrays(valid, *(self._laws[i].theta for e in edges for i in e))
            )
            valid &= (thetas[1::2] <= thetas[2::2]).all(0)
        return valid

    def _priors(self) -> dict[str, Prior]:
        return {
            f"{node.label}.{name}": prior
            for i, (node, law) in enumerate(zip(self._nodes, self._laws, strict=True))
            for name, prior in law._priors(self._law_parameters(i)).items()
        }

    def _fit_hints(self) -> FitHints:
        floors = self._floors()
        merge = Advice("The data do not tell that node from its parent: merge the two.")
        reflect = Advice(
            "The node can be no weaker. If its columns depend negatively, reflect some."
        )
        advice = {name: merge if name in floors else reflect for name in self._parameters()}
        return super()._fit_hints()._replace(advice=advice, fault=self._fault)

    def _generator(self, node: int) -> ArchimedeanGenerator:
        return self._laws[node]

    def _junctions(self) -> list[Junction]:
        root = self._laws[0]
        link: Link = RootLink(root, None)
        if root._frailty_range is not None:
            # Under the family's independent member, the root is one more link of the same kind.
            link = PowerLink(root, _member(root, bounds(root._frailty_range)[0]))
        junctions, places = [Junction(link, -1, self._nodes[0].own)], [0]
        for parent, child in self._edges():
            upper, lower, place = self._laws[parent], self._laws[child], places[parent]
            if (least := self._least_theta(parent, child)) is not None:
                middle = _member(lower, least)
                junctions.append(Junction(GammaLink(middle, upper), place, ()))
                link, place = PowerLink(lower, middle), len(junctions) - 1
            elif (
                self._is_ordered(parent, child)
                and lower._frailty_counts == junctions[place].link.falling
            ):
                link = PowerLink(lower, upper)
            else:
                link = DerivedLink(lower, upper)
            places.append(len(junctions))
            junctions.append(Junction(link, place, self._nodes[child].own))
        return junctions


def _member(generator: Any, theta: float) -> Any:
    """Return the generator of the same family at `theta`, with the same dtype and shape."""
    return generator._replace({"theta": 0 * generator.theta + theta})
