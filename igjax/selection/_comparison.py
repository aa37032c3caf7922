"""Fitting several models to one data set, and ranking them."""

import dataclasses
import functools
import math
import textwrap
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import numpy.typing as npt

from igjax._jax import by_kind, in_host_settings
from igjax._programs import side_by_side
from igjax.copulas import Copula, opposite_tails
from igjax.core import Parametric
from igjax.inference import (
    FitResult,
    aligned,
    as_html,
    data_frame,
    number,
    paragraphs,
    progress_bar,
    result_of,
    specify_fit,
)
from igjax.inference.data import Table
from igjax.inference.likelihood import ModelLike
from igjax.inference.methods import estimate

if TYPE_CHECKING:
    import pandas

_COLUMNS = {
    "loglik": ("log-lik.", ".2f"),
    "aic": ("AIC", ".2f"),
    "bic": ("BIC", ".2f"),
    "tau": ("tau", ".3f"),
    "lower_tail": ("lower", ".3f"),
    "upper_tail": ("upper", ".3f"),
}
_DOUBTFUL = (
    "* Ranked lower, since this family can gain as much by chance, from an empty corner or a "
    "narrow ridge. Where it has one, its own message says more."
)


@dataclasses.dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Comparison:
    """What `compare` returns. Print it for the table; index it by rank or name for a result."""

    results: dict[str, FitResult]
    """The fits by name, with the best first. One that may rest on an empty corner or a narrow ridge
    is ranked lower than its criterion would put it. Those that did not converge come last."""
    rows: list[dict[str, Any]]
    """For each fit that converged: its `name`, `loglik`, `aic`, `bic`, `tau`, `lower_tail` and
    `upper_tail`. The last three are the copula's means over its pairs of columns."""
    failures: dict[str, str]
    """The reason for each candidate that is not in `rows`."""
    criterion: str
    """`"aic"` or `"bic"`."""

    @property
    def best(self) -> FitResult:
        """The first of `results`."""
        if not self.rows:
            raise ValueError(f"No candidate could be fitted.\n{self}")
        return self[0]

    def __getitem__(self, key: int | str) -> FitResult:
        if not isinstance(key, str):
            return list(self.results.values())[key]
        if key not in self.results:
            raise KeyError(self.failures.get(key, f"{key!r} is not among {list(self.results)}."))
        return self.results[key]

    def __iter__(self) -> Iterator[FitResult]:
        return iter(self.results.values())

    def __len__(self) -> int:
        return len(self.results)

    def to_pandas(self) -> "pandas.DataFrame":
        """`rows` as a frame indexed by name, then the others with their reason in `failure`."""
        failed = [{"name": name, "failure": reason} for name, reason in self.failures.items()]
        frame = data_frame(self.rows + failed, columns=["name", *_COLUMNS, "failure"])
        return frame.set_index("name")

    def __repr__(self) -> str:
        rows, notes = self._table()
        return "\n".join(aligned(rows, 5) + [""] * bool(notes) + notes)

    def _repr_html_(self) -> str:
        return as_html([], *self._table())

    def _table(self) -> tuple[list[list[str]], list[str]]:
        doubtful = [row["name"] for row in self.rows if self[row["name"]]._penalty]
        rows = [[f"by {self.criterion.upper()}", *(title for title, _ in _COLUMNS.values())]]
        for row in self.rows:
            name = row["name"] + " *" * (row["name"] in doubtful)
            rows.append([name, *(number(row[c], form) for c, (_, form) in _COLUMNS.items())])
        notes = (f"{name} failed. {reason}" for name, reason in self.failures.items())
        lines = [line for n in notes for line in textwrap.wrap(n, 80, subsequent_indent="  ")]
        # A notice shared by all fits is shown once, and any other under its candidate's name.
        said = {name: self.results[name]._notices for name in (row["name"] for row in self.rows)}
        shared = [
            n for n in next(iter(said.values()), ()) if all(n in own for own in said.values())
        ]
        # The footnote speaks for the doubtful fits, unless one of them is the best.
        shown = [name for i, name in enumerate(said) if name not in doubtful or i == 0]
        others = [f"{name}: {n}" for name in shown for n in said[name] if n not in shared]
        return rows, lines + paragraphs([_DOUBTFUL] * bool(doubtful) + shared + others)[not lines :]


def fit_and_rank(
    named: Mapping[str, ModelLike],
    table: Table,
    *,
    weights: npt.ArrayLike | None,
    ranks: bool,
    ties: str,
    own_starts: bool,
    criterion: str,
    progress: bool,
) -> Comparison:
    """Fit every candidate, and sort the results by the criterion.

    If `own_starts` is false, an instance's parameters are not used as start values.
    """

    def attempt(name: str) -> None:
        try:
            with in_host_settings():
                spec = specify(named[name], table)
                results[name] = result_of(spec, estimate(spec))
                if results[name].converged:
                    measured[name] = _row(name, results[name])
        except (ValueError, NotImplementedError) as error:
            errors[name] = str(error)
        bar.update()

    specify = functools.partial(
        specify_fit, weights=weights, ranks=ranks, ties=ties, own_start=own_starts, shared={}
    )
    results: dict[str, FitResult] = {}
    measured: dict[str, dict[str, Any]] = {}
    errors: dict[str, str] = {}
    # The usual families end with those that are slowest to compile, and so those start first.
    families = by_kind(named, lambda name: _family(named[name]))[::-1]
    with progress_bar("compare", progress, len(named)) as bar:
        side_by_side([[functools.partial(attempt, name) for name in names] for names in families])
    order = sorted(filter(results.__contains__, named), key=lambda n: _rank(results[n], criterion))
    results = {name: results[name] for name in order}
    rows = [measured[name] for name in order if name in measured]
    failures = {name: errors[name] for name in named if name in errors}
    failures |= {name: result.message for name, result in results.items() if not result.converged}
    return Comparison(results=results, rows=rows, failures=failures, criterion=criterion)


def _family(candidate: ModelLike) -> type:
    candidate = candidate._core()[0] if isinstance(candidate, Copula) else candidate
    return candidate if isinstance(candidate, type) else type(candidate)


def _rank(result: FitResult, criterion: str) -> float:
    return getattr(result, criterion) + result._penalty if result.converged else math.inf


def _row(name: str, result: FitResult) -> dict[str, Any]:
    copula: Parametric = result.model
    while not isinstance(copula, Copula):
        copula = copula._wrapped
    # The core's measures serve every orientation, so they are compiled once.
    core, _, mirrored = copula._core()
    pairs, signs = np.triu_indices(core.dim, 1), np.where(mirrored, -1, 1)
    taus, tails = np.array(math.nan), [math.nan, math.nan]
    if "kendall_tau_matrix" in copula.offers:
        taus = np.asarray(core.kendall_tau_matrix())[(..., *pairs)] * np.outer(signs, signs)[pairs]
    if "tail_dependence" in copula.offers:
        tails = [float(np.asarray(tail).mean()) for tail in opposite_tails(core, mirrored)]
    numbers = result.loglik, result.aic, result.bic, float(taus.mean()), *tails
    return {"name": name, **dict(zip(_COLUMNS, numbers, strict=True))}
