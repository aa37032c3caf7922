"""Copulas made from another by reflecting or reordering its columns.

A fit takes such an orientation as data, so that one program serves them all.
"""

import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from igjax._jax import pick_columns, to_rank
from igjax._numerics import Tails
from igjax.copulas._base import Copula, TwoTailedCopula
from igjax.copulas.derived import MEASURES
from igjax.core import Columns, Corner, FitHints, Wrapping, check_columns, register


class _Wrapper(Wrapping, TwoTailedCopula):
    pytree_data_fields = ("copula",)

    def __init__(self, copula: Copula) -> None:
        if not isinstance(copula, Copula):
            raise ValueError(
                f"{type(self).__name__} wraps a copula with its parameters, such as "
                f"IG(5.0, 2.5); received {copula!r}."
            )
        self.copula = copula

    def _has_costly_cdf(self) -> bool:
        return self.copula._has_costly_cdf()

    def _runs_in_steps(self, arguments: Any) -> bool:
        return self.copula._runs_in_steps(arguments)

    def _conditional_methods(self, law: Any, value: Any) -> Any:
        return self.copula._conditional_methods(law, value)

    @property
    def _latent_columns(self) -> int:
        return self.copula._latent_columns

    def _has_all_marginals(self) -> bool:
        return self.copula._has_all_marginals()

    def _hints_through(self, *maps: Callable[[Any], Any]) -> FitHints:
        """Pass on the hints of the copula inside. The maps are those of `DataHints.through`."""
        hints = self.copula._fit_hints()
        return hints._replace(data=hints.data and hints.data.through(*maps))


@register()
class Reflected(_Wrapper):
    """The copula of U with some columns replaced by 1 − U.

    Args:
        copula: The copula of U.
        axes: The columns to reflect. All by default, which gives the survival copula.
    """

    pytree_aux_fields = ("axes",)

    def __init__(self, copula: Copula, axes: int | Iterable[int] | None = None) -> None:
        super().__init__(copula)
        chosen: Any = range(self.dim) if axes is None else axes
        self.axes = tuple(sorted(check_columns(chosen, self.dim, "Reflected")))

    @property
    def exchangeable(self) -> bool:
        return self.copula.exchangeable and len(self.axes) in (0, self.dim)

    @property
    def offers(self) -> frozenset[str]:
        mixes_signs = self.dim > 2 and 0 < len(self.axes) < self.dim
        return self.copula.offers - MEASURES if mixes_signs else self.copula.offers

    def _label(self) -> str:
        axes = "" if len(self.axes) == self.dim else f", {list(self.axes)}"
        return f"Reflected({self.copula._label()}{axes})"

    def _mirrored(self, columns: Iterable[int] | None = None) -> Corner:
        return tuple(j in self.axes for j in (range(self.dim) if columns is None else columns))

    def _opposite(self, above: Corner) -> Corner:
        return tuple(side != (j in self.axes) for j, side in enumerate(above))

    def _log_prob(self, u: Tails) -> Array:
        return self.copula._log_prob(u.flip_columns(self._mirrored()))

    def _log_edge_distance(self, u: Tails) -> Array | None:
        return self.copula._log_edge_distance(u.flip_columns(self._mirrored()))

    def _orthant(self, u: Tails, above: Corner, given: Columns = ()) -> Array:
        return self.copula._orthant(u.flip_columns(self._mirrored()), self._opposite(above), given)

    def _rosenblatt(self, u: Tails, given: Columns, rest: Columns) -> Tails:
        inner = self.copula._rosenblatt(u.flip_columns(self._mirrored()), given, rest)
        return inner.flip_columns(self._mirrored(rest))

    def _inverse_rosenblatt(self, u: Tails, given: Columns, rest: Columns) -> Tails:
        inner = self.copula._inverse_rosenblatt(u.flip_columns(self._mirrored()), given, rest)
        return inner.flip_columns(self._mirrored(rest))

    def _sample(self, key: Array, shape: tuple[int, ...], dtype: Any) -> Tails:
        return self.copula._sample(key, shape, dtype).flip_columns(self._mirrored())

    def _from_uniforms(self, w: Tails) -> Tails:
        return self.copula._from_uniforms(w).flip_columns(self._mirrored())

    def _kendall_tau(self) -> Array:
        return self._sign() * self.copula._kendall_tau()

    def _spearman_rho(self) -> Array:
        return self._sign() * self.copula._spearman_rho()

    def _tau_matrix(self) -> Array:
        taus, mirrored = self.copula._tau_matrix(), np.array(self._mirrored())
        return jnp.where(to_rank(mirrored[:, None] == mirrored, taus.ndim), taus, -taus)

    def _tail_matrix(self, above: Corner) -> Array:
        return self.copula._tail_matrix(self._opposite(above))

    def _kendall(self, w: Tails) -> Tails:
        return super()._kendall(w) if self.axes else self.copula._kendall(w)

    def _core(self) -> tuple[Copula, Columns, Corner]:
        core, order, mirrored = self.copula._core()
        return (
            core,
            order,
            tuple(a != b for a, b in zip(mirrored, self._mirrored(order), strict=True)),
        )

    def _fit_hints(self) -> FitHints:
        return self._hints_through(lambda data: np.where(self._mirrored(), 1 - data, data))

    def _sign(self) -> int:
        if len(self.axes) in (0, self.dim):
            return 1
        if self.dim == 2:
            return -1
        raise NotImplementedError(
            f"Reflecting {len(self.axes)} of {self.dim} columns mixes positive and negative "
            "dependence, which one number cannot describe. Use marginal([i, j]) for a pair's."
        )

    def _corner(self, above: Corner) -> Array:
        self._sign()  # refuses a mix of signs
        return self.copula._corner(self._opposite(above))

    def _marginal(self, columns: Columns) -> Copula:
        axes = [i for i, j in enumerate(columns) if j in self.axes]
        return Reflected(self.copula.marginal(columns), axes)

    def _arguments(self) -> dict[str, Any]:
        return {"copula": self.copula, "axes": self.axes}


@register()
class Permuted(_Wrapper):
    """The copula of `U[..., order]`.

    Args:
        copula: The copula of U.
        order: Every column of U, once. `(1, 0)` swaps a pair.
    """

    pytree_aux_fields = ("order",)

    def __init__(self, copula: Copula, order: Iterable[int]) -> None:
        super().__init__(copula)
        self.order = check_columns(order, self.dim, "Permuted")
        if len(self.order) != self.dim:
            raise ValueError(
                f"Permuted: order must list all {self.dim} columns; received {list(self.order)}. "
                "To drop columns, use marginal."
            )

    @property
    def exchangeable(self) -> bool:
        return self.copula.exchangeable

    @property
    def offers(self) -> frozenset[str]:
        return self.copula.offers

    @property
    def _undo(self) -> Columns:
        return tuple(sorted(range(self.dim), key=self.order.__getitem__))

    def _inner(self, columns: Columns) -> Columns:
        return tuple(self.order[j] for j in columns)

    def _log_prob(self, u: Tails) -> Array:
        return self.copula._log_prob(u.columns(self._undo))

    def _log_edge_distance(self, u: Tails) -> Array | None:
        return self.copula._log_edge_distance(u.columns(self._undo))

    def _orthant(self, u: Tails, above: Corner, given: Columns = ()) -> Array:
        corner = tuple(above[j] for j in self._undo)
        return self.copula._orthant(u.columns(self._undo), corner, self._inner(given))

    def _rosenblatt(self, u: Tails, given: Columns, rest: Columns) -> Tails:
        return self.copula._rosenblatt(u.columns(self._undo), self._inner(given), self._inner(rest))

    def _inverse_rosenblatt(self, u: Tails, given: Columns, rest: Columns) -> Tails:
        inner = u.columns(self._undo), self._inner(given), self._inner(rest)
        return self.copula._inverse_rosenblatt(*inner)

    def _sample(self, key: Array, shape: tuple[int, ...], dtype: Any) -> Tails:
        return self.copula._sample(key, shape, dtype).columns(self.order)

    def _from_uniforms(self, w: Tails) -> Tails:
        return self.copula._from_uniforms(w).columns(self.order)

    def _kendall_tau(self) -> Array:
        return self.copula._kendall_tau()

    def _spearman_rho(self) -> Array:
        return self.copula._spearman_rho()

    def _tau_matrix(self) -> Array:
        return self.copula.kendall_tau_matrix()[(..., *np.ix_(self.order, self.order))]

    def _tail_matrix(self, above: Corner) -> Array:
        tails = self.copula._tail_matrix(tuple(above[j] for j in self._undo))
        tails = jnp.broadcast_to(tails, (*tails.shape[:-2], self.dim, self.dim))
        return tails[(..., *np.ix_(self.order, self.order))]

    def _kendall(self, w: Tails) -> Tails:
        return self.copula._kendall(w)

    def _element_columns(self) -> dict[str, Sequence[int | None]]:
        inner = self.copula._element_columns().items()
        return {name: [j if j is None else self._undo[j] for j in own] for name, own in inner}

    def _corner(self, above: Corner) -> Array:
        return self.copula._corner(tuple(above[j] for j in self._undo))

    def _marginal(self, columns: Columns) -> Copula:
        return self.copula.marginal(self._inner(columns))

    def _core(self) -> tuple[Copula, Columns, Corner]:
        core, order, mirrored = self.copula._core()
        return core, tuple(self._undo[j] for j in order), mirrored

    def _fit_hints(self) -> FitHints:
        undo = self._undo
        return self._hints_through(lambda data: data[..., undo], lambda old: [old[j] for j in undo])

    def _arguments(self) -> dict[str, Any]:
        return {"copula": self.copula, "order": self.order}


class Orientation(NamedTuple):
    """The copula inside the wrappers sees column `order[j]` as its j, reflected if `mirrored[j]`.

    The methods take cells on a scale on which a reflection is a change of sign, such as logits or
    derivatives. An axis runs over the columns, or over the `ends` of each in turn.
    """

    order: Columns
    mirrored: Corner

    @classmethod
    def of(cls, copula: Copula) -> Self:
        return cls(*copula._core()[1:])

    def inward(self, cells: np.ndarray, axis: int = 0) -> np.ndarray:
        """Give the cells as the copula inside sees them."""
        if self == (tuple(range(len(self.order))), (False,) * len(self.order)):
            return cells
        places, signs = _places(self, cells.shape[axis] // len(self.order))
        return (cells.take(places, axis).swapaxes(axis, -1) * signs).swapaxes(axis, -1)

    def outward(self, cells: np.ndarray, axis: int = 0) -> np.ndarray:
        """Undo `inward`."""
        undo = tuple(np.argsort(self.order).tolist())
        return Orientation(undo, tuple(self.mirrored[j] for j in undo)).inward(cells, axis)

    def inner_column(self, column: int) -> tuple[int, int]:
        """Give a column's place in the copula inside, and −1 if it is mirrored or else 1."""
        place = self.order.index(column)
        return place, -1 if self.mirrored[place] else 1


@functools.lru_cache(256)
def _places(orientation: Orientation, ends: int) -> tuple[np.ndarray, np.ndarray]:
    signs = np.where(orientation.mirrored, -1, 1)
    own = [ends * j + np.arange(ends)[::s] for j, s in zip(orientation.order, signs, strict=True)]
    return np.concatenate(own), signs.repeat(ends).astype(np.int8)


class Turned(Wrapping, TwoTailedCopula):
    """A copula whose `Orientation` is among its leaves. It offers only a density."""

    pytree_data_fields = ("copula", "sources", "mirrored")
    copula: Copula
    sources: Any
    mirrored: Any

    @classmethod
    def of(cls, copula: Copula) -> Self:
        core, order, mirrored = copula._core()
        return cls.tree_unflatten((), (core, np.array(mirrored, float), np.array(order, float)))

    def _check_model(self, dtype: np.dtype) -> None:
        # Only the density is used, so a subclass is free to replace the other methods.
        self.copula._check_model(dtype)

    def _event_rank(self, field: str) -> int:
        return 1

    def _turn(self, u: Tails) -> Tails:
        u = jax.tree.map(lambda p: pick_columns(p, self.sources.astype(int)), u)
        return u.flip().where(to_rank(self.mirrored, u.lower.ndim) > 0, u)

    def _log_prob(self, u: Tails) -> Array:
        return self.copula._log_prob(self._turn(u))

    def _rosenblatt(self, u: Tails, given: Columns, rest: Columns) -> Tails:
        raise NotImplementedError("A fit needs only the density.")

    def _log_edge_distance(self, u: Tails) -> Array | None:
        return self.copula._log_edge_distance(self._turn(u))
