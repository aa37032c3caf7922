"""Compiling independent programs at the same time."""

import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor

from igjax._jax import current_settings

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
