"""A pair whose density is given on a grid, and is bilinear between the knots.

Its conditional cdfs are piecewise quadratic, and its measures are sums. The density is bounded, so
it has no tail dependence. The grid is that of vinecopulib's TLL pairs.

Nagler, Schellhase and Czado (2017), Dependence Modeling 5, 99–120.
"""

import functools
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import constraints

from igjax._jax import in_float64, is_traced
from igjax._numerics import Tails, keep_faces, log
from igjax.copulas import Copula, TwoTailedCopula
from igjax.copulas.nonparametric import _cells as cells
from igjax.copulas.nonparametric._cells import Place
from igjax.copulas.nonparametric._grid import SIZE, grid_of, margin_error, with_uniform_margins
from igjax.copulas.nonparametric._smoothing import log_densities, smoothed
from igjax.core import Columns, Corner, FitHints, Values, check_dim, checked, register

LEAST_ROWS = 20
# A margin whose density is further from 1 than this is taken for a mistake.
_FAR = 0.1
_ROUNDS, _FLOOR = 50, 1e-12
_GRID = constraints.independent(constraints.nonnegative, 2)


@register(among="all")
class Kernel(TwoTailedCopula):
    """A nonparametric pair, of any shape. `fit(Kernel, data)` estimates it.

    Args:
        values: The density at the knots, as a square array of 3 × 3 or more, with rows for column
            0. The knots are Φ of equal steps from −3.25 to 3.25, with the outer two at 0 and 1.
        dof: The degrees of freedom that its estimate spent, which count in the AIC of a model that
            holds it.
        nobs: The number of rows behind it, or 0 if that is unknown. It sets where its data end.
        rescale: Scale the rows and columns so that both margins are exactly uniform. Their
            densities must be within a tenth of 1 in any case.
    """

    arg_constraints: ClassVar = {"values": _GRID}
    pytree_data_fields = ("values", "dof", "nobs")
    dim = 2

    def __init__(
        self, values: ArrayLike, dof: float = 0.0, nobs: float = 0.0, *, rescale: bool = True
    ) -> None:
        grid = checked("Kernel", "values", values, _GRID, ", since it is a density")
        if np.ndim(grid) < 2 or not 3 <= grid.shape[-1] == grid.shape[-2]:
            raise ValueError(
                f"Kernel: values must be a square grid of 3 × 3 or more; received the shape "
                f"{np.shape(grid)}. To estimate one from data, use fit(Kernel, data, ranks=True)."
            )
        self.values = _uniform(grid, rescale)
        self.dof = checked("Kernel", "dof", dof, constraints.nonnegative)
        self.nobs = checked("Kernel", "nobs", nobs, constraints.nonnegative)

    @property
    def knots(self) -> np.ndarray:
        """Where in either column the density has its `values`."""
        return grid_of(self._size).knots.copy()

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return np.shape(self.values)[:-2]

    def __repr__(self) -> str:
        batch = "".join(f"{count} × " for count in self.batch_shape)
        return f"Kernel(<{batch}{self._size} × {self._size} grid>)"

    @property
    def _size(self) -> int:
        return self.values.shape[-1]

    def _event_rank(self, field: str) -> int:
        return 2 * (field == "values")

    def _arguments(self) -> Values:
        return {"values": self.values, "dof": self.dof, "nobs": self.nobs, "rescale": False}

    def _seen_from(
        self, column: int, u: Tails, above: Corner = (False, False)
    ) -> tuple[Array, Place, Place]:
        """Give the grid and the points' places, with that column first and `above` mirrored."""
        values, u = jnp.asarray(self.values), u.flip_columns(above)
        values = jnp.flip(values, [j - 2 for j in (0, 1) if above[j]]) if any(above) else values
        first, second = (Place.of(u.column(j), self._size) for j in (column, 1 - column))
        return values.swapaxes(-1, -2) if column else values, first, second

    def _log_prob(self, u: Tails) -> Array:
        return log(cells.density(*self._seen_from(0, u)))

    def _orthant(self, u: Tails, above: Corner, given: Columns = ()) -> Array:
        if given:
            return self._rosenblatt(u, given, (1 - given[0],)).column(0)[above[1 - given[0]]]
        return cells.lower_orthant(*self._seen_from(0, u, above))

    def _rosenblatt(self, u: Tails, given: Columns, rest: Columns) -> Tails:
        (masses,) = cells.conditionals(*self._seen_from(0, u), rest)[1]
        return Tails(*((mass / sum(masses))[..., None] for mass in masses))

    def _h_functions(self, u: Tails, z: tuple[Array, Array]) -> tuple[Array, Array, Array]:
        one, other = (Place.at_logit(own, self._size) for own in z)
        density, both = cells.conditionals(jnp.asarray(self.values), one, other, (0, 1))
        first, second = (log(jnp.divide(*masses.above_underflow())) for masses in both)
        return log(density), first, second

    def _inverse_rosenblatt(self, u: Tails, given: Columns, rest: Columns) -> Tails:
        (values, first, _), p = self._seen_from(given[0], u), u.column(rest[0])
        found = keep_faces(p, cells.conditional_quantile(values, first, p))
        return Tails(*(side[..., None] for side in found))

    def _kendall_tau(self) -> Array:
        """Compute 4 ∫ C dC − 1."""
        order = jnp.asarray(_moments(self._size)[0], self.values.dtype)
        grids = self.values, order, order, self.values
        return 4 * jnp.einsum("...ij,ik,jl,...kl->...", *grids, precision="highest") - 1

    def _spearman_rho(self) -> Array:
        """Compute 12 E[(U − ½)(V − ½)]."""
        means = jnp.asarray(_moments(self._size)[1], self.values.dtype)
        return 12 * jnp.einsum("...ij,i,j->...", self.values, means, means, precision="highest")

    def _corner(self, above: Corner) -> Array:
        return jnp.zeros(())

    def _marginal(self, columns: Columns) -> Copula:
        return self._replace({"values": self.values.swapaxes(-1, -2)})

    def _has_both_orders(self) -> bool:
        return True

    def _has_both_signs(self) -> bool:
        return True

    def _nonparametric_parts(self) -> list[Any]:
        return [self]

    def _estimated(self, dof: float, nobs: float) -> Self:
        return self._replace({"dof": float(dof), "nobs": float(nobs)})

    @classmethod
    def _example(cls, dim: int) -> Self:
        check_dim("Kernel", dim)
        return cls(np.ones((SIZE, SIZE)))

    def _fit_hints(self) -> FitHints:
        return FitHints(estimate=self._estimate, least_rows=LEAST_ROWS)

    def _estimate(self, ends: np.ndarray, weights: np.ndarray) -> tuple[Values, float, np.ndarray]:
        if self._size != SIZE:
            raise ValueError(
                f"A Kernel is estimated on {SIZE} knots, and this one has {self._size}. Pass the "
                'class Kernel, or hold this grid with fixed="values".'
            )
        values, dof = smoothed(ends, weights)
        return {"values": values}, dof, log_densities(values, ends)


def nearest_kernel(pair: Copula) -> Kernel:
    """Find the grid that loses least likelihood on a pair's own law, by EM and quadrature."""
    grid = grid_of()
    u, weights = grid.rule(4)
    with in_float64():
        logs = np.asarray(pair.log_prob(np.stack(np.meshgrid(u, u, indexing="ij"), -1)))
    masses, hats = np.exp(logs) * np.outer(weights, weights), grid.hats(u)
    values, areas = np.ones((SIZE, SIZE)), np.outer(grid.masses, grid.masses)
    for _ in range(_ROUNDS):
        values = values * (hats.T @ (masses / (hats @ values @ hats.T)) @ hats) / areas + _FLOOR
    return Kernel(with_uniform_margins(values), len(pair._parameters()))


def _uniform(grid: Any, rescale: bool) -> Any:
    """Check the margins, and rescale them. A traced grid that fails becomes NaN."""
    if is_traced(grid):
        grid = grid.astype(jnp.result_type(grid, float))
        with jax.default_matmul_precision("highest"):
            is_sound = (margin_error(grid) < _FAR) & (grid >= 0).all((-2, -1))
            found = with_uniform_margins(grid) if rescale else grid
        return jnp.where(is_sound[..., None, None], found, jnp.nan)
    values = np.asarray(grid, float)
    found = (
        with_uniform_margins(values) if rescale and margin_error(values).max() < _FAR else values
    )
    if margin_error(found).max() > (1e-9 if rescale else _FAR):
        raise ValueError(
            f"Kernel: the grid is far from uniform margins. Their densities should be 1, and are "
            f"off by up to {margin_error(values).max():.2g}. Give a copula's density at the knots, "
            "which are Φ of equal steps from −3.25 to 3.25 with the outer two at 0 and 1, or "
            "estimate the grid with fit(Kernel, data, ranks=True)."
        )
    return found.astype(grid.dtype) if grid.dtype == np.float32 else found


@functools.cache
def _moments(size: int) -> tuple[np.ndarray, np.ndarray]:
    """Integrate φₖ against the integral of φᵢ, and against u − ½. Two nodes a cell are exact."""
    u, weights = (grid := grid_of(size)).rule(2)
    hats = grid.hats(u) * weights[:, None]
    return grid.integrals(u).T @ hats, (u - 0.5) @ hats
