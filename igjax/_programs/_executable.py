"""One compiled program: making it, and turning it into bytes and back."""

import contextlib
import dataclasses
import functools
import math
import os
import pickle
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax.experimental import serialize_executable
from jax.tree_util import PyTreeDef

from igjax._jax import PyTree, for_one_answer, platform, tuning
from igjax._programs._store import Store
from igjax._programs._threads import stop_if_abandoned

_SECONDS_BEFORE_NOTICE = 1.0
_noticed = threading.Lock()


@dataclasses.dataclass(frozen=True)
class Executable:
    """Compiled code that takes the leaves of a function's arguments."""

    run: jax.stages.Compiled
    kernels: int
    """How many loops XLA made. Each holds a few of the process's memory mappings."""
    needs_lapack: bool

    def __call__(self, *leaves: Any) -> PyTree:
        stop_if_abandoned()
        return self.run(*leaves)

    @classmethod
    def compile(
        cls, f: Callable[..., PyTree], tree: PyTreeDef, leaves: Sequence[Any], to_store: bool
    ) -> "Executable":
        # JAX keeps code for as long as its function lives, so this one is made only for the call.
        def flat(*leaves: jax.Array) -> PyTree:
            return f(*jax.tree.unflatten(tree, leaves))

        flat.__name__ = getattr(f, "func", f).__name__
        # Code that comes from JAX's own disk cache cannot be saved again, and a new name avoids it.
        if to_store and jax.config.values["jax_compilation_cache_dir"]:
            flat.__name__ += f"_{os.urandom(8).hex()}"
        # Code that is made for an array committed to a device would commit all its later results.
        kinds = [
            jax.ShapeDtypeStruct(kind.shape, kind.dtype, weak_type=kind.weak_type)
            for kind in map(jax.typeof, leaves)
        ]
        with _notice_if_slow():
            with for_one_answer(True):
                stop_if_abandoned()
                traced = jax.jit(flat).trace(*kinds)
                stop_if_abandoned()
                lowered = traced.lower()
            stop_if_abandoned()
            compiled = lowered.compile(
                _options(lowered, hasattr(getattr(f, "func", f), "runs_long"))
            )
        text = compiled.as_text() or ""
        return cls(compiled, text.count(" fusion("), "lapack_" in text)

    def to_bytes(self) -> bytes | None:
        try:
            code = serialize_executable.serialize(self.run)
            return pickle.dumps((code, self.kernels, self.needs_lapack))
        except Exception:  # Not every device can do it, and the program then is not stored.
            return None

    @classmethod
    def from_bytes(cls, content: bytes, device: Any) -> "Executable | None":
        try:
            (code, inputs, outputs), kernels, needs_lapack = pickle.loads(content)
            if needs_lapack:
                _connect_lapack()
            run = serialize_executable.deserialize_and_load(
                code, inputs, outputs, device.client, [device]
            )
        except Exception:  # Whatever is wrong with an entry, compiling again mends it.
            return None
        return cls(run, kernels, needs_lapack)


def _is_brief(lowered: jax.stages.Lowered) -> bool:
    """Whether a program will spend far less time running than compiling."""
    arrays = jax.tree.leaves((lowered.args_info, lowered.out_info))
    size = max((math.prod(array.shape) for array in arrays), default=0)
    if size > tuning.QUICK_COMPILE_UP_TO:
        return False
    # More loops mean integrals inside a root search, which the quick code runs three times slower.
    return size <= tuning.FEW_ROWS or lowered.as_text().count("stablehlo.while") <= 2


def _options(lowered: jax.stages.Lowered, runs_long: bool) -> dict[str, Any] | None:
    if platform() != "cpu":
        return None
    # XLA leaves the widest vectors unused. They make a pair's likelihood a quarter quicker.
    wide = _if_known("xla_cpu_prefer_vector_width", 512)
    return wide | (_quick_options() if not runs_long and _is_brief(lowered) else {})


def _quick_options() -> dict[str, Any]:
    """Ask for XLA's older code generator, which takes half the time."""
    return _if_known("xla_cpu_use_fusion_emitters", False)


@functools.cache
def _if_known(name: str, value: object) -> dict[str, Any]:
    """Give an option of the compiler, unless this version of XLA lacks it."""
    try:
        jax.jit(lambda: None).lower().compile({name: value})  # type: ignore[dict-item]
    except jax.errors.JaxRuntimeError:
        return {}
    return {name: value}


@functools.cache
def _connect_lapack() -> None:
    """JAX finds LAPACK when it first lowers a call to it. Loaded code would crash before that."""
    jax.jit(jax.lax.linalg.cholesky).lower(np.eye(3, dtype=np.float32))


@contextlib.contextmanager
def _notice_if_slow() -> Iterator[None]:
    """Explain a long wait on a terminal, once in a process."""
    if _noticed.locked() or not getattr(sys.stderr, "isatty", bool)():
        yield
        return
    timer = threading.Timer(_SECONDS_BEFORE_NOTICE, _notice)
    timer.start()
    try:
        yield
    finally:
        timer.cancel()


def _notice() -> None:
    from tqdm import tqdm  # It writes above any progress line.

    if _noticed.acquire(blocking=False):
        fault = Store.current().fault()
        later = f"cannot reuse the code: {fault}" if fault else "load its own families' code"
        tqdm.write(f"igjax is compiling. Later runs {later}.", sys.stderr)
