"""The key of a stored program: a digest of everything that the compiled code depends on."""

import contextlib
import dataclasses
import enum
import functools
import hashlib
import operator
import os
import platform
import re
import sys
import time
import types
from collections.abc import Hashable
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.tree_util import PyTreeDef

from igjax._jax import PyTree, tuning

_PACKAGE, _IMPORTED = Path(__file__).parents[1], time.time()
_LIBRARIES = "jax", "jaxlib", "numpy", "scipy", "numpyro", "equinox", "optax"
"""The key has the version of each of these, so a stored program may hold their code."""
_KNOWN = {"igjax", *_LIBRARIES, "abc", "builtins", "collections", "dataclasses", "enum", "typing"}
_PLAIN_OBJECTS = "igjax.", "equinox.", "numpyro.distributions.constraints"
"""The modules whose objects are told apart by their attributes."""

# The fields of /proc/cpuinfo that say what code a core can run. Others, such as its clock rate,
# change from one reading to the next.
_CPU_FIELDS = {
    *("vendor_id", "cpu family", "model", "model name", "flags"),  # x86
    *("CPU implementer", "CPU architecture", "CPU part", "Features"),  # Arm
    *("cpu", "isa", "uarch"),  # POWER and RISC-V
}

# Every setting counts, but those that only bear on reports and on JAX's own caches.
_REPORTING = re.compile("log_|logging|cache|dump|traceback|pprint|tracer_error")
_SETTINGS = sorted(name for name in jax.config.values if not _REPORTING.search(name))
_read_settings = operator.itemgetter(*_SETTINGS)
_THRESHOLDS = operator.itemgetter(*filter(str.isupper, vars(tuning)))


class _UsersOwn(Exception):
    """A program depends on code or numbers that a key cannot describe."""


def settings() -> tuple[Hashable, ...]:
    """Give the present values of JAX's settings, in this thread, and of igjax's thresholds."""
    return _read_settings(jax.config.values), _THRESHOLDS(vars(tuning))


def stored_key(signature: Hashable, device: Any) -> str | None:
    """Digest a program's signature together with this machine and this installation.

    The result is None if the program holds anything of the user's.
    """
    compiler = device.platform, device.device_kind, device.client.platform_version
    flags = [os.environ.get(name) for name in ("XLA_FLAGS", "LIBTPU_INIT_ARGS")]
    try:
        parts = _installation(), _processor(), compiler, flags, _describe(signature)
    except _UsersOwn:
        return None
    return hashlib.sha256(repr(parts).encode()).hexdigest()


def is_storable(model: PyTree) -> bool:
    """Whether a model is made of igjax's own classes, and so can have its programs stored."""
    try:
        _describe(jax.tree.structure(model))
    except _UsersOwn:
        return False
    return True


@functools.cache
def _installation() -> tuple[str, ...]:
    digest, sources = hashlib.sha256(), sorted(_PACKAGE.rglob("*.py"))
    # If the source is missing, or was edited after the import, it is not what this process runs.
    if not sources or any(_IMPORTED < path.stat().st_mtime <= time.time() for path in sources):
        raise _UsersOwn
    for path in sources:
        digest.update(path.relative_to(_PACKAGE).as_posix().encode() + path.read_bytes())
    versions = (__import__(name).__version__ for name in _LIBRARIES)
    return digest.hexdigest(), sys.implementation.cache_tag, *versions


@functools.cache
def _processor() -> tuple[str, ...]:
    """Name the CPU and its instruction sets, since machines may share a home folder."""
    with contextlib.suppress(OSError):
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        # A chip may have cores of several kinds. Their number and their order do not matter.
        found = {line for line in lines if line.partition(":")[0].strip() in _CPU_FIELDS}
        if found:
            return platform.machine(), *sorted(found)
    # Where the system does not list the features, the machine's own name stands for them.
    return platform.machine(), platform.processor(), platform.node()


def _describe(part: Any) -> object:
    """Spell out a static value, in a form that is the same in every process."""
    if part is None or isinstance(part, enum.Enum | np.generic | np.dtype | jax.Device):
        return repr(part)
    if type(part) in (bool, int, float, str, bytes):
        return repr(part)
    if isinstance(part, type | types.FunctionType):
        return _name(part)
    if isinstance(part, jax.core.ShapedArray):
        return part.shape, str(part.dtype), part.weak_type
    if isinstance(part, PyTreeDef):
        return _describe(part.node_data()), _describe(part.children())
    kind = _name(type(part))
    if isinstance(part, tuple | list):
        return kind, *map(_describe, part)
    if isinstance(part, dict):
        return kind, *map(_describe, part.items())
    if isinstance(part, set | frozenset):
        return kind, *sorted(repr(_describe(member)) for member in part)
    if dataclasses.is_dataclass(part):
        return kind, *(_describe(getattr(part, field.name)) for field in dataclasses.fields(part))
    if type(part).__module__.startswith(_PLAIN_OBJECTS) and hasattr(part, "__dict__"):
        return kind, _describe(vars(part))
    raise _UsersOwn


def _name(code: type | types.FunctionType) -> str:
    # A user may have replaced a method of one of our classes, or subclassed it.
    methods = (m for base in getattr(code, "__mro__", ()) for m in vars(base).values())
    parts = [code, *(m for m in methods if isinstance(m, types.FunctionType))]
    modules = {(part.__module__ or "builtins").partition(".")[0] for part in parts}
    if "<" in code.__qualname__ or any(m not in _KNOWN and "namedtuple" not in m for m in modules):
        raise _UsersOwn
    return f"{code.__module__}.{code.__qualname__}"
