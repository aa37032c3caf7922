"""The results of fitting many data sets."""

import collections
import math
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from scipy.special import bdtrc

from igjax._jax import in_host_settings
from igjax.core import Slot
from igjax.inference import (
    FitResult,
    FitStatus,
    abridged,
    aligned,
    as_html,
    data_frame,
    labeller,
    number,
    paragraphs,
    progress_bar,
    result_of,
)
from igjax.inference.data import FALSE_ALARMS
from igjax.inference.likelihood import unknown_covariance
from igjax.inference.methods import described
from igjax.many._grids import LazySets
from igjax.many._one_batch import Outcome, Part, cleaned
from igjax.many._plan import Plan
from igjax.many._sets import Sets

if TYPE_CHECKING:
    import pandas

_STATUSES = {
    FitStatus.CONVERGED: "converged",
    FitStatus.BOUNDARY: "at a boundary",
    FitStatus.NOT_CONVERGED: "not converged",
    FitStatus.INVALID: "invalid",
    FitStatus.EMPTY: "empty",
    FitStatus.CONSTANT: "with a constant column",
}


class ManyFits:
    """What `fit_many` returns. Print it for a summary; index it for one `FitResult`.

    Every array has the shape of the batch, followed by a parameter's own shape.

    Attributes:
        shape: The shape of the batch.
        params: The estimates by name. They are NaN where a data set has no fit, or where its
            family has no such parameter.
        stderr: Their standard errors, which are NaN where those of `fit` are.
        loglik: The log-likelihoods, or NaN.
        aic: As in `FitResult`.
        bic: As in `FitResult`.
        nobs: The rows that were fitted, or the sum of their weights.
        status: A `FitStatus` for each data set, as an integer.
        converged: Whether there is a fit: a maximum, inside the range or at a boundary.
        family: The name of each fitted model, as in `compare`, or "".
        doubtful: Whether an estimate may rest on an empty corner or a narrow ridge.
    """

    def __init__(self, plan: Plan, sets: Sets | LazySets, outcomes: list[Outcome]) -> None:
        self._plan, self._sets, self.shape = plan, sets, (shape := sets.layout.shape)
        self._parts = [part for outcome in outcomes for part in outcome.parts]
        order = np.concatenate([outcome.which for outcome in outcomes]).argsort()

        def joined(name: str) -> np.ndarray:
            return np.concatenate([getattr(own, name) for own in outcomes])[order].reshape(shape)

        self.status, self.nobs = joined("status"), joined("nobs")
        self._dropped, self._has_ties = joined("dropped"), joined("has_ties")
        self._is_sorted = joined("is_sorted")
        self._is_autocorrelated = joined("is_autocorrelated") & ~self._is_sorted
        self.converged = self.status <= FitStatus.BOUNDARY
        # For each data set, the number of its part and its row there.
        self._places = np.full((len(order), 2), -1)
        value, dof = np.zeros((2, len(order)))
        doubtful = np.zeros(len(order), bool)
        for i, part in enumerate(self._parts):
            own = part.which
            self._places[own, 0], self._places[own, 1] = i, np.arange(len(own))
            value[own], dof[own], doubtful[own] = part.found.value, part.found.dof, part.doubtful
        names = np.array([*(part.name for part in self._parts), ""])
        self.family = np.where(self.converged, names[self._places[:, 0]].reshape(self.shape), "")
        self.loglik = np.where(self.converged, value.reshape(self.shape), np.nan) * self.nobs
        self.doubtful, dof = doubtful.reshape(self.shape), dof.reshape(self.shape)
        self.aic = 2 * dof - 2 * self.loglik
        self.bic = dof * np.log(np.where(self.converged, self.nobs, 1)) - 2 * self.loglik
        self._gather_parameters()

    def _gather_parameters(self) -> None:
        with in_host_settings():
            problems = self._plan.checked().values()
        spaces = [problem.space for problem in problems]
        shapes = collections.defaultdict(set)
        for slot in (slot for space in spaces for slot in space.slots):
            shapes[slot.name].add(slot.shape)

        def key(slot: Slot) -> str:
            """Two families may give one name to parameters of different shapes."""
            is_ambiguous = len(shapes[slot.name]) > 1 and slot.shape
            return f"{slot.name}{list(slot.shape)}" if is_ambiguous else slot.name

        self._slots = {key(slot): slot for space in spaces for slot in space.slots}
        # The hundreds of values of a kernel would swamp a table.
        self._grids = {s.name for p in problems if p.estimates_itself for s in p.space.slots}
        self.params, self.stderr = (
            {name: np.full((len(self), *slot.shape), np.nan) for name, slot in self._slots.items()}
            for _ in range(2)
        )
        for part in self._parts:
            good, space = part.found.converged, part.space.take(part.found.converged)
            if not good.any():
                continue
            x, x_cov = part.found.x[good], part.x_cov
            with np.errstate(all="ignore"):
                values = space.split(space.free_values(x), space.values, diagonal=1)
                errors = np.full(x.shape, np.nan)
                if (known := ~np.isnan(np.diagonal(x_cov, 0, 1, 2))[good]).any():
                    jacobian = np.where(known[:, None], space.jacobian(x), 0)
                    variances = ((jacobian @ np.nan_to_num(x_cov[good])) * jacobian).sum(2)
                    errors = np.where(known, np.sqrt(variances), np.nan)
            for slot, value, error in zip(
                space.slots, values, space.split(errors, [np.nan] * len(values)), strict=True
            ):
                self.params[key(slot)][part.which[good]] = value
                self.stderr[key(slot)][part.which[good]] = error if known.any() else np.nan
        for own in (self.params, self.stderr):
            own.update({name: x.reshape(self.shape + x.shape[1:]) for name, x in own.items()})

    def __len__(self) -> int:
        return math.prod(self.shape)

    def __iter__(self) -> Iterator[FitResult]:
        return map(self._result, range(len(self)))

    def __getitem__(self, place: Any) -> FitResult:
        """Take a data set by its position on each axis, or by its key."""
        return self._result(self._sets.layout.number(place))

    def apply(self, f: Callable[[Any], Any], *, joint: bool = False, progress: bool = True) -> Any:
        """Call `f` on each fitted model, and stack what it returns. Without a fit, that is NaN.

        Args:
            f: A function from a model to a number, an array or a pytree of them.
            joint: Give it each fit's `joint`, in the data's units, in place of its `model`.
            progress: Show a progress line on a terminal.
        """
        chosen, found, problems = np.flatnonzero(self.converged), [], dict[str, Any]()
        with progress_bar("apply", progress, len(chosen)) as bar:
            for k in chosen.tolist():
                part, row = self._parts[self._places[k, 0]], self._places[k, 1]
                with in_host_settings():
                    if part.name not in problems:
                        problems[part.name] = self._plan.problem(part.model)
                    problem = problems[part.name]
                    model = problem._replace(space=part.space.take(row)).model(part.found.x[row])
                    model = model._estimated(part.found.dof[row], self.nobs.flat[k])
                found.append(jax.tree.map(np.asarray, f(self._result(k).joint if joint else model)))
                bar.update()

        def stacked(*leaves: np.ndarray) -> np.ndarray:
            if leaves[0].dtype.kind not in "fiub":
                raise ValueError(f"apply stacks numbers, and f returned {leaves[0].item()!r}.")
            whole = np.full((len(self), *leaves[0].shape), np.nan)
            whole[chosen] = leaves
            return whole.reshape(self.shape + whole.shape[1:])

        return jax.tree.map(stacked, *found) if found else np.full(self.shape, np.nan)

    def to_pandas(self) -> "pandas.DataFrame":
        """A frame with a row for each data set, indexed by its keys or its position."""
        columns = {name: x.ravel() for name, x in self._columns().items()}
        columns["status"] = np.array([status.name for status in FitStatus])[columns["status"]]
        frame, (shape, _, keys, _) = data_frame(columns), self._sets.layout
        if len(shape) > 1:
            places = np.unravel_index(np.arange(len(self)), shape)
            keys = {name: key[own] for (name, key), own in zip(keys.items(), places, strict=True)}
        index = data_frame(keys).set_index(list(keys)).index if keys else frame.index
        return frame.set_axis(index)

    def to_xarray(self) -> Any:
        """A Dataset with the columns of `to_pandas` as variables, on the data's own coordinates."""
        try:
            import xarray
        except ImportError:
            raise ImportError("to_xarray needs xarray. Install it.") from None
        shape, dims, keys, coords = self._sets.layout
        own = {
            name: (dims[0] if len(shape) == 1 else name, np.asarray(key))
            for name, key in keys.items()
            if coords is None or name not in coords
        }
        columns, labels = self._columns(), xarray.Dataset(coords=coords).assign_coords(own)
        # A key may be called status, say, and would then take the place of a result.
        clashes = {name: f"{name}_key" for name in labels.coords if name in columns}
        dims = tuple(clashes.get(dim, dim) for dim in dims)
        found = labels.rename(clashes).assign({name: (dims, x) for name, x in columns.items()})
        found["status"].attrs = {
            "flag_values": np.array(list(FitStatus), np.int8),
            "flag_meanings": " ".join(status.name for status in FitStatus),
        }
        return found

    def __repr__(self) -> str:
        above, rows, below = self._table()
        return "\n".join([*above, *(["", *aligned(rows)] if len(rows) > 1 else []), *below])

    def _repr_html_(self) -> str:
        return as_html(*self._table())

    def _result(self, k: int) -> FitResult:
        plan, (i, row) = self._plan, self._places[k]
        part: Part | None = self._parts[i] if i >= 0 else None
        model = part.model if part else next(iter(plan.named.values()))
        with in_host_settings():
            problem = plan.problem(model)
            (values,), (weights,) = cleaned(*self._sets.one(k), [problem])
            try:
                if not weights.any():
                    raise ValueError("The data set has no rows.")
                spec = plan.specified(model, values, weights)
                if part is None:
                    raise ValueError("No model had a regular maximum.")
            except ValueError as error:
                x = np.full(len(problem.space.coordinates), np.nan)
                with np.errstate(invalid="ignore"):
                    blank = problem.model(x)
                return FitResult(
                    model=blank,
                    loglik=math.nan,
                    converged=False,
                    message=f"Not fitted. {error}",
                    nobs=float(weights.sum()),
                    steps=0,
                    ranks=plan.ranks,
                    method=plan.method,
                    ties=plan.ties,
                    columns=problem.labels,
                    _space=problem.space,
                    _x=x,
                    _covariance=unknown_covariance(len(x)),
                )
            if part.estimates:
                return result_of(spec, part.estimates[row])
            spec = spec._replace(problem=spec.problem._replace(space=part.space.take(row)))
            found = part.found.take(np.array([row]))
            return result_of(
                spec, described(spec, spec.objective(), found, part.x_cov[row], part.steps[row])
            )

    def _estimates(self) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        """Give each number among the parameters, with its standard error."""
        return {
            name + str(list(index)) * bool(index): (
                self.params[name].T[index[::-1]].T,
                self.stderr[name].T[index[::-1]].T,
            )
            for name, slot in self._slots.items()
            if not slot.shape or (slot.free and slot.name not in self._grids)
            for index in slot.indices
        }

    def _columns(self) -> dict[str, np.ndarray]:
        found = {"family": self.family, "status": self.status, "nobs": self.nobs}
        for name, (value, error) in self._estimates().items():
            found |= {name: value, f"{name}_stderr": error}
        return found | {name: getattr(self, name) for name in ("loglik", "aic", "bic", "doubtful")}

    def _table(self) -> tuple[list[str], list[list[str]], list[str]]:
        plan, sizes = self._plan, self.nobs
        has_choice = plan.chooses or plan.turns
        what = f"Choice by {plan.criterion.upper()}" if has_choice else next(iter(plan.named))
        span = " to ".join(dict.fromkeys(f"{size:,.10g}" for size in (sizes.min(), sizes.max())))
        shape = f" ({' × '.join(map(str, self.shape))})" * (len(self.shape) > 1)
        labels = [str(label) for label in plan.table.frame.columns or ()]
        named = f" ({', '.join(labels[:6] + ['…'] * (len(labels) > 6))})" * bool(labels)
        counts = ((np.sum(self.status == status), text) for status, text in _STATUSES.items())
        above = [
            f"{what}{' on ranks' * plan.ranks}, for {_sets(len(self))}{shape} of {span} rows and "
            f"{plan.dim} columns{named}",
            ", ".join(f"{count:,} {text}" for count, text in counts if count),
        ]
        if has_choice:
            chosen = collections.Counter(self.family[self.converged].tolist()).most_common()
            rows = [
                ["", "data sets", "share"],
                *([name, f"{n:,}", f"{n / self.converged.sum():.0%}"] for name, n in chosen),
            ]
        else:
            rows = [["", "5%", "median", "95%", "std. error"]]
            with in_host_settings():
                (first,) = plan.checked().values()
            labelled = labeller(first.example, first.space, first.labels)
            for name, (value, error) in self._estimates().items() if self.converged.any() else ():
                ends = np.quantile(value[self.converged], [0.05, 0.5, 0.95], method="nearest")
                typical = np.median(known) if len(known := error[~np.isnan(error)]) else math.nan
                rows.append([labelled(name), *map(number, (*ends, typical))])
        return above, abridged(rows, ": see to_pandas()"), paragraphs(self._notices())

    def _is_beyond_chance(self, flags: np.ndarray) -> bool:
        """Among many data sets of independent rows, a few are sure to look autocorrelated."""
        sets, count = self._sets, len(self)
        if isinstance(sets, Sets):  # Windows that overlap count as fewer.
            count = min(count, math.ceil(count * len(sets.weights) / max(sets.lengths.sum(), 1)))
        flagged = round(flags.mean() * count)
        return flagged > 0 and bdtrc(flagged - 1, count, FALSE_ALARMS) < 2 * FALSE_ALARMS

    def _notices(self) -> Iterator[str]:
        def first(flags: np.ndarray) -> str:
            return str([int(i) for i in np.unravel_index(flags.argmax(), self.shape)])

        if not self.converged.all():
            where = first(~self.converged)
            yield f"A data set with no fit has NaN. The message of {where} gives its reason."
        if (flags := self.status == FitStatus.BOUNDARY).any():
            where = first(flags)
            yield f"At a boundary some standard errors are NaN. The message of {where} says more."
        if (flags := self.doubtful).any():
            yield (
                f"doubtful flags {_sets(flags.sum())}, such as {first(flags)}. Such a fit may rest "
                "on an empty corner or a narrow ridge, near which probabilities can be too small "
                "by orders of magnitude."
            )
        if (flags := self._has_ties).any():
            yield (
                f"There are heavy ties in {_sets(flags.sum())}, such as {first(flags)}. One rank "
                'for a whole tie biases estimates and AIC: pass ranks=True and ties="interval".'
            )
        if (flags := self._is_sorted).any():
            yield (
                f"The rows are sorted by a column in {_sets(flags.sum())}, such as {first(flags)}, "
                "so their order cannot show whether they depend on each other."
            )
        if self._is_beyond_chance(flags := self._is_autocorrelated):
            yield (
                f"The rows' scores are autocorrelated in {_sets(flags.sum())}, such as "
                f"{first(flags)}, so standard errors can be far too small: pass serial=True."
            )
        if self._plan.serial:
            yield "Dependence between rows in time is allowed for."
        if self._dropped.any():
            yield f"Rows with NaN were left out of {_sets(np.count_nonzero(self._dropped))}."


def _sets(count: Any) -> str:
    return f"{count:,} data set{'s' * int(count != 1)}"
