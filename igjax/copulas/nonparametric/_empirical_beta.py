"""The empirical beta copula. With Rᵢⱼ the rank of row i in column j,

    C(u) = (1 / n) Σᵢ Πⱼ F(uⱼ; Rᵢⱼ),

where F(·; r) is the cdf of Beta(r, n + 1 − r), the law of the r-th of n uniform draws. A tied value
takes the mean of F over the ranks of its tie, which keeps the margins uniform.

Segers, Sibuya and Tsukahara (2017), Journal of Multivariate Analysis 155, 35–51.
"""

import math
from collections.abc import Callable
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
import numpy.typing as npt
from jax import Array, lax
from jax.typing import DTypeLike

from igjax import _frames
from igjax._jax import is_traced
from igjax._numerics import Tails
from igjax.copulas import Copula, TwoTailedCopula, symmetric_matrix
from igjax.copulas.derived import EVERYTHING
from igjax.copulas.nonparametric._ranks import Column, log_weights
from igjax.core import Columns, Corner, Values, as_numbers, column_names, register

# Points are taken in batches that meet about this many cells of the data, to bound the memory.
_BATCH_CELLS = 2**18


@register()
class EmpiricalBeta(TwoTailedCopula):
    """The smoothed empirical copula of some data, in any dimension. It has nothing to tune or fit.

    Args:
        data: An array or a frame with one observation a row, in any units. Only its ranks are kept.
    """

    pytree_data_fields = ("_below",)
    _below: Any
    """For each cell of the data, the number of rows with a smaller value."""

    def __init__(self, data: npt.ArrayLike) -> None:
        x = _read(data)
        below = [np.sort(column).searchsorted(column) for column in x.T]
        self._below = np.column_stack(below).astype(np.int32)

    @property
    def dim(self) -> int:  # type: ignore[override]
        return self._below.shape[-1]

    @property
    def nobs(self) -> int:
        """The number of rows."""
        return self._below.shape[-2]

    @property
    def dof(self) -> int:
        """In an AIC, each row counts as a parameter."""
        return self.nobs

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return ()

    @property
    def offers(self) -> frozenset[str]:
        return EVERYTHING - {"kendall_tau"} if self.dim > 2 else EVERYTHING

    def __repr__(self) -> str:
        return f"EmpiricalBeta(<{self.nobs:,} rows of {self.dim} columns>)"

    def _event_rank(self, field: str) -> int:
        return 2

    def _arguments(self) -> Values:
        return {"data": self._below}

    def _nonparametric_parts(self) -> list[Any]:
        return [self]

    def _has_costly_cdf(self) -> bool:
        return True

    @classmethod
    def _example(cls, dim: int) -> NoReturn:
        raise ValueError("EmpiricalBeta has nothing to fit. Build it with EmpiricalBeta(data).")

    def _columns(self) -> Column:
        """Describe every column, along a first axis."""
        # A fit gives every leaf the axes of its batch, along which the data are the same.
        below = jnp.asarray(self._below, jnp.int32).reshape(-1, self.nobs, self.dim)[0]
        return jax.vmap(Column.of)(below.T)

    def _by_point(self, f: Callable[[Tails], Any], u: Tails) -> Any:
        flat = Tails(*(p.reshape(-1, self.dim) for p in u))
        size = min(max(_BATCH_CELLS // (self.nobs * self.dim), 1), len(flat.lower))
        found = lax.map(f, flat, batch_size=size) if size else jax.vmap(f)(flat)
        return jax.tree.map(lambda x: x.reshape(u.lower.shape[:-1] + x.shape[1:]), found)

    def _log_prob(self, u: Tails) -> Array:
        columns = self._columns()

        def at(point: Tails) -> Array:
            return jax.nn.logsumexp(log_weights(columns, point, tuple(range(self.dim))))

        return self._by_point(at, u) - math.log(self.nobs)

    def _orthant(self, u: Tails, above: Corner, given: Columns = ()) -> Array:
        columns, free = self._columns(), np.array([j for j in range(self.dim) if j not in given])

        def at(point: Tails) -> Array:
            tails = jax.vmap(Column.tails)(*jax.tree.map(lambda x: x[free], (columns, point)))
            chances = jnp.where(np.array(above)[free, None], tails.upper, tails.lower).prod(0)
            return (jax.nn.softmax(log_weights(columns, point, given)) * chances).sum()

        return self._by_point(at, u)

    def _rosenblatt(self, u: Tails, given: Columns, rest: Columns) -> Tails:
        return self._in_turn(u, given, rest, inverse=False)

    def _inverse_rosenblatt(self, u: Tails, given: Columns, rest: Columns) -> Tails:
        return self._in_turn(u, given, rest, inverse=True)

    def _in_turn(self, u: Tails, given: Columns, rest: Columns, inverse: bool) -> Tails:
        """Given some columns, the next is a mixture of the rows, weighted by their nearness."""
        columns = self._columns()

        def step(logs: Array, own: tuple[Column, Tails]) -> tuple[Array, Tails]:
            (column, value), weights = own, jax.nn.softmax(logs)
            found = (column.quantile if inverse else column.cdf)(weights, value)
            return logs + column.log_densities(found if inverse else value), found

        def at(point: Tails) -> Tails:
            own = jax.tree.map(lambda x: x[np.array(rest)], (columns, point))
            return lax.scan(step, log_weights(columns, point, given), own)[1]

        return self._by_point(at, u)

    def _sample(self, key: Array, shape: tuple[int, ...], dtype: DTypeLike) -> Tails:
        columns, keys = self._columns(), jax.random.split(key, 4)
        rows = jax.random.randint(keys[0], shape, 0, self.nobs)
        below, sizes = columns.below.T[rows], columns.sizes.T[rows]
        ranks = (below + 1 + jax.random.randint(keys[1], below.shape, 0, sizes)).astype(dtype)
        first = jax.random.gamma(keys[2], ranks, dtype=dtype)
        second = jax.random.gamma(keys[3], self.nobs + 1 - ranks, dtype=dtype)
        return Tails(first / (first + second), second / (first + second))

    def _marginal(self, columns: Columns) -> Copula:
        return self._replace({"_below": self._below[:, np.array(columns)]})

    def _spearman_rho(self) -> Array:
        columns = self._columns()
        means = (2 * columns.below + columns.sizes - self.nobs).astype(float) / (2 * self.nobs + 2)
        products = means.sum(0) ** 2 - (means**2).sum(0)
        return 12 * products.mean() / (self.dim * (self.dim - 1))

    def _kendall_tau(self) -> Array:
        if self.dim > 2:
            raise NotImplementedError(
                "EmpiricalBeta has Kendall's tau only for pairs. Use kendall_tau_matrix()."
            )
        return self._tau_matrix()[0, 1]

    def _tau_matrix(self) -> Array:
        """Integrate 4 C dC − 1, in the angle of u = sin² t, where all the kernels are as wide."""
        nodes, weights = np.polynomial.legendre.leggauss(20 + 6 * math.isqrt(self.nobs))
        angles, columns = np.pi / 4 * (nodes + 1), self._columns()
        u = Tails(jnp.asarray(np.sin(angles) ** 2), jnp.asarray(np.cos(angles) ** 2))
        steps = jnp.asarray(np.pi / 4 * weights * np.sin(2 * angles))[:, None]

        def tables(j: Array) -> Array:
            column = jax.tree.map(lambda x: x[j], columns)
            masses = steps * jnp.exp(jax.vmap(column.log_densities)(u))
            return jnp.stack([jax.vmap(column.tails)(u).lower, masses])

        def of_pair(pair: Array) -> Array:
            sums = jnp.einsum("sai,sbi->sab", *map(tables, pair), precision="highest")
            return 4 * (sums / self.nobs).prod(0).sum() - 1

        pairs = jnp.asarray(np.transpose(np.triu_indices(self.dim, 1)))
        return symmetric_matrix(lax.map(of_pair, pairs), self.dim)

    def _corner(self, above: Corner) -> Array:
        return jnp.zeros(())


def _read(data: Any) -> np.ndarray:
    x = as_numbers(data, "EmpiricalBeta: data")
    if is_traced(x):
        raise ValueError("EmpiricalBeta ranks its data, so build it outside jax.jit and grad.")
    if np.ndim(x) != 2 or min(np.shape(x)) < 2:
        raise ValueError(
            "EmpiricalBeta takes a table of two or more rows and columns, with one observation a "
            f"row; received the shape {np.shape(x)}."
        )
    x, labels = np.asarray(x), [name for name, _ in _frames.columns_of(data) or ()]
    for bad, fault in (
        (np.isnan(x).any(0), "has NaN or missing values. Drop those rows"),
        ((x == x[0]).all(0), "is constant. Remove it"),
    ):
        if bad.any():
            name = column_names(tuple(labels) or None, x.shape[1])[bad.argmax()]
            raise ValueError(f"EmpiricalBeta: in the data, {name} {fault}.")
    return x
