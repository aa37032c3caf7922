"""JAX's settings: changing one for a while, and carrying them into another thread."""

import contextlib
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from typing import Any

import jax

# These ask JAX to run or to check each operation by itself.
_CHECKS = "debug_infs", "debug_nans", "disable_jit"
# `jax.transfer_guard` sets all three.
_GUARDS = (
    "transfer_guard_device_to_device",
    "transfer_guard_device_to_host",
    "transfer_guard_host_to_device",
)
# A `with` block sets each of these for its own thread only.
_BY_THREAD = (
    *_CHECKS,
    *_GUARDS,
    "default_device",
    "default_matmul_precision",
    "enable_x64",
    "numpy_dtype_promotion",
    "numpy_rank_promotion",
)


# JAX keeps traces apart by this value, as it does by its own settings.
for_one_answer = jax.make_user_context(False)
"""Whether the code being traced is igjax's own program, which may well run only a few times. A
user's `jit` is taken to run many times, as in a sampler."""
for_a_chain = jax.make_user_context(False)
"""Whether it is igjax's own sampler, which runs often enough to repay any quicker code."""


def current_settings() -> Callable[[], AbstractContextManager[None]]:
    """Capture this thread's settings, as a context manager that another thread can enter."""
    values = {name: jax.config.values[f"jax_{name}"] for name in _BY_THREAD}
    return lambda: _with_settings(values)


@contextlib.contextmanager
def _with_settings(values: dict[str, Any]) -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        for name, value in values.items():
            stack.enter_context(getattr(jax, name)(value))
        yield


def is_watched() -> bool:
    """Whether JAX has been asked to check each operation, or to guard any kind of transfer."""
    values = (getattr(jax.config, f"jax_{name}") for name in _CHECKS + _GUARDS)
    return any(value not in (None, False, "allow") for value in values)


@contextlib.contextmanager
def in_host_settings() -> Iterator[None]:
    """Set JAX up for a loop that the host drives, such as a fit, whatever the caller has set.

    Such a loop moves numbers to the device and back at every step, and meets NaN and infinity
    wherever a trial step leaves the range. So it runs in float64, with no check, guard or mesh, and
    outside any trace.
    """
    plain = dict.fromkeys(_CHECKS, False) | dict.fromkeys(_GUARDS, "allow")
    with jax.core.eval_context(), jax.set_mesh(None), _with_settings(plain), in_float64():
        yield


def with_rank_promotion() -> AbstractContextManager[None]:
    """Allow implicit rank promotion in a `with` block, since NumPyro relies on it."""
    return jax.numpy_rank_promotion("allow")


def platform() -> str:
    """Name the platform of JAX's current default device, such as "cpu" or "gpu"."""
    device = jax.config.jax_default_device  # type: ignore[attr-defined]
    return jax.default_backend() if device is None else getattr(device, "platform", device)


def in_float64() -> AbstractContextManager[None]:
    """Enable float64 in a `with` block, if the device supports it."""
    return jax.enable_x64(platform() in ("cpu", "gpu"))


def default_device() -> Any:
    device = jax.config.jax_default_device  # type: ignore[attr-defined]
    return device if isinstance(device, jax.Device) else jax.local_devices(backend=device)[0]
