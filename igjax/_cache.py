"""Filling and emptying the store of compiled programs."""

import functools
from collections.abc import Callable, Iterable, Iterator

import jax
import numpy as np

from igjax._jax import tuning
from igjax._programs import Store, forget_programs, is_storable, side_by_side
from igjax.copulas import Copula
from igjax.core import check_dim, kind_of, usual_families
from igjax.selection import compare


def precompile(families: Iterable[type[Copula] | Copula] | None = None, *, dim: int = 2) -> None:
    """Compile now what a later process would otherwise wait for, as when building an image.

    That is `fit` and `compare` on up to 7,000 rows, and in JAX's present precision `log_prob`,
    `cdf`, `survival`, the Rosenblatt transforms, up to 1,000 draws, and the cdf and quantile of the
    last column given the others. Anything else is compiled and stored when it is first used.

    Args:
        families: Classes, or copulas of the structure to compile. By default, those of `compare`.
        dim: The number of columns, for a class that takes it.

    Raises:
        ValueError: If the store is off or cannot be used, or a family is not igjax's own.
    """
    if fault := Store.current().fault():
        raise ValueError(
            f"precompile has nowhere to store programs, since {fault}. Set IGJAX_CACHE_DIR to a "
            "folder that only you can write to."
        )
    dim = check_dim("precompile", dim)
    if families is None:
        families = [family for family in usual_families() if family._example(dim).dim == dim]
    listed = list(families) if isinstance(families, Iterable) else [families]
    copulas = [_member(family, dim) for family in listed]
    # A program that is already in memory would not be written to this store.
    forget_programs()
    side_by_side([[task] for copula in copulas for task in _tasks(copula)])


def clear_cache() -> None:
    """Remove igjax's compiled programs from the store on disk, and from this process."""
    forget_programs()
    Store.current().trim(0)


def _member(family: object, dim: int) -> Copula:
    is_class = isinstance(family, type) and issubclass(family, Copula)
    copula = family._example(dim) if is_class else family  # type: ignore[attr-defined]
    if not isinstance(copula, Copula):
        raise ValueError(
            f"precompile takes a list of copulas, such as [igjax.IG]; received {kind_of(family)}."
        )
    if not is_storable(copula):
        raise ValueError(
            f"{copula._label()} runs code from outside igjax, which is never stored. Leave it out."
        )
    return copula


def _tasks(copula: Copula) -> Iterator[Callable[[], object]]:
    """List calls that each need a program of their own."""
    key, given = jax.random.key(0), dict.fromkeys(range(copula.dim - 1), 0.5)
    yield functools.partial(_fit_once, copula)
    for rows in tuning.DRAW_ROWS[:3]:
        yield functools.partial(copula.sample, key, rows)
    methods = [copula.log_prob, copula.rosenblatt, copula.inverse_rosenblatt]
    methods += [copula.cdf, copula.survival] * ("cdf" in copula.offers)
    last = copula.condition(given)
    for rows in tuning.BLOCK_ROWS[:2]:
        u = np.full((rows, copula.dim), 0.5)
        yield from (functools.partial(method, u) for method in methods)
        yield from (functools.partial(method, u[:, 0]) for method in (last.cdf, last.icdf))


def _fit_once(copula: Copula) -> None:
    """Fit the copula to dependent rows, as `compare` does, with the measures in its table."""
    rng, rows = np.random.default_rng(0), max(tuning.BLOCK_ROWS[1], 2 * copula.dim)
    data = rng.normal(size=(rows, 1)) + rng.normal(size=(rows, copula.dim))
    compare(data, [copula], progress=False)
