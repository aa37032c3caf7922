"""A factor copula: given a latent uniform V, the columns are independent, and

    c(u) = ∫ Π cⱼ(v, uⱼ) dv.

With groups, the columns of each are linked to a second factor too, by their cdfs given V.

Krupskii and Joe (2013), Journal of Multivariate Analysis 120, 85–101; and (2015), 138, 53–73.
"""

import copy
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, NoReturn, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from igjax._jax import common_dtype
from igjax._numerics import Tails
from igjax._sampling import logits_of
from igjax.copulas import Copula, Independence, as_result
from igjax.copulas.derived import EVERYTHING
from igjax.copulas.factor import _table as table
from igjax.copulas.factor._fitting import fit_hints
from igjax.copulas.factor._links import Links
from igjax.copulas.factor._methods import FactorMethods
from igjax.copulas.factor._quadrature import with_rank
from igjax.core import (
    ColumnLabels,
    Columns,
    FitHints,
    Parameter,
    Values,
    check_broadcast,
    kind_of,
    register,
)

if TYPE_CHECKING:
    import pandas

MOST_COLUMNS = 2000


@register()
class Factor(FactorMethods):
    """A copula of up to 2,000 columns that are independent given a latent factor.

        Factor([Gumbel(2.0), IG(20.0, 2.5), Frank(4.0)])

    In `fit`, the parameters have names such as `"links.0.theta"` and `"group_links.0.theta"`.

    Args:
        links: For each column, its copula with the factor. The factor is column 0 of each.
        groups: For each column, the label of its group, or None. Each group has a second factor of
            its own. With one group for all columns, this is the model of two factors.
        group_links: For each column, its copula with its group's factor, given the common one. A
            column in no group has `Independence()`.
    """

    pytree_data_fields = ("_layers",)
    pytree_aux_fields = ("dim", "groups", "_codes")
    groups: tuple[Hashable, ...] | None
    """The label of each column's group, or None if there are no groups."""

    def __init__(
        self,
        links: Sequence[Copula],
        groups: Iterable[Hashable] | None = None,
        group_links: Sequence[Copula] | None = None,
    ) -> None:
        layers = [_checked("links", links)]
        self.dim, self.groups = len(links), read_groups("Factor", groups, len(links))
        if (groups is None) != (group_links is None):
            raise ValueError("Factor: groups and group_links go together. Give both, or neither.")
        self._codes = ((0,) * self.dim,)
        if self.groups is not None:
            layers.append(_checked("group_links", group_links, self.dim))
            _check_members(self.groups, layers[1])
            self._codes += (group_codes(self.groups),)
        shapes = {link.batch_shape: f"link {j}" for own in layers for j, link in enumerate(own)}
        check_broadcast("Factor", {f"{name}, of {shape}": shape for shape, name in shapes.items()})
        self._layers = tuple(map(Links.of, layers))

    @property
    def links(self) -> list[Copula]:
        """The copula of the common factor and each column."""
        return list(self._layers[0].each)

    @property
    def group_links(self) -> list[Copula] | None:
        """That of each column and its group's factor, or None if there are no groups."""
        return None if self.groups is None else list(self._layers[1].each)

    @property
    def params(self) -> Values:
        """The parameters of all links, by the names that `fit` gives them."""
        return {name: p.value for name, p in self._parameters().items()}

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return np.broadcast_shapes(*{x.batch_shape for own in self._layers for x in own.examples})

    @property
    def offers(self) -> frozenset[str]:
        return EVERYTHING - {"tail_dependence", *["kendall_tau"] * (self.dim > 2)}

    def scores(self, u: ArrayLike) -> Array:
        """The mean of the factor given each row, between 0 and 1. A NaN is a missing cell.

        The columns go by position. With groups, a last axis has the common factor and then
        each group's, in the order in which they first appear.
        """
        points, count = self._points(u), self._latent_columns
        xp: Any = np if self._runs_in_steps(points) else jnp
        x = xp.asarray(points, float if xp is np else common_dtype((self, points)))
        if xp is np and ((x < 0) | (x > 1)).any():
            raise ValueError(
                "scores takes values from 0 to 1. For raw data, pass pseudo_obs(data)."
            )
        is_missing, z = xp.isnan(x), logits_of(Tails.of(xp.clip(xp.nan_to_num(x, nan=0.5), 0, 1)))
        cells = xp.where(is_missing, -np.inf, z), xp.where(is_missing, np.inf, z), ~is_missing
        cells = cells if xp is jnp or is_missing.any() else (z, z, None)

        def log_moment(chosen: Any) -> Any:
            return self._log_cells(*cells, means=(chosen[:1], chosen[1:]))

        which = xp.eye(count + 1, count, -1, x.dtype)
        logs = (
            np.array(list(map(log_moment, which))) if xp is np else jax.lax.map(log_moment, which)
        )
        with np.errstate(invalid="ignore"):
            means = xp.moveaxis(xp.exp(logs[1:] - logs[:1]), 0, -1)
        means = xp.where(
            with_rank(((x < 0) | (x > 1)).any(-1, keepdims=True), means.ndim), np.nan, means
        )
        means = means[..., 0] if self.groups is None else means
        return as_result(means, common_dtype((self, points))) if xp is np else means

    def to_pandas(self, labels: Sequence[Hashable] | None = None) -> "pandas.DataFrame":
        """A frame with a row for each link: its factor, column, family, parameters, tau and tails.

        Args:
            labels: One for each column, such as `result.columns`.
        """
        if labels is not None and len(labels) != self.dim:
            raise ValueError(f"to_pandas needs {self.dim} labels, one a column; got {len(labels)}.")
        return table.as_frame(self, labels)

    def __repr__(self) -> str:
        return self._described(None)

    def _described(self, labels: ColumnLabels) -> str:
        return table.printed(self, labels)

    def _records(self, labels: ColumnLabels) -> list[dict[str, Any]]:
        return table.records(self, labels)

    def _marginal(self, columns: Columns) -> Copula:
        links, *others = ([own.each[j] for j in columns] for own in self._layers)
        kept = [self.groups[j] for j in columns] if self.groups else []
        # A factor that is left with one column has no effect.
        groups = [group if kept.count(group) > 1 else None for group in kept]
        if all(group is None for group in groups):
            return Factor(links)
        each = zip(groups, others[0], strict=True)
        return Factor(links, groups, [Independence() if g is None else link for g, link in each])

    def _map_leaves(self, f: Callable[[Array, int], object]) -> Self:
        other = copy.copy(self)
        other._layers = tuple(links.map_leaves(f) for links in self._layers)
        return other

    def _nonparametric_parts(self) -> list[Any]:
        if not any(x._nonparametric_parts() for own in self._layers for x in own.examples):
            return []
        return [part for _, link in self._named() for part in link._nonparametric_parts()]

    def _contents(self) -> list[Any]:
        return [link for links in self._layers for link in links.examples]

    # For `fit` and `save`.

    def _named(self) -> Iterator[tuple[str, Copula]]:
        for name, links in zip(("links", "group_links"), self._layers, strict=False):
            yield from ((f"{name}.{j}.", link) for j, link in enumerate(links.each))

    def _parameters(self) -> dict[str, Parameter]:
        return {a + b: p for a, link in self._named() for b, p in link._parameters().items()}

    def _replace(self, values: Values) -> Self:
        links = [
            link._replace({name: values[prefix + name] for name in link._parameters()})
            for prefix, link in self._named()
        ]
        other = copy.copy(self)
        other._layers = tuple(
            Links.of(links[i : i + self.dim]) for i in range(0, len(links), self.dim)
        )
        return other

    def _arguments(self) -> dict[str, Any]:
        more = {"groups": list(self.groups), "group_links": self.group_links} if self.groups else {}
        return {"links": self.links} | more

    def _fit_hints(self) -> FitHints:
        return fit_hints(self)

    @classmethod
    def _example(cls, dim: int) -> NoReturn:
        raise ValueError(
            f"fit needs a Factor's families, so pass an instance, such as Factor([Gumbel(2.0)] * "
            f"{dim}). To choose them from the data, use learn_factor(data)."
        )


def read_groups(owner: str, groups: Any, dim: int) -> tuple[Hashable, ...] | None:
    if groups is None:
        return None
    listed = list(groups) if isinstance(groups, Iterable) and not isinstance(groups, str) else []
    labels = tuple(x.item() if isinstance(x, np.generic | jax.Array) else x for x in listed)
    if len(labels) != dim or not all(isinstance(x, str | int | None) for x in labels):
        raise ValueError(
            f"{owner}: groups needs a whole number, a text or None for each of the {dim} columns, "
            f"such as [0, 0, 0, 1, 1, 1]; received {listed[:8] or groups!r}."
        )
    return labels


def group_codes(groups: tuple[Hashable, ...]) -> Columns:
    """Number the groups as they first appear. A column in none is harmless in the first."""
    labels = [group for group in dict.fromkeys(groups) if group is not None]
    return tuple(0 if group is None else labels.index(group) for group in groups)


def _checked(name: str, links: Any, dim: int | None = None) -> list[Copula]:
    if (
        not isinstance(links, list | tuple)
        or not 2 <= len(links) <= MOST_COLUMNS
        or len(links) != (dim or len(links))
    ):
        found = len(links) if isinstance(links, list | tuple) else kind_of(links)
        raise ValueError(
            f"Factor: {name} must be a list of {dim or f'2 to {MOST_COLUMNS:,}'} pairs, one a "
            f"column, such as [Gumbel(2.0)] * 5; received {found}."
        )
    for j, link in enumerate(links):
        if not isinstance(link, Copula) or link.dim != 2:
            shown = f"one of {link.dim} columns" if isinstance(link, Copula) else kind_of(link)
            raise ValueError(
                f"Factor: {name}[{j}] must be a pair, which is a copula of two columns with its "
                f"parameters, such as Gumbel(2.0); received {shown}."
            )
        if "log_prob" not in link.offers:
            raise ValueError(f"Factor: {name}[{j}] has no density. Use another family.")
    return list(links)


def _check_members(groups: tuple[Hashable, ...], links: list[Copula]) -> None:
    for j, (group, link) in enumerate(zip(groups, links, strict=True)):
        if (group is None or groups.count(group) == 1) and not isinstance(link, Independence):
            cause = "is in no group" if group is None else f"is alone in the group {group!r}"
            raise ValueError(
                f"Factor: column {j} {cause}, which is too small to identify a factor, so "
                f"group_links[{j}] would have no effect. Make that link Independence()."
            )
