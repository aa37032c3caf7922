"""The result of a fit."""

import copy
import dataclasses
import math
import textwrap
from collections.abc import Callable
from statistics import NormalDist
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from numpyro.distributions import Uniform

from igjax._jax import PyTree, in_host_settings
from igjax.copulas import Copula
from igjax.core import ColumnLabels, Space, on_host
from igjax.dynamic import Dynamic
from igjax.inference._tables import abridged, aligned, as_html, data_frame, labeller, number
from igjax.inference.data import Form
from igjax.inference.likelihood import Specification, unknown_covariance
from igjax.models import Censored, Joint

if TYPE_CHECKING:
    import pandas


@dataclasses.dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class FitResult:
    """What `fit` returns. Print it for a table."""

    model: Any
    """The fitted copula, `Joint` or `Censored` model."""
    loglik: float
    """The log-likelihood; with `ranks`, the pseudo-log-likelihood."""
    converged: bool
    """Whether this is a maximum, inside the range or at a boundary."""
    message: str
    """What happened and, if anything is amiss, what to do."""
    nobs: float
    """The number of rows, or the sum of their weights."""
    steps: int
    """The optimiser's steps."""
    ranks: bool
    """Whether the margins were estimated by ranks."""
    method: str
    """`"ml"`, `"two-stage"`, `"itau"`, `"sequential"` or `"composite"`."""
    ties: str = "average"
    """`"average"` or `"interval"`, as given to `fit`."""
    columns: ColumnLabels = None
    """The labels of the columns in the model's order, or None if they had none."""
    _form: Form = dataclasses.field(default_factory=Form)
    _space: Space
    _x: np.ndarray
    _covariance: np.ndarray | Callable[[], np.ndarray]
    """That of x, or a function that computes it, if that is costly."""
    _spec: Specification | None = None
    _notices: tuple[str, ...] = ()
    """The sentences of `message` that bear on a comparison or a test too."""
    _penalty: float = 0.0
    """What `compare` adds to the criterion if the estimate is irregular."""
    _dof: float | None = None
    """The degrees of freedom, if the family reports others than its number of parameters."""

    def __copy__(self) -> "FitResult":
        return dataclasses.replace(self)

    def __deepcopy__(self, memo: dict[int, Any]) -> "FitResult":
        # Unlike a pickle, a copy keeps the data. They are never changed, and so are shared.
        return dataclasses.replace(self, model=copy.deepcopy(self.model, memo))

    def __getstate__(self) -> dict[str, object]:
        # As in a saved file, leave out the data and the user's function, which may not pickle.
        state = vars(self) | {"_spec": None, "_x_cov": self._x_cov if self._has_errors() else None}
        del state["_covariance"]  # The pickles of every release have it as `_x_cov`.
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        x_cov = vars(self).pop("_x_cov")
        vars(self)["_covariance"] = unknown_covariance(len(self._x)) if x_cov is None else x_cov

    @property
    def _x_cov(self) -> np.ndarray:
        if callable(found := self._covariance):
            found = vars(self)["_covariance"] = found()
        return found

    @property
    def joint(self) -> Joint:
        """The fitted model in the data's units, with their labels and without censoring masks.

        After `ranks=True` its margins are `Empirical`. Those of a copula that was fitted to values
        in (0, 1) are uniform.
        """
        model = self.model.model if isinstance(self.model, Censored) else self.model
        if isinstance(model, Dynamic):
            raise ValueError(
                f"{model._label()} has a copula for each row, and so no one joint law. For the "
                "next row, use Joint(result.model.forecast(u), margins)."
            )
        return model if isinstance(model, Joint) else self._with_margins(model)

    def _with_margins(self, model: Copula) -> Joint:
        if not self.ranks:
            return Joint(model, [Uniform(0.0, 1.0)] * model.dim)._with_labels(self.columns)
        self._form.check_units(self.columns)
        if self._spec is None:
            raise ValueError(
                "The margins of a fit to ranks are the data, which a loaded or unpickled result "
                "does not hold. Save result.joint itself, or fit again."
            )
        return Joint(model, self._spec.data.empirical_margins())._with_labels(self.columns)

    def simulate(self, n: int | None = None, seed: int = 0, *, quasi: bool = False) -> Any:
        """Draws from `joint`: a frame like the data if they were one, and otherwise an array.

        Args:
            n: The number of rows; by default `nobs`. A model with covariates gives one draw for
                each row of the data. A model of a sequence gives a path from its start.
            seed: The same seed gives the same draws.
            quasi: Use scrambled Sobol points. The rows then cover the law more evenly, most of all
                if `n` is a power of 2, and are not independent.
        """
        is_path, n = isinstance(self.model, Dynamic), self._rows_to_draw(n)
        if quasi and (is_path or math.prod(self.joint.batch_shape) > 1):
            raise ValueError(
                "quasi=True spreads many draws of one law evenly, and this model has a law for "
                "each row. Leave it out."
            )
        joint = self._with_margins(self.model.copula) if is_path else self.joint
        with in_host_settings():
            key = jax.random.key(check_seed(seed))
            if is_path:
                each = zip(joint._margins, np.asarray(self.model.simulate(key, n)).T, strict=True)
                return self._as_data(np.column_stack([m.icdf(u) for m, u in each]), joint)
            shape = () if math.prod(joint.batch_shape) > 1 else (n,)
            return self._as_data(
                joint.sample(key, shape, quasi=True) if quasi else joint.sample(key, shape), joint
            )

    def _rows_to_draw(self, n: int | None) -> int:
        model = self.model.model if isinstance(self.model, Censored) else self.model
        rows = math.prod(model.batch_shape)
        n = (rows if rows > 1 else round(self.nobs)) if n is None else n
        if isinstance(n, bool) or not isinstance(n, int | np.integer) or n < 0:
            raise ValueError(f"simulate takes a whole number of rows first; received {n!r}.")
        if rows > 1 and n != rows:
            raise ValueError(
                f"This model has covariates for {rows} rows, and so cannot draw {n}. Leave out n, "
                "or build the model for other rows and call its sample."
            )
        return n

    def _as_data(self, draws: Any, joint: Joint) -> Any:
        """Give draws the form and the labels of the data."""
        discrete = [margin._discrete for margin in joint._margins]
        return self._form.build(np.array(draws).reshape(-1, len(discrete)), self.columns, discrete)

    @property
    def params(self) -> PyTree:
        """The estimates by name, fixed parameters included; for a function, shaped like `init`."""
        return self._shaped(self._natural(self._x), self._space.values)

    @property
    def stderr(self) -> PyTree:
        """The standard errors, shaped like `params`.

        They are NaN where a parameter is fixed, at a boundary or not identified, and after
        `stderr=False`.
        """
        return self._shaped(np.sqrt(np.diag(self.cov)), self._blanks(), diagonal=0)

    @property
    def names(self) -> list[str]:
        """The fitted parameters, one name for each row of `cov`."""
        return [name for name, _ in self._space.coordinates]

    @property
    def cov(self) -> np.ndarray:
        """The covariance matrix of the fitted parameters, in the order of `names`."""
        if not self._has_errors():
            return unknown_covariance(len(self._x))
        known = np.flatnonzero(~np.isnan(np.diag(self._x_cov)))
        block, cov = np.ix_(known, known), np.full_like(self._x_cov, np.nan)
        with np.errstate(over="ignore", invalid="ignore"):
            # The Jacobian of a wide correlation matrix is costly, and may not be needed.
            slots = [slot for _, slot in self._space.coordinates]
            idle = {s.name for s in slots if s.correlation} - {slots[i].name for i in known}
            kept = np.array([slot.name not in idle for slot in slots])
            own = np.isin(np.flatnonzero(kept), known)
            jacobian = self._space.holding(idle, self._x).jacobian(self._x[kept])[np.ix_(own, own)]
            cov[block] = jacobian @ self._x_cov[block] @ jacobian.T
        return cov

    @property
    def aic(self) -> float:
        """2p − 2 `loglik`, for p fitted parameters. Lower is better."""
        return 2 * self._degrees_of_freedom - 2 * self.loglik

    @property
    def bic(self) -> float:
        """p log(`nobs`) − 2 `loglik`."""
        return self._degrees_of_freedom * math.log(self.nobs or math.nan) - 2 * self.loglik

    def confint(self, level: float = 0.95) -> PyTree:
        """Wald intervals as (lower, upper) pairs, shaped like `params`.

        They are formed on the log or logit scale of a bounded parameter, and so stay in range.
        """
        lower, upper = (self._shaped(end, self._blanks()) for end in self._interval(level))
        if self._space.tree is None:
            return {name: (lower[name], upper[name]) for name in lower}
        return jax.tree.map(lambda *pair: pair, lower, upper)

    def to_pandas(self, level: float = 0.95, *, labels: bool = False) -> "pandas.DataFrame":
        """A frame with a row for each of `names`: `estimate`, `stderr`, `lower` and `upper`.

        With `labels`, the index shows the labels of the columns, as the printed table does.
        """
        index = list(map(self._labeller(), self.names)) if labels else self.names
        columns = ["estimate", "stderr", "lower", "upper"]
        return data_frame(np.transpose(self._numbers(level)), index=index, columns=columns)

    def __repr__(self) -> str:
        above, rows, below = self._table()
        return "\n".join([*above, "", *([*aligned(rows), ""] if len(rows) > 1 else []), *below])

    def _repr_html_(self) -> str:
        return as_html(*self._table())

    @property
    def _degrees_of_freedom(self) -> float:
        return len(self._x) if self._dof is None else self._dof

    @property
    def _is_smoothed(self) -> bool:
        """Whether the estimate is the grid of a kernel, whose values would swamp a table."""
        has_own_dof = self._dof is not None and len(self._x) > 0 and self._space.tree is None
        return has_own_dof and self.model._fit_hints().least_rows > 0

    def _labeller(self) -> Callable[[str], str]:
        return labeller(self.model, self._space, self.columns)

    def _has_errors(self) -> bool:
        return not np.isnan(np.diag(self._x_cov)).all()

    def _table(self) -> tuple[list[str], list[list[str]], list[str]]:
        if callable(self._covariance):
            notice = " So many standard errors are slow, and are computed when you ask for stderr."
            blank = unknown_covariance(len(self._x))
            return dataclasses.replace(
                self, _covariance=blank, message=self.message + notice
            )._table()
        rows = [["", "estimate", "std. error", "2.5%", "97.5%"]]
        if self._is_smoothed:
            rows += [[slot.name, f"shape {slot.shape}", "", "", ""] for slot in self._space.slots]
        else:
            each = zip(self.names, *self._numbers(0.95), strict=True)
            rows += [[name, *map(number, numbers)] for name, *numbers in each]
        rows, labelled = abridged(rows + self._fixed_rows(), ": see to_pandas()"), self._labeller()
        rows = [[labelled(name), *cells] for name, *cells in rows]
        method = "pseudo-likelihood on ranks" if self.ranks else "likelihood"
        method += ", with ties as intervals" * (self.ties == "interval")
        others = {
            "itau": "Inversion of Kendall's tau",
            "two-stage": "Margins first, then the copula",
            "sequential": f"Maximum {method}, tree by tree",
            "composite": f"Maximum composite {method}",
        }
        title = others.get(self.method, f"Maximum {method}")
        title = f"Kernel smoothing{' of ranks' * self.ranks}" if self._is_smoothed else title
        above = [self.model._described(self.columns), f"{title}, n = {self.nobs:.10g}"]
        summary = f"log-likelihood {self.loglik:.3f}   AIC {self.aic:.3f}   BIC {self.bic:.3f}"
        return above, rows, [summary, *textwrap.wrap(self.message, 80)]

    def _fixed_rows(self) -> list[list[str]]:
        return [
            [slot.name, f"shape {slot.shape}" if slot.shape else f"{value:.5g}", "fixed", "", ""]
            for slot, value in zip(self._space.slots, self._space.values, strict=True)
            if not slot.free
        ]

    def _numbers(self, level: float) -> tuple[np.ndarray, ...]:
        return self._natural(self._x), np.sqrt(np.diag(self.cov)), *self._interval(level)

    def _interval(self, level: float) -> tuple[np.ndarray, np.ndarray]:
        quantile = NormalDist().inv_cdf((1 + check_level(level)) / 2)
        ends = np.zeros((2, len(self._x)))
        values, errors = self._natural(self._x), np.sqrt(np.diag(self.cov))
        with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
            for i, (_, slot) in enumerate(self._space.coordinates):
                x, error = self._x[i], np.sqrt(self._x_cov[i, i])
                if slot.has_moving_ends or slot.correlation or slot.has_unit:
                    # x is not the log or logit of this parameter alone.
                    x, error = slot.unconstrained(values[i]), errors[i] / slot.slopes(values[i])[0]
                ends[:, i] = slot.natural(x + quantile * error * np.array([-1, 1]))
        return ends[0], ends[1]

    def _natural(self, x: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore", invalid="ignore"):
            return self._space.free_values(x)

    def _blanks(self) -> list[np.ndarray]:
        return [np.full_like(value, np.nan) for value in self._space.values]

    def _shaped(self, vector: np.ndarray, fixed: list[np.ndarray], diagonal: float = 1) -> PyTree:
        return self._space.unflatten(list(map(on_host, self._space.split(vector, fixed, diagonal))))


def check_level(level: float) -> float:
    if not 0 < level < 1:
        raise ValueError(f"level = {level} is out of range. Use a value in (0, 1), like 0.95.")
    return level


def check_seed(seed: Any) -> int:
    if not isinstance(seed, int | np.integer) or not 0 <= seed < 2**31:
        raise ValueError(f"seed must be an integer from 0 to 2³¹ − 1; received {seed!r}.")
    return int(seed)


def specification_of(result: object, owner: str) -> Specification:
    """Return what `owner` needs to repeat a fit, with the data on the host."""
    if not isinstance(result, FitResult):
        raise ValueError(f"{owner} takes the result of fit; received {type(result).__name__}.")
    if not result.converged:
        raise ValueError(f"{owner} needs a fit that converged. This one says: {result.message}")
    if result._spec is None:
        raise ValueError(
            f"{owner} needs the data, which a loaded or unpickled result does not hold. "
            f"Fit again, with fit(result.model, data{', ranks=True' * result.ranks})."
        )
    data = result._spec.data.on_host()
    if result.method == "sequential" and owner != "bootstrap" and np.isnan(data.values).any():
        raise ValueError(
            f'{owner} needs the likelihood of each row, which a fit with missing="pairwise" does '
            "not have. Fit its model to the complete rows, or use bootstrap."
        )
    return result._spec._replace(data=data)
