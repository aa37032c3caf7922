"""What to fit: a class, an instance or a function, brought to one form."""

import dataclasses
import functools
import math
import re
import warnings
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import numpy as np
from jax.typing import ArrayLike
from numpyro.distributions import constraints

from igjax._jax import PyTree, gathered
from igjax._programs import CapturedFunction, is_storable
from igjax.core import (
    ColumnLabels,
    Labels,
    Parametric,
    Slot,
    Space,
    Values,
    captured_indexes,
    checked,
    edge_with_labels,
    index_of,
    label_order,
    on_host,
)
from igjax.dynamic import Dynamic

T = TypeVar("T")
Fixed = str | Iterable[str] | Mapping[str, ArrayLike] | None
ModelLike = type[Parametric] | Parametric | Callable[[PyTree], Parametric]
"""What `fit` takes as a model: a class, an instance, or a function of the parameters."""
Starts = list[list[np.ndarray]]


class Problem(NamedTuple):
    """The parameters to estimate, the way to build a model from them, and where to start."""

    space: Space
    build: Callable[[PyTree], Parametric]
    """Maps parameters to a model. It is a pytree, so that it passes through `jit` as data."""
    example: Parametric
    given: Values | None
    """The user's start values, or None for a function, which has no others."""
    starts: Starts
    """Start vectors, in groups. The optimiser runs from the likeliest of each group.

    In a batch, a start that comes from the data has a row for each problem."""
    fallbacks: Starts
    """The family's own starts, which are tried if the user's give no regular maximum."""
    labels: ColumnLabels = None
    """The labels of the columns, in the model's order. The `example` has none."""

    @property
    def estimates_itself(self) -> bool:
        """Whether the family finds its own parameters, with no optimiser."""
        is_free = self.given is not None and any(slot.free for slot in self.space.slots)
        return is_free and self.example._fit_hints().estimate is not None

    @property
    def has_covariates(self) -> bool:
        """Whether the model may have parameters for each row."""
        by_row = any(p.batch_shape for p in self.example._parameters().values())
        return by_row or self.given is None or self.reads_earlier_rows

    @property
    def reads_earlier_rows(self) -> bool:
        return isinstance(self.example, Dynamic)

    def refuse_self_estimation(self, user: str) -> None:
        if self.estimates_itself:
            raise ValueError(
                f"{user} does not apply to {self.example._label()}, which is estimated by "
                "smoothing and not by its likelihood. Use fit with its default method, and "
                "bootstrap for the uncertainty."
            )

    def model(self, x: np.ndarray) -> Any:
        """Build the model at `x`, with its parameters on the host."""

        def plain(leaf: jax.Array | np.ndarray, event: int) -> np.ndarray | float:
            leaf = gathered(leaf)
            batch = leaf.shape[: leaf.ndim - event]
            # Tracing gave a shared parameter the rank of the others.
            shared = self.given is None and math.prod(model.batch_shape) > math.prod(batch) == 1
            return on_host(leaf.reshape(leaf.shape[len(batch) :]) if shared else leaf)

        with np.errstate(over="ignore"):
            model = self.build(self.space.params(x))
        return model._map_leaves(plain)._with_labels(self.labels)

    def like(self, example: Parametric) -> "Problem":
        """Put another model with the same parameters in place of the `example`."""
        return self._replace(build=WithParameters(example), example=example)

    def within(self, ranges: Mapping[str, tuple[float, float]], from_any_start: bool) -> "Problem":
        """Narrow the ranges of some free parameters that start inside. New ends are closed."""

        def narrowed(slot: Slot, value: np.ndarray) -> Slot:
            low, high = ranges.get(slot.name, (np.nan, np.nan))
            is_inside = low <= np.min(value) and np.max(value) < high
            if not (slot.free and slot.name in ranges and (is_inside or from_any_start)):
                return slot
            return dataclasses.replace(
                slot, ends=(low, high), closed=(slot.closed[0] or low != slot.ends[0], True)
            )

        slots = tuple(map(narrowed, self.space.slots, self.space.values))
        space = dataclasses.replace(self.space, slots=slots)
        starts = [[space.vector(self.space.params(x)) for x in basin] for basin in self.starts]
        return self._replace(space=space, starts=starts)

    def take(self, which: Any) -> "Problem":
        """Keep some problems of a batch, or with an integer give one by itself."""
        starts, fallbacks = (
            [[x[which] if x.ndim > 1 else x for x in basin] for basin in basins]
            for basins in (self.starts, self.fallbacks)
        )
        return self._replace(space=self.space.take(which), starts=starts, fallbacks=fallbacks)

    def ask(
        self, question: Callable[[Any, Any], T], which: np.ndarray, x: np.ndarray
    ) -> dict[int, T]:
        """Put a question to the model at each row of x, and keep the answers that are true.

        The question also gets the row's number. It is first put to the whole batch as one model,
        with None for that, and a family's hints then say whether any member needs a look.
        """

        def at(problems: Any, x: np.ndarray) -> Parametric:
            if self.given is None:
                return self.model(x)
            with np.errstate(over="ignore"):
                return self.example._replace(self.space.take(problems).params(x))

        # A check of the user's formulas would compile for each size of batch.
        if (
            len(x) > 1
            and _is_ours(jax.tree.structure(self.example))
            and not question(at(which, x), None)
        ):
            return {}
        answers = (question(at(k, own), i) for i, (k, own) in enumerate(zip(which, x, strict=True)))
        return {i: answer for i, answer in enumerate(answers) if answer}

    def with_starts(self, rows: np.ndarray | None) -> "Problem":
        """Add the start vectors, using any guesses and units that the given rows suggest."""
        if self.given is None:
            return self
        space, guess, hints = self.space, {}, self.example._fit_hints()
        if rows is not None and hints.data:
            space, guess = space.with_units(hints.data.units(rows)), hints.data.guess(rows)
        free = {slot.name for slot in space.slots if slot.free}
        guess = {name: value for name, value in guess.items() if name in free}
        own = [[guess | start for start in basin] for basin in hints.starts or [[{}]]]
        # The data's guess competes with the user's values, which for a margin are often arbitrary.
        rivals = [{}, guess] if guess.keys() & self.given.keys() else [{}]
        mixed = [[start | self.given | g for start in basin for g in rivals] for basin in own]
        overridden = free & {*self.given} and own != [[{}]]
        fallbacks = _vectors(space, own) if overridden else []
        return self._replace(space=space, starts=_vectors(space, mixed), fallbacks=fallbacks)

    def restricted(self, free: np.ndarray, x: np.ndarray) -> "Problem":
        """Hold the coordinates that are not `free` at their values in `x`."""
        held = {
            slot.name for (_, slot), f in zip(self.space.coordinates, free, strict=True) if not f
        }
        starts, fallbacks = (
            _distinct([[start[..., free] for start in basin] for basin in basins])
            for basins in (self.starts, self.fallbacks)
        )
        return self._replace(space=self.space.holding(held, x), starts=starts, fallbacks=fallbacks)


@functools.lru_cache(256)
def _is_ours(tree: Any) -> bool:
    return is_storable(jax.tree.unflatten(tree, [0.0] * tree.num_leaves))


class WithParameters(eqx.Module):
    """Builds a model from its parameters by name."""

    model: Parametric

    def __call__(self, params: Values) -> Parametric:
        return self.model._replace(params)


def define_problem(
    model: Any, init: PyTree, fixed: Fixed, dim: int, frame: Labels, own_start: bool = True
) -> Problem:
    """Check the arguments of `fit` against each other, for data with `dim` columns."""
    names = [fixed] if isinstance(fixed, str) else list(() if fixed is None else fixed)
    held = dict(fixed) if isinstance(fixed, Mapping) else {}
    frame.check_rows({f"fixed[{name!r}]": index_of(value) for name, value in held.items()})
    if isinstance(model, type) and issubclass(model, Parametric):
        model, own_start = model._example(dim), False
    if isinstance(model, Parametric):
        labels = _labels(model, frame)
        known = functools.partial(by_position, model, labels)
        names, held = list(map(known, names)), {known(n): value for n, value in held.items()}
        init = {known(n): value for n, value in init.items()} if isinstance(init, Mapping) else init
        bare = model._matched(frame)._with_labels(None)
        return _of_copula(bare, init, names, held, own_start)._replace(labels=labels)
    if callable(model) and not isinstance(model, type):
        frame.check_rows(captured_indexes(model))
        return _of_function(model, init, names, held, frame)
    raise ValueError(
        "fit takes a copula class (igjax.IG), an instance, or a function from parameters to a "
        f"copula, and then the data; received {type(model).__name__} first."
    )


def _labels(model: Parametric, frame: Labels) -> ColumnLabels:
    """Choose the data's labels, unless the model has the same ones or the data have none."""
    own = model._column_labels
    if frame.columns is None or label_order(own, frame.columns) is not None:
        return own
    return tuple(frame.columns)


def by_position(model: Parametric, labels: ColumnLabels, name: str) -> str:
    """Turn a name such as `margins.wave.scale` into `margins.0.scale`, and likewise a vine's."""
    if not labels:
        return name
    edges = {own.partition(".")[0] for own in model._parameters() if re.match(r"\d+,", own)}
    places = {edge: edge_with_labels(edge, labels) for edge in edges}
    margins = {f"margins.{j}": f"margins.{label}" for j, label in enumerate(labels)}
    for own, shown in (places | margins).items():
        if own != shown and f"{name}.".startswith(f"{shown}."):
            if shown in places or shown in margins:
                warnings.warn(
                    f"The columns are labelled {list(labels)}, and {name!r} is read by "
                    f"position. By label it would be {own + name[len(shown) :]!r}. To name columns "
                    "by label, give them labels that are not numbers.",
                    stacklevel=5,
                )
                return name
            if own in places:
                return own + name[len(shown) :]
    # A label may hold a dot, so the longest one that fits is meant.
    for j, label in sorted(enumerate(labels), key=lambda item: -len(str(item[1]))):
        if not str(label).isdigit() and f"{name}.".startswith(start := f"margins.{label}."):
            return f"margins.{j}{name[len(start) - 1 :]}"
    return name


def _check_names(argument: str, names: Iterable[str], known: Iterable[str]) -> None:
    if unknown := [name for name in names if name not in known]:
        raise ValueError(
            f"{argument} has the unknown name {unknown[0]!r}. The parameters are {list(known)}."
        )


def _of_copula(
    copula: Parametric,
    init: Mapping[str, ArrayLike] | None,
    fixed: list[str],
    held: Values,
    own_start: bool,
) -> Problem:
    owner, parameters = type(copula).__name__, copula._parameters()
    if not isinstance(init, Mapping | None):
        raise ValueError(f"init must be a dict with keys among {list(parameters)}; got {init!r}.")
    # The start of a dotted name, such as "margins.0", stands for all that follow from it.
    fixed = [
        name
        for group in fixed
        for name in [n for n in parameters if n.startswith(f"{group}.")] or [group]
    ]
    _check_names("fixed", [*fixed, *held], parameters)
    _check_names("init", init or {}, parameters)
    given = {name: p.value for name, p in parameters.items()} if own_start else {}
    for name, value in {**(init or {}), **held}.items():
        given[name] = checked(owner, name, value, parameters[name].constraint)
    hints = copula._fit_hints()
    always = hints.held()
    for name, refusal in always.items():
        if refusal and (name not in fixed or name in held or name in (init or {})):
            group = ".".join(name.split(".")[:2]) if name.startswith("margins.") else ""
            hold = [group] if group else [n for n in always if always[n]]
            raise ValueError(f"{refusal}. To hold them as they are, pass fixed={hold}.")
    given = {name: parameters[name].value for name in always} | given
    fixed = [*fixed, *always]
    if missing := [name for name in fixed if name not in given]:
        raise ValueError(
            f"fixed names {missing[0]!r} but gives it no value. "
            f"Pass fixed={{{missing[0]!r}: ...}}, or an instance of {owner}."
        )

    values = {n: np.asarray(given.get(n, p.value), float) for n, p in parameters.items()}
    starting = {name: p._replace(value=values[name]) for name, p in parameters.items()}
    per_row = (n for n, p in starting.items() if n not in fixed and math.prod(p.batch_shape) > 1)
    if name := next(per_row, ""):
        raise ValueError(
            f"{name} has shape {values[name].shape}, and one row cannot identify a parameter of "
            "its own. List it in fixed, or fit a function that computes it from coefficients."
        )
    space = Space.of(starting, hints.floors, fixed)
    for name, cap in (
        (slot.name, cap) for slot in space.slots if not slot.free for cap in slot.caps
    ):
        if np.any(values[name] > values[cap]):
            raise ValueError(
                f"fixed holds {name} above {cap}, against the nesting condition. "
                f"Give {cap} a value at least as large."
            )
    for slot in (slot for slot in space.slots if hasattr(parameters[slot.name][1], "partner")):
        pair = slot.name, parameters[slot.name].constraint.partner
        if {*pair} <= {*fixed, *(init or {})} and (total := values[pair[0]] + values[pair[1]]) >= 1:
            raise ValueError(
                f"{owner}: {' + '.join(pair)} = {total:g} is out of range. Keep it below 1, in "
                "fixed and init too."
            )
    example = copula._replace(values)

    return Problem(space, WithParameters(example), example, given, [], [])


def _vectors(space: Space, basins: list[list[Values]]) -> Starts:
    return _distinct([[space.vector(start) for start in basin] for basin in basins])


def _distinct(basins: Starts) -> Starts:
    seen: set[bytes] = set()
    groups = []
    for basin in basins:
        vectors = {vector.tobytes(): vector for vector in basin}
        groups.append([vector for key, vector in vectors.items() if key not in seen])
        seen.update(vectors)
    return [group for group in groups if group]


def _of_function(
    function: Callable[[PyTree], Parametric],
    init: PyTree,
    fixed: list[str],
    held: Values,
    frame: Labels,
) -> Problem:
    if init is None:
        raise ValueError(
            "Fitting a function needs its parameters' start values, such as "
            "init={'beta': jnp.zeros(3)}."
        )
    if held and isinstance(init, Mapping):
        _check_names("fixed", held, init)
        init = {**init, **held}
    elif held:
        raise ValueError("fixed can give values only when init is a dict. Pass a list of names.")

    def is_vector(node: object) -> bool:
        return isinstance(node, list) and all(isinstance(x, int | float) for x in node)

    paths, tree = jax.tree.flatten_with_path(init, is_leaf=is_vector)
    names = [jax.tree_util.keystr(path, simple=True, separator=".") or "x" for path, _ in paths]
    groups = [name.split(".")[0] for name in names]
    _check_names("fixed", fixed, dict.fromkeys(groups + names))
    values, slots = [], []
    for (_, leaf), name, group in zip(paths, names, groups, strict=True):
        values.append(np.asarray(checked("init", name, leaf, constraints.real), float))
        slot = Slot.of(name, values[-1], not {name, group} & {*fixed}, constraints.real)
        # A pandas Series names its coefficients.
        labelled = hasattr(leaf, "iloc") and values[-1].ndim == 1
        slots.append(
            dataclasses.replace(slot, labels=tuple(map(str, leaf.index)) if labelled else ())
        )

    space = Space(values, tuple(slots), tree)
    params = space.unflatten([jax.device_put(value) for value in values])

    def build(params: PyTree) -> Parametric:
        model = function(params)
        if not isinstance(model, Parametric):
            raise ValueError(
                f"The function must return a copula or model; it returned {type(model).__name__}."
            )
        return model._matched(frame)

    example, starts = build(params), [[space.vector({})]]
    bare = CapturedFunction.of(lambda params: build(params)._with_labels(None), params)
    return Problem(
        space, bare, example._with_labels(None), None, starts, [], _labels(example, frame)
    )
