"""What nested and compound copulas share.

Both are trees in which each edge has a link h, and each node has the argument

    t = Σ ψ⁻¹(uⱼ) over its columns + Σ h(t) over its children,   with C(u) = exp(−h(t)) at the root.

The density is derived in `_partials`, the conditional laws in `_conditionals`, and the sampler in
`_draws`.
"""

import copy
import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Any, ClassVar, Literal, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from igjax._jax import (
    Stacked,
    common_dtype,
    elementwise,
    in_common_dtype,
    is_traced,
    to_rank,
    total,
)
from igjax._numerics import HUGE, Tails, keep_faces
from igjax._programs import Program
from igjax.copulas import Copula, TwoTailedCopula
from igjax.copulas.archimedean import ArchimedeanGenerator, inverse_and_slope, measures
from igjax.copulas.derived import EVERYTHING
from igjax.copulas.hierarchical import _conditionals as conditionals, _shape as shapes
from igjax.copulas.hierarchical._draws import log_draws, with_draw_derivative
from igjax.copulas.hierarchical._links import PowerLink
from igjax.copulas.hierarchical._partials import log_partial
from igjax.copulas.hierarchical._plan import Junction, Plan
from igjax.core import (
    Columns,
    Corner,
    FitHints,
    Floors,
    Generator,
    Parameter,
    Prior,
    Space,
    as_numbers,
    brief,
    check_broadcast,
)

T = TypeVar("T")


class Tree(TwoTailedCopula):
    """The base of `Nested` and `Compound`."""

    pytree_data_fields = ("_laws",)
    pytree_aux_fields = ("_shape",)
    _laws: tuple[Any, ...]
    """The generator or frailty of each node."""
    _shape: shapes.Shape
    _law_name: ClassVar[str]
    _keeps_chains: ClassVar[bool]
    """Whether a node whose only child is a sub-tree affects the copula, so a marginal keeps it."""

    def __init__(
        self, law: ArchimedeanGenerator, children: Iterable["int | Tree"], name: str | None
    ) -> None:
        owner = type(self).__name__
        if name is not None and not (
            isinstance(name, str) and name and not name.startswith("root.")
        ):
            raise ValueError(
                f'{owner}: name = {name!r} cannot be used. Give a word such as "banks", which '
                'does not begin with "root.".'
            )
        children = self._read_children(children)
        subtrees = [child for child in children if isinstance(child, Tree)]
        members = tuple(c._shape if isinstance(c, Tree) else c for c in children)
        self._shape = shapes.Shape(members, name)
        self._laws = (law, *(x for tree in subtrees for x in tree._laws))
        shapes.check_shape(owner, self._shape)
        self._check_names()
        check_broadcast(owner, {n: np.shape(value) for n, value in self.params.items()})

    @property
    def dim(self) -> int:  # type: ignore[override]
        return shapes.dimension(type(self).__name__, self._shape)

    @property
    def exchangeable(self) -> bool:
        return self.dim == 2 or len(self._laws) == 1

    @property
    def offers(self) -> frozenset[str]:
        return EVERYTHING if self.dim == 2 else EVERYTHING - {"kendall_tau"}

    @property
    def structure(self) -> list[Any]:
        """The children as nested lists, such as `[0, [1, 2]]`."""
        return self._shape.as_lists()

    @property
    def params(self) -> dict[str, Any]:
        """The parameters under the names that `fit` uses, such as `"root.1.theta"`."""
        return {name: value for name, (value, _) in self._parameters().items()}

    def generator(self, path: Sequence[int] | str = ()) -> ArchimedeanGenerator:
        """The generator of the columns at a node, with `psi`, `inverse` and `derivative`.

        Args:
            path: The position among the children at each step down from the root, such as
                `(1, 0)`. Or the node's label, as printed.
        """
        wanted = tuple(path) if isinstance(path, Iterable) and not isinstance(path, str) else path
        for i, node in enumerate(self._nodes):
            if wanted in (node.path, node.label):
                return self._generator(i)
        paths = [node.path for node in self._nodes]
        raise ValueError(f"There is no node at {path!r}. The paths are {paths}.")

    def to_unconstrained(self) -> np.ndarray:
        """The real vector for which `from_unconstrained` gives this tree.

        A parameter on an end of its range, or equal to its parent's, is moved 0.01 inside.
        """
        return Space.of(self._parameters(), self._floors(), ()).vector({})

    def from_unconstrained(self, x: ArrayLike) -> Self:
        """This structure with other parameters, from one real number for each of `params`.

        Each is the log of the distance above the parent's parameter, or else above the lower end
        of the range; a logit where the range has two ends. The last axis of `x` runs over them.
        """
        blank = {name: Parameter(0.0, p.constraint) for name, p in self._parameters().items()}
        x = as_numbers(x, "x")
        if np.shape(x)[-1:] != (len(blank),):
            raise ValueError(
                f"from_unconstrained expected x of shape (..., {len(blank)}), for {list(blank)}; "
                f"received {np.shape(x)}."
            )
        return self._replace(_constrain(Space.of(blank, self._floors(), ()), x))

    def __repr__(self) -> str:
        laws = iter(self._laws)

        def written(shape: shapes.Shape) -> str:
            law, name = caption(next(laws)), f", name={shape.name!r}" if shape.name else ""
            members = (written(m) if isinstance(m, shapes.Shape) else str(m) for m in shape.members)
            return f"{type(self).__name__}({law}, [{', '.join(members)}]{name})"

        return written(self._shape)

    def __str__(self) -> str:
        drawing = shapes.draw(self._shape, [caption(law) for law in self._laws])
        return f"{type(self).__name__} copula\n{drawing}"

    # A subclass defines these two methods.

    def _generator(self, node: int) -> ArchimedeanGenerator:
        """Return the generator ψ of the columns at a node."""
        raise NotImplementedError

    def _junctions(self) -> list[Junction]:
        """List the nodes with their links, each parent before its children."""
        raise NotImplementedError

    # Structure and parameters.

    @property
    def _nodes(self) -> tuple[shapes.Node, ...]:
        return shapes.nodes(self._shape)

    def _read_children(self, children: object) -> list["int | Tree"]:
        owner = type(self).__name__
        listed = list(children) if isinstance(children, Iterable) else None
        if not listed:
            raise ValueError(
                f"{owner}: the children of a node are a list of columns and sub-trees, such as "
                f"[0, 1], which cannot be empty; received {children!r}."
            )
        for child in listed:
            is_column = isinstance(child, int | np.integer) and not isinstance(child, bool)
            is_subtree = isinstance(child, Tree) and child._law_name == self._law_name
            if not (is_subtree or (is_column and child >= 0)):
                raise ValueError(
                    f"{owner}: a child must be a column number from 0, or another {owner}; "
                    f"received {child!r}."
                )
        return [child if isinstance(child, Tree) else operator.index(child) for child in listed]

    def _check_names(self) -> None:
        first: dict[str, ArchimedeanGenerator] = {}
        for node, law in zip(self._nodes, self._laws, strict=True):
            other = first.setdefault(node.label, law)
            if other is not law and not _agree(law, other):
                raise ValueError(
                    f"{type(self).__name__}: the nodes named {node.label!r} share their "
                    f"parameters, but are {caption(other)} and {caption(law)}. Give them the "
                    "same values, or different names."
                )

    def _law_parameters(self, node: int) -> dict[str, Parameter]:
        return self._laws[node]._parameters()

    def _parameters(self) -> dict[str, Parameter]:
        found: dict[str, Parameter] = {}
        for i, node in enumerate(self._nodes):
            for name, parameter in self._law_parameters(i).items():
                found.setdefault(f"{node.label}.{name}", parameter)
        return found

    def _held(self) -> dict[str, str]:
        pairs = zip(self._nodes, self._laws, strict=True)
        return {f"{node.label}.{n}": why for node, law in pairs for n, why in law._held().items()}

    def _replace(self, values: dict[str, Any]) -> Self:
        other = copy.copy(self)
        other._laws = tuple(
            law._replace({name: values[f"{node.label}.{name}"] for name in law._parameters()})
            for node, law in zip(self._nodes, self._laws, strict=True)
        )
        return other

    def _arguments(self) -> dict[str, Any]:
        children: list[int | Tree] = []
        start = 1
        for member in self._shape.members:
            if isinstance(member, shapes.Shape):
                stop = start + len(shapes.nodes(member))
                children.append(self.tree_unflatten((member,), (self._laws[start:stop],)))
                start = stop
            else:
                children.append(member)
        return {self._law_name: self._laws[0], "children": children, "name": self._shape.name}

    def _floors(self) -> Floors:
        return {}

    def _fit_hints(self) -> FitHints:
        return FitHints(floors=self._floors(), held=self._held, priors=lambda _: self._priors())

    def _priors(self) -> dict[str, Prior]:
        return {}

    def _marginal(self, columns: Columns) -> Copula:
        other = copy.copy(self)
        other._shape, kept = shapes.prune(self._shape, columns, self._keeps_chains)
        other._laws = tuple(self._laws[i] for i in kept)
        return other

    # In what follows, an array of log x has its columns on the first axis.

    def _plan(self, log_x: Array) -> Plan:
        return Plan.of(self._junctions(), log_x.ndim - 1)

    def _generators(self, rank: int) -> Stacked:
        return Stacked.of([self._generator(i) for i in range(len(self._laws))], rank)

    def _by_column(self, f: Callable[..., T], columns: Iterable[int], values: Array | Tails) -> T:
        """Apply `f(generator, value)` to each column, with the generator of that column's node."""
        owners = {j: i for i, node in enumerate(self._nodes) for j in node.own}
        generators = self._generators(jax.tree.leaves(values)[0].ndim - 1)
        return generators.map(f, [owners[j] for j in columns], values)

    def _log_x(self, u: Tails) -> Array:
        return self._by_column(_log_inverse, range(self.dim), u.columns_first())

    def _u(self, log_x: Array, columns: Iterable[int]) -> Tails:
        return Tails.from_log(self._by_column(_log_psi, columns, log_x)).columns_last()

    def _log_prob(self, u: Tails) -> Array:
        log_x, slopes = self._by_column(inverse_and_slope, range(self.dim), u.columns_first())
        return log_partial(self._plan(log_x), log_x) - total(slopes)

    def _cell_route(self) -> Literal["partial"]:
        return "partial"

    def _log_partial(self, u: Tails, exact: Array) -> Array:
        u, exact = u.columns_first(), jnp.moveaxis(exact, -1, 0)
        log_x, slopes = self._by_column(inverse_and_slope, range(self.dim), u)
        log_x = jnp.where(exact | (u.upper > 0), log_x, -HUGE)
        return log_partial(self._plan(log_x), log_x, exact) - total(jnp.where(exact, slopes, 0))

    def _orthant(self, u: Tails, above: Corner, given: Columns = ()) -> Array:
        log_x = self._log_x(u)
        return conditionals.orthant(self._plan(log_x), log_x, above, given)

    def _rosenblatt(self, u: Tails, given: Columns, rest: Columns) -> Tails:
        log_x = self._log_x(u)
        hazards = conditionals.hazards(self._plan(log_x), log_x, given, rest)
        return keep_faces(u.columns(rest), Tails.from_log(-hazards).columns_last())

    def _inverse_rosenblatt(self, u: Tails, given: Columns, rest: Columns) -> Tails:
        w, log_x = u.columns(rest), self._log_x(u)
        goals = w.columns_first().off_faces().log_hazard()
        solved = conditionals.invert_hazards(self._plan(log_x), log_x, goals, given, rest)
        return keep_faces(w, self._u(solved, rest))

    def _sample(self, key: Array, shape: tuple[int, ...], dtype: DTypeLike) -> Tails:
        if not all(isinstance(junction.link, PowerLink) for junction in self._junctions()):
            return super()._sample(key, shape, dtype)
        still = jax.lax.stop_gradient(self)
        draws = still._u(
            log_draws(key, Plan.of(still._junctions(), len(shape)), shape, dtype), range(self.dim)
        )
        return with_draw_derivative(self, draws)

    # Every pair of columns has the Archimedean copula of the lowest node above both.

    def _meetings(self) -> np.ndarray:
        """Return the matrix that gives, for each pair of columns, the lowest node above both."""
        found = np.zeros((self.dim, self.dim), int)
        for i, node in enumerate(self._nodes):
            found[np.ix_(node.below, node.below)] = i
        return found

    def _by_pair(
        self, f: Callable[[ArchimedeanGenerator, Array], Array], pairs: np.ndarray
    ) -> tuple[Array, np.ndarray]:
        """Evaluate `f(generator, like)` once for each distinct node in `pairs`.

        Return the values, and the index among them of each entry of `pairs`.
        """
        nodes, places = np.unique(pairs, return_inverse=True)
        like = jnp.zeros((len(nodes), *self.batch_shape), common_dtype(self))
        return self._generators(like.ndim - 1).map(f, nodes.tolist(), like), places

    def _mean_over_pairs(self, f: Callable[[ArchimedeanGenerator, Array], Array]) -> Array:
        values, places = self._by_pair(f, self._meetings()[np.triu_indices(self.dim, 1)])
        return jnp.tensordot(
            jnp.asarray(np.bincount(places) / len(places), values.dtype),
            values,
            1,
            precision="highest",
        )

    def _kendall_tau(self) -> Array:
        if self.dim > 2:
            raise NotImplementedError(
                "Each pair of columns of a tree has its own tau. Use kendall_tau_matrix(), or "
                "marginal([i, j]).kendall_tau()."
            )
        return self._mean_over_pairs(_pair_tau)

    def _tau_matrix(self) -> Array:
        return self._as_matrix(_pair_tau)

    def _tail_matrix(self, above: Corner) -> Array:
        def in_corner(i: int) -> Array:
            return self._as_matrix(lambda generator, like: generator._tail_dependence(like)[i])

        sides, own = np.array(above), in_corner(int(above[0]))
        if sides.all() or not sides.any():
            return own
        both, mixed = to_rank((np.outer(sides, sides), sides[:, None] != sides), own.ndim)
        return jnp.where(mixed, in_corner(2), jnp.where(both, in_corner(1), in_corner(0)))

    def _as_matrix(self, f: Callable[[ArchimedeanGenerator, Array], Array]) -> Array:
        meetings = self._meetings()
        np.fill_diagonal(meetings, meetings[0, 1])
        values, places = self._by_pair(f, meetings)
        return jnp.moveaxis(values, 0, -1)[..., places]

    def _spearman_rho(self) -> Array:
        return self._mean_over_pairs(measures.spearman_rho)

    def _corner(self, above: Corner) -> Array:
        corner = 1 if all(above) else 2 if any(above) else 0
        return self._mean_over_pairs(lambda g, like: g._tail_dependence(like)[corner])


def caption(law: Generator, digits: int = 6) -> str:
    """Write a generator or frailty as its class name with its parameters."""
    listed = (f"{name}={brief(value, digits)}" for name, (value, _) in law._parameters().items())
    return f"{type(law).__name__}({', '.join(listed)})"


def _agree(a: ArchimedeanGenerator, b: ArchimedeanGenerator) -> bool:
    """Return whether two generators have the same family and, unless traced, the same values."""
    if jax.tree.structure(a) != jax.tree.structure(b):  # type: ignore[operator]
        return False
    return is_traced((a, b)) or all(map(np.array_equal, jax.tree.leaves(a), jax.tree.leaves(b)))


def _pair_tau(generator: ArchimedeanGenerator, like: Array) -> Array:
    return measures.kendall_tau(generator, like, 2)


@Program
def _constrain(space: Space, x: Array) -> dict[str, Array]:
    rows = jax.vmap(space.params)(in_common_dtype(x).reshape(-1, x.shape[-1]))
    return {name: value.reshape(x.shape[:-1]) for name, value in rows.items()}


_log_inverse = elementwise(lambda generator, u: generator._log_inverse(u.off_faces()))
_log_psi = elementwise(lambda generator, log_x: generator._log_psi(log_x))
