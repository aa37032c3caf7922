"""What the speed benchmarks share. They run in float64, and want an idle machine."""

import contextlib
import ctypes
import functools
import gc
import importlib
import math
import os
import platform
import re
import subprocess
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy.special import gammainc

jax.config.update("jax_enable_x64", True)
# A first call must compile, whatever an earlier run has stored.
os.environ["IGJAX_CACHE_DIR"] = ""
# Some scripts start new processes, which need their share of a GPU's memory.
os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"


class Timing(NamedTuple):
    first: float
    """Seconds, compiling included."""
    median: float
    peak: float = math.nan
    """The most memory that a later call adds, in MiB."""


@functools.cache
def peer(name: str) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError:
        print(f"{name} is not installed, so it is left out.")
        return None


def with_igcop(code: str, table: Any) -> list[float]:
    """Run R code that reads the matrix `x`, and return the numbers that it prints."""
    with tempfile.TemporaryDirectory() as folder, contextlib.suppress(FileNotFoundError):
        np.savetxt(path := Path(folder, "x.csv"), table, delimiter=",")
        start = "library(igcop); x <- as.matrix(read.csv(commandArgs(TRUE)[1], header = FALSE))"
        if not subprocess.run(["Rscript", "-e", "library(igcop)"], capture_output=True).returncode:
            output = subprocess.check_output(["Rscript", "-e", start, "-e", code, path])
            return list(map(float, output.split()))
    print("R with the igcop package was not found, so it is left out.")
    return []


def resident(field: str = "VmRSS") -> float:
    """This process's memory in MiB; with "VmHWM", its peak. NaN where there is no /proc."""
    status = Path("/proc/self/status")
    found = status.exists() and re.search(rf"{field}:\s*(\d+) kB", status.read_text())
    return int(found[1]) / 1024 if found else math.nan


def peak_of(function: Callable[[], Any]) -> float:
    """The most memory that a call adds, in MiB. On an accelerator, that device's peak so far."""
    gc.collect()  # JAX holds an earlier result until a collection, which would hide this one's.
    try:
        ctypes.CDLL(None).malloc_trim(0)  # or the call would reuse freed memory, unseen
        Path("/proc/self/clear_refs").write_text("5")  # resets the peak
    except (OSError, AttributeError, TypeError):
        before = math.nan
    else:
        before = resident()
    jax.block_until_ready(function())
    stats = jax.devices()[0].memory_stats()
    return stats["peak_bytes_in_use"] / 2**20 if stats else resident("VmHWM") - before


def timed(function: Callable[..., Any], *args: Any, seconds: float = 2) -> Timing:
    """The median is of the calls in the few seconds after the first."""

    def once() -> float:
        start = time.perf_counter()
        jax.block_until_ready(function(*args))
        return time.perf_counter() - start

    first, times = once(), [once()]
    while sum(times) < seconds or (len(times) < 3 and sum(times) < 5 * seconds):
        times.append(once())
    return Timing(first, float(np.median(times)), peak_of(lambda: function(*args)))


def measure_unit() -> float:
    """Seconds for one element of `scipy.special.gammainc(2.5, x)`, x = 2 Gamma(2.5) draws."""
    x = 2 * np.random.default_rng(0).gamma(2.5, size=10**6)
    unit = timed(gammainc, 2.5, x).median / len(x)
    device = jax.devices()[0].device_kind
    print(
        f"\nJAX {jax.__version__} on {device} ({platform.machine()}, {os.cpu_count()} cores)",
        end="",
    )
    print(f"; 1 unit = {unit * 1e9:.0f} ns")
    print(f"{'':58}{'measured':>16}{'target':>11}{'first call':>12}{'peak':>10}")
    return unit


def report(
    work: str,
    value: float,
    kind: str,
    timing: Timing | None = None,
    *,
    most: float | None = None,
    least: float | None = None,
) -> None:
    """One line of the table."""
    target = f"≤ {most:g}" if most is not None else f"≥ {least:g}" if least is not None else ""
    shown = f"{value:,.0f}" if value >= 100 else f"{value:.3g}"
    line = f"{work:58}{shown:>10} {kind:7}{target:>9}"
    if timing:
        line += f"{timing.first:10.1f} s" + (f"{timing.peak:6.0f} MiB" if timing.peak > -1 else "")
    met = (most is None or value <= most) and (least is None or value >= least)
    print(line.rstrip() + ("" if met else "  MISSED"), flush=True)


def value_and_gradient(build: Callable[[Any], Any], p: Any, u: Any) -> tuple[Timing, Timing]:
    """Of `build(p).log_prob(u)`, and of its sum with the gradient in p."""
    value = jax.jit(lambda p, u: build(p).log_prob(u))
    gradient = jax.jit(jax.value_and_grad(lambda p, u: value(p, u).sum()))
    return timed(value, p, u, seconds=1), timed(gradient, p, u, seconds=1)


def report_pair(
    work: str, timings: tuple[Timing, Timing], seconds: float, most: float | None, factor: float
) -> None:
    """A value in units of `seconds`, and its gradient as a multiple of that."""
    value, gradient = timings
    report(work, value.median / seconds, "units", value, most=most)
    report("  with the gradient", gradient.median / value.median, "x", gradient, most=factor)
