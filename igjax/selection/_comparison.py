"""Fitting several models to one data set, and ranking them."""

import contextlib
import dataclasses
import functools
import math
import textwrap
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from igjax._jax import in_host_settings
from igjax._programs import map_in_threads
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
    run_fit,
    specify_fit,
)
from igjax.inference.data import Table
from igjax.inference.likelihood import FIRST, Estimate, Specification
from igjax.inference.methods import covariances, described
from igjax.selection._candidates import Option
from igjax.selection._select import Candidate, Fitted, penalty_of, select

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
        # A notice shared by all fits is shown once, and any other under its candidates' names.
        said = {name: self.results[name]._notices for name in (row["name"] for row in self.rows)}
        shared = [
            n for n in next(iter(said.values()), ()) if all(n in own for own in said.values())
        ]
        # The footnote speaks for the doubtful fits, unless one of them is the best.
        shown = [name for i, name in enumerate(said) if name not in doubtful or i == 0]
        distinct = dict.fromkeys(n for name in shown for n in said[name] if n not in shared)
        others = [f"{', '.join(name for name in shown if n in said[name])}: {n}" for n in distinct]
        return rows, lines + paragraphs([_DOUBTFUL] * bool(doubtful) + shared + others)[not lines :]


def fit_and_rank(
    options: Sequence[Option],
    table: Table,
    arguments: dict[str, Any],
    *,
    own_starts: bool,
    criterion: str,
    progress: bool,
) -> Comparison:
    """Fit every candidate, and sort the results by the criterion.

    The `arguments` are those of `fit` that say how to read the data. If `own_starts` is false, an
    instance's parameters are not used as start values.
    """

    @contextlib.contextmanager
    def attempting(name: str) -> Iterator[None]:
        try:
            yield
        except (ValueError, NotImplementedError) as error:
            errors[name] = str(error)

    def conclude(fit: Fitted) -> None:
        name, spec = names[fit.candidate], candidates[fit.candidate].spec
        with attempting(name):
            result = result_of(spec, estimate_of(spec, fit))
            record(name, dataclasses.replace(result, _penalty=float(fit.surcharge[0])))

    def record(name: str, result: FitResult) -> None:
        results[name] = result
        if result.converged:
            measured[name] = _row(name, result)

    specify: Callable[..., Specification] = functools.partial(
        specify_fit, **arguments, own_start=own_starts, shared={}
    )
    names, candidates, errors = list[str](), list[Candidate](), dict[str, str]()
    results, measured = dict[str, FitResult](), dict[str, dict[str, Any]]()
    with in_host_settings(), progress_bar("compare", progress, len(options)) as bar:
        for name, model, tried, turned_from in options:
            with attempting(name):
                if (spec := specify(model, table)).method != "ml" or spec.has_errors_on_demand:
                    record(name, run_fit(spec))
                    continue
                candidates.append(Candidate(spec, tried, turned_from))
                names.append(name)
        if candidates:
            # A family with spikes is searched at length, in programs that leave Python's lock free.
            is_brief = all(
                spec.is_of_pairs and not spec.problem.example._fit_hints().has_spikes
                for spec, *_ in candidates
            )
            found = select(
                candidates,
                penalty_of(criterion),
                finish_all=True,
                done=bar.update,
                in_turns=is_brief,
            )
            errors |= {names[c]: str(error) for c, error in found.errors.items()}
            # The usual families end with those whose measures are slowest to compile.
            map_in_threads(conclude, found.fitted[::-1], in_turns=is_brief)
    order = sorted(
        (o.name for o in options if o.name in results), key=lambda n: _rank(results[n], criterion)
    )
    results = {name: results[name] for name in order}
    rows = [measured[name] for name in order if name in measured]
    failures = {option.name: errors[option.name] for option in options if option.name in errors}
    failures |= {name: result.message for name, result in results.items() if not result.converged}
    return Comparison(results=results, rows=rows, failures=failures, criterion=criterion)


def estimate_of(spec: Specification, fit: Fitted) -> Estimate:
    """Add the covariance and the message to the fit of one problem."""
    objective = fit.maximiser.objective if fit.maximiser.spec is spec else spec.objective()
    x_cov = covariances(spec, objective, FIRST, fit.found)[0]
    return described(spec, objective, fit.found, x_cov, fit.steps[0])


def _rank(result: FitResult, criterion: str) -> tuple[bool, float]:
    cost = getattr(result, criterion) + result._penalty
    return not result.converged, cost if result.converged else math.inf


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
