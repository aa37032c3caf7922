"""Compiling and running independent programs at the same time."""

import contextlib
import contextvars
import functools
import itertools
import os
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax

from igjax._jax import current_settings

T = TypeVar("T")

# Tracing holds Python's lock, so more threads than this would only wait for each other.
_MOST_THREADS = 4

# In a worker, this has a flag for its own group of tasks and one for each group around that.
_abandoned = contextvars.ContextVar[tuple[threading.Event, ...]]("abandoned", default=())
_turn = contextvars.ContextVar[Any]("turn", default=None)


def stop_if_abandoned() -> None:
    """End a worker's task if nobody waits for it. Python interrupts only the main thread."""
    if any(flag.is_set() for flag in _abandoned.get()):
        raise KeyboardInterrupt


def _usual_threads() -> int:
    return min(os.cpu_count() or 1, _MOST_THREADS)


def side_by_side(queues: Sequence[Sequence[Callable[[], object]]], threads: int = 0) -> None:
    """Run the queues of tasks in threads that have the caller's JAX settings."""
    settings, flags = current_settings(), (*_abandoned.get(), threading.Event())

    def work(tasks: Sequence[Callable[[], object]]) -> None:
        _abandoned.set(flags)
        with settings():
            for task in tasks:
                stop_if_abandoned()
                task()

    pool = ThreadPoolExecutor(threads or _usual_threads())
    try:
        list(pool.map(work, queues))
    except BaseException:
        # XLA cannot be stopped while it compiles, so the caller does not wait. Each worker ends
        # when it next comes to trace, compile or run a program.
        flags[-1].set()
        pool.shutdown(wait=False, cancel_futures=True)
        raise
    pool.shutdown()


@contextlib.contextmanager
def out_of_turn() -> Iterator[None]:
    """Let another task that works `in_turns` go on, while this one waits for the compiler."""
    if (turn := _turn.get()) is None:
        yield
        return
    turn.release()
    _turn.set(None)
    try:
        yield
    finally:
        turn.acquire()
        _turn.set(turn)


def map_in_threads(
    f: Callable[..., T], *arguments: Iterable[Any], in_turns: bool = False
) -> list[T]:
    """Do as `map` does, with each call as a task of its own.

    Tasks that are mostly Python would only fight for its lock, and take a quarter longer. With
    `in_turns`, they overlap only while they compile.
    """
    calls, found, turn = list(zip(*arguments, strict=True)), dict[int, T](), threading.Lock()

    def work() -> None:
        with turn if in_turns else contextlib.nullcontext():
            _turn.set(turn if in_turns else None)
            for i in waiting:
                stop_if_abandoned()
                found[i] = f(*calls[i])

    if len(calls) < 2:
        return [f(*call) for call in calls]
    waiting = iter(range(len(calls)))
    side_by_side([[work]] * min(_usual_threads(), len(calls)))
    return [found[i] for i in range(len(calls))]


def workers() -> list[Any]:
    """List a device for each thread that shares in a batch, or None for the default one.

    All of this process's devices take part, unless the caller has chosen one.
    """
    is_chosen = jax.config.jax_default_device is not None  # type: ignore[attr-defined]
    devices = [None] if is_chosen else [None, *jax.local_devices()[1:]]
    return [devices[i % len(devices)] for i in range(max(len(devices), _usual_threads()))]


def map_on_devices(f: Callable[[Any], T], parts: Sequence[Any]) -> list[T]:
    """Do as `map` does, with the parts of a batch shared out among the devices.

    Each device has a thread of its own, so none waits for another's slowest problem.
    """
    devices, found = workers()[: len(parts)], dict[int, T]()
    waiting = iter(range(len(devices), len(parts)))

    def work(first: int, device: Any) -> None:
        with contextlib.nullcontext() if device is None else jax.default_device(device):
            for i in itertools.chain([first], waiting):
                stop_if_abandoned()
                found[i] = f(parts[i])

    if len(parts) < 2:
        return list(map(f, parts))
    side_by_side([[functools.partial(work, *each)] for each in enumerate(devices)], len(devices))
    return [found[i] for i in range(len(parts))]
