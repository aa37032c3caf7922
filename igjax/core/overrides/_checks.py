"""Refusing to answer where a subclass's own method would be ignored.

A model reaches the copulas and margins inside it through private hooks, which keep both tails, and
never through their public methods. An override that gives the inherited values, as one that logs
its calls does, loses nothing by that. Any other would be ignored, so its use there is an error.
"""

import copy
import functools
import threading
import weakref
from collections.abc import Collection
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from numpyro.distributions import biject_to

from igjax._jax import current_settings, in_float64, is_traced
from igjax.core.overrides._comparisons import FORMULAS, GENERATORS, METHODS, differs

LAW = ("cdf", "survival", "icdf", "rosenblatt", "inverse_rosenblatt", "sample")
"""The methods on which any use of a model rests. `log_prob` is not one, since an override may only
add a penalty for `fit`, and leave the law as it is."""

_verdicts: "weakref.WeakKeyDictionary[Any, dict[str, bool]]" = weakref.WeakKeyDictionary()
_thread = threading.local()


def check_overrides(model: Any, methods: Collection[str], user: str) -> None:
    """Raise an error if `user` would ignore the model's own version of one of these methods."""
    for name in _replaced(model.__class__):
        if name in methods and _departs(model, model, name):
            raise TypeError(
                f"{type(model).__name__} has its own {name}, which gives other values than the one "
                f"that it inherits, and {user} would ignore it. {_remedy(model)}"
            )


def check_formulas(model: Any, generator: Any = None) -> None:
    """Raise an error if a family with closed forms would ignore a formula that a subclass wrote."""
    own = model if generator is None else generator
    for name in _replaced(own.__class__):
        if name not in METHODS and _departs(model, own, name):
            raise TypeError(
                f"{type(own).__name__} defines {name}, but the class that it extends computes with "
                f"closed forms of its own, which give other values. {_remedy(own)}"
            )


def _remedy(own: Any) -> str:
    if hasattr(own, "psi"):
        return "For another generator, subclass generators.ArchimedeanGenerator or DJGenerator."
    if hasattr(own, "rosenblatt"):
        return "For another family, subclass BivariateCopula or Copula, and write its formulas."
    if not own.event_shape:
        return "For another margin, subclass a NumPyro distribution, with log_prob, cdf and icdf."
    return "Call that method directly, or change the copula or the margins instead."


def _is_ours(kind: type) -> bool:
    return kind.__module__.startswith("igjax.")


@functools.lru_cache(256)
def _replaced(kind: type) -> dict[str, Any]:
    """Map each method that a class takes from outside igjax to the one that it would inherit."""
    if _is_ours(kind):
        return {}
    base = next(parent for parent in kind.__mro__ if _is_ours(parent))
    # A family of formulas, or a generator with no closed forms, is defined by what it writes.
    names = [*METHODS, "pickands", *(() if getattr(base, "_by_formulas", True) else FORMULAS)]
    if hasattr(base, "psi"):
        is_abstract = base.__name__ in ("ArchimedeanGenerator", "DJGenerator", "Frailty")
        names = [] if is_abstract else [name for name in GENERATORS if hasattr(base, name)]
    return {
        name: getattr(base, name, None)
        for name in names
        if (name in FORMULAS or hasattr(base, name))
        and getattr(kind, name, None) is not getattr(base, name, None)
        and not _is_ours(next(parent for parent in kind.__mro__ if name in vars(parent)))
    }


def _departs(model: Any, own: Any, name: str) -> bool:
    """Compare a method of `own`, which is the model or its generator, with the inherited one."""
    if getattr(_thread, "is_comparing", False):
        return False
    known = _verdicts.setdefault(model, {})
    if (key := f"{type(own).__name__}.{name}") not in known:
        # In a thread of its own, the comparison runs at once even inside a user's jit.
        with ThreadPoolExecutor(1) as pool:
            known[key] = pool.submit(_compare, own, name, current_settings()).result()
    return known[key]


def _compare(own: Any, name: str, settings: Any) -> bool:
    _thread.is_comparing = True
    with settings(), in_float64(), jax.debug_nans(False), jax.debug_infs(False):
        member = _one_member(own)
        try:
            return not is_traced(member) and differs(member, name, _replaced(own.__class__)[name])
        except (NotImplementedError, AttributeError):
            # Either one of the two does not exist, or this is a copy from which JAX has dropped an
            # attribute that the subclass added. Then the original has been compared.
            return False


def _one_member(own: Any) -> Any:
    """Take the first member of a batch, with a value in range for each traced parameter."""

    def first(leaf: Any, rank: int) -> Any:
        return leaf[(0,) * (np.ndim(leaf) - rank)] if np.ndim(leaf) > rank else leaf

    if is_traced(own):
        own = own._replace(
            {
                name: _in_range(constraint, np.shape(value)) if is_traced(value) else value
                for name, (value, constraint) in own._parameters().items()
            }
        )
    if is_traced(own):
        return own
    if hasattr(own, "psi"):
        return jax.tree.map(lambda leaf: first(leaf, 0), own)
    if not own.batch_shape:
        return own
    member = copy.copy(own)
    vars(member).update(vars(own._map_leaves(first)))
    return member


def _in_range(constraint: Any, shape: tuple[int, ...]) -> np.ndarray:
    """Pick a value off the ends and the middle of a range, where families are often independent."""
    coordinates = biject_to(constraint)
    return np.asarray(coordinates(np.full(coordinates.inverse_shape(shape), 0.7)))
