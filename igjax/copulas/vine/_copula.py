"""A regular vine: the copula whose density is a product over edges,

    c(u) = Π c_ab|D(F(u_a | u_D), F(u_b | u_D)),

in which each conditional cdf comes from an edge of the tree below.

Aas, Czado, Frigessi and Bakken (2009), Insurance: Mathematics and Economics 44, 182–198.
"""

import copy
import functools
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NoReturn, Self, TypeVar

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from igjax._jax import in_common_dtype
from igjax._programs import Program
from igjax.copulas import (
    Copula,
    Independence,
)
from igjax.copulas.derived import EVERYTHING
from igjax.copulas.vine import _table as table
from igjax.copulas.vine._marginal import VineMarginal
from igjax.copulas.vine._methods import VineMethods
from igjax.copulas.vine.structure import MOST_COLUMNS, Edge, Ties, read_edges
from igjax.core import (
    ColumnLabels,
    Columns,
    FitHints,
    Parameter,
    Space,
    Values,
    as_numbers,
    check_broadcast,
    check_columns,
    check_dim,
    column_names,
    kind_of,
    register,
)

if TYPE_CHECKING:
    import pandas

T = TypeVar("T")
Trees = Sequence[Sequence[Copula] | Copula]


@register()
class Vine(VineMethods):
    """A copula of up to 500 columns, built from pairs on the edges of a regular vine.

        Vine({(0, 1): Gumbel(1.8), (1, 2): IG(20.0, 2.5), (0, 2, 1): Frank(2.0)})

    In `fit`, the parameters have names such as `"0,1.theta"` and `"0,2|1.theta"`.

    Args:
        pairs: A dict of copulas of two columns. The key `(a, b, *given)` is for columns `a` and
            `b` given the rest, and `a` is the pair's column 0. Edges that are left out are
            independence.
        dim: The number of columns, if the last ones are in no edge.
        order: The order of the columns in `rosenblatt`. By default it is 0, 1, 2 and so on, or
            else the nearest that the edges allow.
        ties: For some columns, a list of intervals `(low, high)` in [0, 1]. Edges see each as one
            value, and the density is flat within it. A fit with `ties="interval"` sets them. Those
            of a column that no edge is given are dropped, since the tied data have the same law.
    """

    pytree_data_fields = ("_pairs",)
    pytree_aux_fields = ("_keys", "dim", "order", "_ties")

    def __init__(
        self,
        pairs: Mapping[Columns, Copula] | Sequence[tuple[Columns, Copula]],
        dim: int | None = None,
        order: Iterable[int] | None = None,
        ties: Mapping[int, Any] | Sequence[tuple[int, Any]] = (),
    ) -> None:
        items = list(pairs.items()) if isinstance(pairs, Mapping) else pairs
        if not isinstance(items, list | tuple) or not all(
            isinstance(item, list | tuple) and len(item) == 2 for item in items
        ):
            raise ValueError(
                "Vine takes a dict from edges to copulas, such as {(0, 1): Gumbel(2.0)}; received "
                f"{kind_of(pairs)}."
            )
        dim = None if dim is None else check_dim("Vine", dim, MOST_COLUMNS)
        self._keys, self.dim = read_edges((key for key, _ in items), dim)
        self._pairs = tuple(map(_checked_pair, self._keys, (pair for _, pair in items)))
        shapes = zip(self._keys, self._pairs, strict=True)
        check_broadcast("Vine", {f"edge {k}": p.batch_shape for k, p in shapes if p.batch_shape})
        wanted = check_columns(range(self.dim) if order is None else order, self.dim, "Vine: order")
        wanted += tuple(j for j in range(self.dim) if j not in wanted)
        self.order = tuple(chain.column for chain in self._structure.chains((), wanted) or ())
        if order is not None and self.order != wanted:
            raise ValueError(
                f"Vine: these edges give no formula for each column of the order {list(wanted)} "
                f"given those before it. The nearest that they allow is {list(self.order)}."
            )
        self._ties = self._with_ties(dict(ties))._ties

    def _with_ties(self, ties: Mapping[int, Any]) -> Self:
        other, columns = (
            copy.copy(self),
            sorted(ties and check_columns(ties, self.dim, "Vine: ties")),
        )
        given = {j for edge in self._structure.places for j in edge.given} if ties else set()
        other._ties = tuple((j, _checked_ties(j, ties[j])) for j in columns if j in given)
        return other

    @classmethod
    def c_vine(cls, trees: Trees, order: Iterable[int] | None = None) -> Self:
        """A vine whose trees are stars, around each column of `order` in turn.

        Args:
            trees: For each tree, a list of its pairs, or one pair for all its edges. With three
                columns, the edges are (0, 1) and (0, 2), and then (1, 2) given 0.
            order: The columns. By default 0, 1, 2 and so on, with one more than the first tree
                has pairs.
        """
        return cls._of_trees(trees, order, lambda c, k, i: (c[k], c[k + 1 + i], *sorted(c[:k])))

    @classmethod
    def d_vine(cls, trees: Trees, order: Iterable[int] | None = None) -> Self:
        """A vine whose trees are paths, the first of them along `order`.

        Args:
            trees: As for `c_vine`. With three columns, the edges are (0, 1) and (1, 2), and then
                (0, 2) given 1.
            order: As for `c_vine`.
        """
        return cls._of_trees(
            trees, order, lambda c, k, i: (c[i], c[i + k + 1], *sorted(c[i + 1 : i + k + 1]))
        )

    @classmethod
    def _of_trees(
        cls, trees: Trees, order: Iterable[int] | None, key: Callable[[Columns, int, int], Columns]
    ) -> Self:
        is_list = isinstance(trees, list | tuple) and len(trees) > 0
        if not is_list or (order is None and not isinstance(trees[0], list | tuple)):
            raise ValueError(
                "A C- or D-vine takes a list of trees, such as [[a, b], [c]]. If the first is one "
                "pair for all its edges, give order too, such as range(5)."
            )
        listed = list(range(len(trees[0]) + 1) if order is None else order)
        dim = check_dim("Vine", len(listed), MOST_COLUMNS)
        columns, pairs = check_columns(listed, dim, "Vine: order"), dict[Columns, Copula]()
        for k, tree in enumerate(trees):
            count = dim - 1 - k
            own: Any = tree if isinstance(tree, list | tuple) else [tree] * max(count, 1)
            if len(own) != count:
                raise ValueError(
                    f"Tree {k + 1} of a vine of {dim} columns has {max(count, 0)} edges; received "
                    f"{len(own)} pairs. Use Independence() for an edge with no dependence."
                )
            pairs |= {key(columns, k, i): pair for i, pair in enumerate(own)}
        return cls(pairs, dim, columns)

    @property
    def pairs(self) -> dict[Columns, Copula]:
        """The copula of each edge, under the keys that it was given."""
        return dict(zip(self._keys, self._pairs, strict=True))

    @property
    def ties(self) -> dict[int, Ties]:
        """The intervals that edges see as one value, for each column that has any."""
        return dict(self._ties)

    @property
    def params(self) -> Values:
        """The parameters of all edges, by the names that `fit` gives them."""
        return {name: p.value for name, p in self._parameters().items()}

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return np.broadcast_shapes(*{pair.batch_shape for pair in self._pairs})

    @property
    def has_rsample(self) -> bool:
        return True

    @property
    def offers(self) -> frozenset[str]:
        if self.dim == 2:
            return self._as_pair().offers
        return EVERYTHING - {"exact_cdf", "kendall_tau", "tail_dependence"}

    def to_pandas(self, labels: Sequence[Hashable] | None = None) -> "pandas.DataFrame":
        """A frame with a row for each edge: its columns, pair, parameters, tau and tails.

        Args:
            labels: One for each column, such as `result.columns`.
        """
        if labels is not None and len(labels) != self.dim:
            raise ValueError(f"to_pandas needs {self.dim} labels, one a column; got {len(labels)}.")
        return table.as_frame(self.pairs, labels)

    def to_unconstrained(self) -> np.ndarray:
        """The real vector for which `from_unconstrained` gives this vine.

        A parameter on an end of its range is moved 0.01 inside.
        """
        if self.batch_shape:
            raise ValueError("to_unconstrained needs one value for each parameter. Take one row.")
        return Space.of(self._parameters(), {}, self._fit_hints().held()).vector({})

    def from_unconstrained(self, x: ArrayLike) -> Self:
        """These edges and families with other parameters, from one real number for each.

        Each is the log of the distance from the end of its range, or a logit where the range has
        two ends. The last axis of `x` runs over them, in the order of `params`.
        """
        held, x = self._fit_hints().held(), as_numbers(x, "x")
        blank = {
            name: p
            if name in held
            else p._replace(value=np.zeros(np.shape(p.value)[len(p.batch_shape) :]))
            for name, p in self._parameters().items()
        }
        space = Space.of(blank, {}, held)
        if np.shape(x)[-1:] != (len(space.coordinates),):
            raise ValueError(
                f"from_unconstrained expected x of shape (..., {len(space.coordinates)}); received "
                f"{np.shape(x)}."
            )
        return self._replace(_constrained(space, x) | {name: blank[name].value for name in held})

    def __repr__(self) -> str:
        return self._described(None)

    def _described(self, labels: ColumnLabels) -> str:
        tied = ", ".join(column_names(labels, self.dim)[j] for j in self.ties)
        printed = table.printed(self.pairs, self.dim, labels)
        return f"{printed}\nEdges are given whole ties of {tied}" if tied else printed

    def _marginal(self, columns: Columns) -> Copula:
        structure = self._structure
        edges = structure.among(columns)
        if any(not edge.covered <= {*columns} for edge in edges):
            return VineMarginal(self, columns)
        pairs = {
            tuple(map(columns.index, edge.key)): (
                self._pairs[structure.places[edge]] if edge in structure.places else Independence()
            )
            for edge in edges
        }
        ties = {columns.index(j): own for j, own in self._ties if j in columns}
        vine = Vine(pairs, len(columns), ties=ties)
        return vine._as_pair() if len(columns) == 2 else vine

    # For `fit` and `save`.

    def _named(self) -> Iterator[tuple[str, Copula]]:
        return zip(_prefixes(self._keys), self._pairs, strict=True)

    def _by_edge(self, f: Callable[[Copula], Mapping[str, T]]) -> dict[str, T]:
        return {prefix + name: x for prefix, pair in self._named() for name, x in f(pair).items()}

    def _parameters(self) -> dict[str, Parameter]:
        return self._by_edge(lambda pair: pair._parameters())

    def _replace(self, values: Values) -> Self:
        other = copy.copy(self)
        other._pairs = tuple(
            pair._replace({name: values[prefix + name] for name in pair._parameters()})
            for prefix, pair in self._named()
        )
        return other

    def _arguments(self) -> dict[str, Any]:
        ties = {"ties": [(j, np.array(own)) for j, own in self._ties]} if self._ties else {}
        return {"pairs": list(self.pairs.items()), "dim": self.dim, "order": self.order} | ties

    def _fit_hints(self) -> FitHints:
        def first_of(hint: str) -> str:
            texts = ((name, getattr(pair._fit_hints(), hint)()) for name, pair in self._named())
            return next((f"on the edge {name[:-1]}, {text}" for name, text in texts if text), "")

        return FitHints(
            held=lambda: self._by_edge(lambda pair: pair._hints_as_part().held()),
            advice=self._by_edge(lambda pair: pair._fit_hints().advice),
            priors=lambda _: self._by_edge(lambda pair: pair._fit_hints().priors(None)),
            fault=lambda: first_of("fault"),
            ridge=lambda: first_of("ridge"),
            remedy='A vine is more stable with method="sequential", or without Tawn pairs.',
        )

    @classmethod
    def _example(cls, dim: int) -> NoReturn:
        raise ValueError(
            "fit needs a Vine's edges and families, so pass an instance. To choose them from the "
            "data, use learn_vine(data)."
        )


def _checked_pair(key: Columns, pair: Any) -> Copula:
    if not isinstance(pair, Copula) or pair.dim != 2:
        found = f"one of {pair.dim} columns" if isinstance(pair, Copula) else kind_of(pair)
        raise ValueError(
            f"Vine: the edge {key} needs a bivariate copula with its parameters, such as "
            f"Gumbel(2.0); received {found}."
        )
    if "log_prob" not in pair.offers:
        raise ValueError(f"Vine: the pair of the edge {key} has no density. Use another family.")
    return pair


def _checked_ties(column: int, intervals: Any) -> Ties:
    ends = np.array(intervals, float)
    is_list = ends.ndim == 2 and ends.shape[1] == 2 and len(ends) > 0
    if not (is_list and (np.diff([0, *ends.flat, 1]) >= 0).all() and np.diff(ends).all()):
        raise ValueError(
            f"Vine: the ties of column {column} must be intervals in [0, 1] that rise and do not "
            f"overlap, such as [(0, 0.3), (0.3, 1)]; received {intervals!r}."
        )
    return tuple(map(tuple, ends.tolist()))


@functools.lru_cache(64)
def _prefixes(keys: tuple[Columns, ...]) -> tuple[str, ...]:
    return tuple(f"{Edge.of(key).name()}." for key in keys)


@Program
def _constrained(space: Space, x: Array) -> Values:
    if x.ndim == 1:
        return space.params(in_common_dtype(x))
    rows = jax.vmap(space.params)(in_common_dtype(x).reshape(-1, x.shape[-1]))
    return {name: value.reshape(x.shape[:-1] + value.shape[1:]) for name, value in rows.items()}
