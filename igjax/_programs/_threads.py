"""Compiling and running independent programs at the same time."""

import functools
import os
import threading
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

from igjax._jax import current_settings

T = TypeVar("T")

# Tracing holds Python's lock, so more threads than this would only wait for each other.
_MOST_THREADS = 4


def side_by_side(queues: Sequence[Sequence[Callable[[], object]]]) -> None:
    """Run the queues of tasks in threads that have the caller's JAX settings."""
    settings, stopped = current_settings(), threading.Event()

    def work(tasks: Sequence[Callable[[], object]]) -> None:
        with settings():
            for task in tasks:
                if not stopped.is_set():
                    task()

    with ThreadPoolExecutor(min(os.cpu_count() or 1, _MOST_THREADS)) as pool:
        try:
            list(pool.map(work, queues))
        finally:  # After an error or an interrupt, no further task starts.
            stopped.set()


def map_in_threads(f: Callable[..., T], *arguments: Iterable[Any]) -> list[T]:
    """Do as `map` does, with each call as a task of its own."""
    calls, found = list(zip(*arguments, strict=True)), {}

    def task(i: int) -> None:
        found[i] = f(*calls[i])

    if len(calls) < 2:
        return [f(*call) for call in calls]
    side_by_side([[functools.partial(task, i)] for i in range(len(calls))])
    return [found[i] for i in range(len(calls))]
