"""What `fit_many` is to fit to every data set, and the checks that need no data."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from igjax._jax import common_dtype
from igjax.copulas import Copula
from igjax.core import Parametric
from igjax.dynamic import Dynamic
from igjax.inference import check_method, check_ties, specify_fit
from igjax.inference.data import Table, check_ranks, check_serial
from igjax.inference.likelihood import Problem, Specification, define_problem
from igjax.selection import check_rotate, named_candidates, options, penalty_of


@dataclasses.dataclass(frozen=True)
class Plan:
    """The arguments of `fit_many` that say how to fit."""

    model: Any
    table: Table
    """It has the labels of the columns, and no rows."""
    ranks: bool
    ties: str
    serial: bool
    method: str
    init: Any
    fixed: Any
    stderr: bool
    criterion: str
    rotate: bool | None
    missing: str

    @property
    def chooses(self) -> bool:
        """Whether there is a list to choose from."""
        return isinstance(self.model, list | tuple | Mapping | str)

    @property
    def turns(self) -> bool:
        return check_rotate(self.rotate, self.model)

    @property
    def named(self) -> dict[str, Any]:
        return named_candidates(self.model if self.chooses else [self.model], self.dim)

    @property
    def dim(self) -> int:
        return len(self.table.labels)

    def checked(self) -> dict[str, Problem]:
        """Refuse what no data could mend, and give each candidate's problem."""
        check_method(self.method)
        check_ties(self.ties, self.ranks)
        penalty_of(self.criterion)
        check_serial(self.serial)
        if self.missing not in ("raise", "drop"):
            raise ValueError(f'missing = {self.missing!r} is unknown. Use "raise" or "drop".')
        if (self.chooses or self.turns) and (self.method != "ml" or self.init is not None):
            raise ValueError(
                'A choice among models is by maximum likelihood. Use method="ml", and give start '
                "values as instances in place of init."
            )
        against = np.zeros((1, self.dim), bool) if self.turns else None
        named = {
            option.name: self.problem(option.model) for option in options(self.named, 1, against)
        }
        problems = named.values()
        for problem in problems:
            self.table.check_columns(problem.example.dim)
            problem.example._check_model(common_dtype(()))
            check_ranks(problem.example, self.ranks)
        known = {slot.name for problem in problems for slot in problem.space.slots}
        if unknown := [n for n in self._fixed_names if self.chooses and not _among(n, known)]:
            raise ValueError(
                f"fixed has the unknown name {unknown[0]!r}. The parameters are {sorted(known)}."
            )
        if len({isinstance(problem.example, Copula | Dynamic) for problem in problems}) > 1:
            raise ValueError(
                "The likelihood of a copula cannot be compared with that of a Joint. List models "
                "of one kind."
            )
        return named

    def problem(self, model: Any) -> Problem:
        return define_problem(
            model, self.init, self._fixed(model), self.dim, self.table.frame, self._own_start
        )

    def specified(self, model: Any, values: np.ndarray, weights: np.ndarray) -> Specification:
        """Specify the fit of one data set, as `fit` would."""
        has_covariates = bool(self.problem(model).example.batch_shape)
        rows = len(weights) if has_covariates else np.flatnonzero(weights).max() + 1
        return specify_fit(
            model,
            self.table._replace(values=values[:rows]),
            weights=None if (weights[:rows] == 1).all() else weights[:rows],
            ranks=self.ranks,
            ties=self.ties,
            serial=self.serial,
            method=self.method,
            init=self.init,
            fixed=self._fixed(model),
            own_start=self._own_start,
        )._replace(stderr=self.stderr)

    @property
    def _own_start(self) -> bool:
        return not (self.turns or isinstance(self.model, str))

    @property
    def _fixed_names(self) -> list[str]:
        return [self.fixed] if isinstance(self.fixed, str) else list(self.fixed or ())

    def _fixed(self, model: Any) -> Any:
        """In a list, each model holds those of the fixed parameters that it has."""
        if not self.chooses or not self._fixed_names:
            return self.fixed
        is_class = isinstance(model, type) and issubclass(model, Parametric)
        example = model._example(self.dim) if is_class else model
        own = [name for name in self._fixed_names if _among(name, example._parameters())]
        return {name: self.fixed[name] for name in own} if isinstance(self.fixed, Mapping) else own


def _among(name: str, parameters: Any) -> bool:
    """A margin may be named by its label, which only the model's problem can check."""
    group = "margins" if name.startswith("margins.") else name
    return any(f"{own}.".startswith(f"{group}.") for own in parameters)
