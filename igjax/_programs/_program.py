"""A function that is compiled once for each machine.

Inside a user's `jit`, `grad` or `vmap`, a `Program` is an ordinary jitted function. Called by
itself, it looks for its code in memory, then in the store on disk, and only then traces and
compiles.
"""

import collections
import functools
import inspect
import threading
import types
import weakref
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
from jax.extend.core import get_opaque_trace_state

from igjax._jax import PyTree, default_device, is_watched, tuning
from igjax._programs._executable import Executable
from igjax._programs._keys import settings, stored_key
from igjax._programs._store import Store
from igjax._programs._threads import out_of_turn

with jax.core.eval_context():
    _NO_TRACE = get_opaque_trace_state()


def on_host_terms(arguments: PyTree) -> bool:
    """Whether igjax may run a call in its own way, with NumPy around its own programs.

    It may not inside a trace, for arrays that the user has placed on other devices, or while JAX
    is asked to watch each operation.
    """
    if is_watched() or jax.config.eager_constant_folding:  # type: ignore[attr-defined]
        return False
    if get_opaque_trace_state() != _NO_TRACE or not jax.sharding.get_abstract_mesh().empty:
        return False
    return not any(map(_is_elsewhere, jax.tree.leaves(arguments)))


def _is_elsewhere(leaf: object) -> bool:
    if isinstance(leaf, jax.core.Tracer):
        return True
    if not isinstance(leaf, jax.Array) or not leaf.committed:
        return False
    plain = isinstance(leaf.sharding, jax.sharding.SingleDeviceSharding)
    return not plain or leaf.devices() != {default_device()}


class Program:
    """A decorator in place of `jax.jit`. Keyword-only arguments are static."""

    def __init__(self, f: Callable[..., PyTree]) -> None:
        functools.update_wrapper(self, f)
        parameters = inspect.signature(f).parameters.values()
        static = [p.name for p in parameters if p.kind is p.KEYWORD_ONLY]
        self.function, self.traced = f, jax.jit(f, static_argnames=static)
        self.is_costly: Callable[..., object] = lambda *_, **__: False
        self.is_cheap: Callable[..., object] = lambda *_, **__: False

    @classmethod
    def costly_if(cls, test: Callable[..., object]) -> Callable[[Callable[..., Any]], "Program"]:
        """Make a decorator that pads little where `test`, given the arguments, finds slow rows.

        The test may look at the structure and the shapes of the arguments, but not at their values.
        """
        return functools.partial(cls._with_test, "is_costly", test)

    @classmethod
    def cheap_if(cls, test: Callable[..., object]) -> Callable[[Callable[..., Any]], "Program"]:
        """Make one that pads freely where a call costs more than thousands of rows."""
        return functools.partial(cls._with_test, "is_cheap", test)

    @classmethod
    def _with_test(cls, name: str, test: Callable[..., object], f: Callable[..., Any]) -> "Program":
        setattr(program := cls(f), name, test)
        return program

    @classmethod
    def long_running(cls, f: Callable[..., PyTree]) -> "Program":
        """Make a program that does much work on small arrays, and so is compiled for speed."""
        vars(f)["runs_long"] = True
        return cls(f)

    def __get__(self, instance: object, owner: type) -> Callable[..., Any]:
        return self if instance is None else types.MethodType(self, instance)

    def __call__(self, *args: PyTree, **static: Hashable) -> Any:
        if on_host_terms(args):
            return self._run(*args, **static)
        # A model keeps its parameters on the host, so a guard would otherwise stop every method.
        with jax.transfer_guard_host_to_device("allow"):
            return self.traced(*args, **static)

    def _run(self, *args: PyTree, **static: Hashable) -> Any:
        leaves, tree = jax.tree.flatten(args)
        return self.compiled(tree, leaves, **static)(*leaves)

    def compiled(self, tree: Any, leaves: Sequence[Any], **static: Hashable) -> Executable:
        """Get the code for arguments of this structure, as a function of leaves like these."""
        return self._code(self._signature(tree, leaves, static), tree, leaves, static)

    def _signature(self, tree: Any, leaves: Sequence[Any], static: dict[str, Any]) -> Hashable:
        kinds = tuple(map(jax.typeof, leaves))
        return self.function, tuple(sorted(static.items())), tree, kinds, settings()

    def _code(
        self, signature: Hashable, tree: Any, leaves: Sequence[Any], static: dict[str, Any]
    ) -> Executable:
        with _lock:
            found = _ours.get(signature) or _users.get(signature)
            # Two threads that need one program compile it once.
            turn = _turns.setdefault(signature, _Turn()) if found is None else None
        if turn is not None:
            with out_of_turn(), turn.lock:
                build = functools.partial(self.function, **static)
                found = turn.found = turn.found or _load_or_compile(signature, build, tree, leaves)
        assert found is not None
        return found


def _load_or_compile(
    signature: Hashable, f: Callable[..., PyTree], tree: Any, leaves: Sequence[Any]
) -> Executable:
    device, store = default_device(), Store.current()
    key = stored_key(signature, device)
    content = store.read(key) if key else None
    found = Executable.from_bytes(content, device) if content else None
    if found is None:
        to_store = bool(key) and not store.fault()
        found = Executable.compile(f, tree, leaves, to_store)
        if key and to_store and (content := found.to_bytes()):
            store.write(key, content)
    with _lock:
        (_ours if key else _users).add(signature, found)
    return found


class _Turn:
    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.found: Executable | None = None


class _Recent:
    """The programs that were used last, up to a number of kernels in all."""

    def __init__(self, most_kernels: int) -> None:
        self.most_kernels = most_kernels
        self.programs: collections.OrderedDict[Hashable, Executable] = collections.OrderedDict()

    def get(self, signature: Hashable) -> Executable | None:
        if (found := self.programs.get(signature)) is not None:
            self.programs.move_to_end(signature)
        return found

    def add(self, signature: Hashable, program: Executable) -> None:
        self.programs[signature] = program
        sizes = [max(p.kernels, tuning.LEAST_KERNELS) for p in self.programs.values()]
        while len(sizes) > 1 and sum(sizes) > self.most_kernels:
            self.programs.popitem(last=False)
            sizes.pop(0)


# A function of covariates gives new programs for each data set, and must not crowd out the rest.
_ours, _users = _Recent(tuning.KERNELS_IN_MEMORY), _Recent(tuning.KERNELS_IN_MEMORY // 2)
_turns: weakref.WeakValueDictionary[Hashable, _Turn] = weakref.WeakValueDictionary()
_lock = threading.RLock()


def forget_programs(users_only: bool = False) -> None:
    """Drop compiled programs from memory."""
    with _lock:
        _users.programs.clear()
        if not users_only:
            _ours.programs.clear()
