"""A `Joint` whose copula runs step by step, as a vine does outside a trace.

The margins have programs of their own, which serve every copula of their dimension. Each function
takes the copula, and the same margins with independence.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from igjax._jax import any_column, common_dtype
from igjax._numerics import Tails
from igjax._programs import RowProgram
from igjax.copulas import Copula, Route, as_result, orthant_probability
from igjax.margins import write_columns
from igjax.models._likelihood import checked_log_likelihood
from igjax.models._reader import RowReader


def log_density(copula: Copula, margins: RowReader, x: Array, kinds: Any, route: Route) -> Array:
    own = np.asarray(checked_log_likelihood(margins, x, kinds, route))
    linked = copula._log_prob(jax.tree.map(np.asarray, _read(margins, x))[0])
    return _result(own + np.where(own == -np.inf, 0, linked), (copula, margins, x))


def probability(copula: Copula, margins: RowReader, x: Array, above: bool) -> Array:
    u, valid = jax.tree.map(np.asarray, _read(margins, x))
    found = np.where(valid, orthant_probability(copula, u, above), np.nan)
    return _result(found, (copula, margins, x))


def draws(copula: Copula, margins: RowReader, key: Array, shape: tuple[int, ...]) -> Array:
    dtype = common_dtype((copula, margins))
    u = Tails(*(p.astype(dtype) for p in copula._sample(key, shape, dtype)))
    return as_result(write_columns(margins._margins, u, draws=True), dtype)


def _result(value: np.ndarray, arguments: Any) -> Array:
    return as_result(value, common_dtype(arguments))


@RowProgram
def _read(margins: RowReader, x: Array) -> tuple[Tails, Array]:
    margins, x, valid = margins._prepare(x)
    return margins._read(x).through, valid & ~any_column(jnp.isnan(x))
