"""Telling whether two functions compute the same thing."""

import dataclasses
import hashlib
import weakref
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

from igjax._jax import PyTree
from igjax._programs._program import forget_programs

_seen: weakref.WeakKeyDictionary[type, dict[Hashable, Hashable]] = weakref.WeakKeyDictionary()


def fingerprint(f: Callable[..., object], *args: PyTree) -> Hashable:
    """Trace `f(*args)`, and return a key that is equal only for equal programs.

    The printed program omits large constants and shows only the name of a callback, so both are
    added to the key.
    """
    # A fresh lambda, or JAX would hand back its cached trace.
    program = jax.make_jaxpr(lambda *args: f(*args))(*args)
    digest, others = hashlib.sha256(str(program).encode()), []
    for part in _hidden_parts(program):
        if callable(part):
            others.append(part)
        elif isinstance(part, jax.core.Tracer) or not getattr(part, "is_fully_addressable", True):
            return object()  # it cannot be read, and so equals nothing
        else:
            is_key = isinstance(part, jax.Array) and jax.dtypes.issubdtype(
                part.dtype, jax.dtypes.prng_key
            )
            digest.update(np.asarray(jax.random.key_data(part) if is_key else part).tobytes())
    return digest.digest(), tuple(others)


def forget_if_changed(owner: type, variant: Hashable, f: Callable[[jax.Array], object]) -> None:
    """Drop compiled code if a user's function of one number no longer computes what it did.

    JAX traces a function once, and would keep the old value of a global that it reads.
    """
    # The settings are part of a trace, and a change in them must not count as one in the function.
    with (
        jax.enable_x64(True),
        jax.numpy_rank_promotion("allow"),
        jax.default_matmul_precision("highest"),
    ):
        try:
            now = fingerprint(f, jax.ShapeDtypeStruct((), np.float64))
        except Exception:  # it will fail again where the error can be explained
            return
    known = _seen.setdefault(owner, {})
    if isinstance(now, tuple) and known.setdefault(variant, now) != now:
        jax.clear_caches()
        forget_programs(users_only=True)
        known[variant] = now


def _hidden_parts(program: ClosedJaxpr | Jaxpr) -> Iterator[Any]:
    """The constants and callbacks of a program, and of every program inside it."""
    yield from getattr(program, "consts", ())
    jaxpr = getattr(program, "jaxpr", program)
    variables = [*jaxpr.outvars, *(var for equation in jaxpr.eqns for var in equation.invars)]
    yield from (var.val for var in variables if isinstance(var, Literal))
    for equation in jaxpr.eqns:
        for name, value in equation.params.items():
            if "callback" in name:
                yield value
            for part in value if isinstance(value, tuple | list) else [value]:
                if hasattr(part, "eqns"):
                    yield from _hidden_parts(part)


@dataclasses.dataclass(frozen=True)
class ByProgram:
    """An object that is hashed and compared by the program it traces to, not by identity."""

    target: Any = dataclasses.field(compare=False)
    program: Hashable = dataclasses.field(repr=False)

    @classmethod
    def of(cls, target: object, use: Callable[..., object], *args: PyTree) -> "ByProgram":
        """Wrap `target`. The call `use(*args)` must run every part of it that matters."""
        return cls(target, fingerprint(use, *args))
