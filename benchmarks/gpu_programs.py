"""What each family asks of a GPU: kernels, and steps that must run in sequence. Nothing is timed.

XLA can compile for a GPU that is not there. That needs JAX's CUDA plugin on the path, and without
it the kernels are left out.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from families import FAMILIES
from jax.experimental import topologies
from steps import steps_of

import igjax

# An NVIDIA A100, from its data sheet.
TARGET = """
platform_name: "CUDA" dnn_version_info { major: 9 }
gpu_device_info {
  cuda_compute_capability { major: 8 } core_count: 108 fpus_per_core: 64 clock_rate_ghz: 1.41
  threads_per_warp: 32 threads_per_block_limit: 1024 threads_per_core_limit: 2048
  block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
  registers_per_block_limit: 65536 registers_per_core_limit: 65536
  shared_memory_per_block: 49152 shared_memory_per_block_optin: 166912
  shared_memory_per_core: 167936 l2_cache_size: 41943040
  device_memory_size: 85000000000 memory_bandwidth: 2039000000000
}
"""
WORK: dict[str, tuple[int, Callable[..., jax.Array]]] = {
    "log_prob": (10**6, lambda copula, u, key: copula.log_prob(u)),
    "cdf": (1000, lambda copula, u, key: copula.cdf(u)),
    "sample": (10**6, lambda copula, u, key: copula.sample(key, len(u))),
}


def copulas() -> dict[str, igjax.Copula]:
    members = (case.build(*case.typical) for case in FAMILIES)
    own = (one for one in members if getattr(igjax, type(one).__name__, None) is type(one))
    corr = 0.5 * np.eye(5) + 0.5
    wide = igjax.Clayton(2.0, 10), igjax.Gaussian(corr), igjax.StudentT(corr, 4.0)
    return {f"{type(one).__name__}, d = {one.dim}": one for one in (*own, *wide)}


def a_gpu() -> Any:
    if jax.default_backend() == "gpu":
        return jax.devices()[0]
    try:
        found = topologies.get_topology_desc("", "cuda", target_config=TARGET, topology="1x1x1")
    except (NotImplementedError, RuntimeError):
        print("JAX's CUDA plugin was not found, so the kernels are left out.")
        return None
    return found.devices[0]


def counts(copula: igjax.Copula, method: str, gpu: Any) -> str:
    (rows, work), traced = WORK[method], {}
    sharding = gpu and jax.sharding.SingleDeviceSharding(gpu)
    arguments = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=sharding),
        jax.eval_shape(lambda: (copula, jax.numpy.zeros((rows, copula.dim)), jax.random.key(0))),
    )
    for platform in ("cpu", "gpu"):
        with jax.default_device(platform):
            traced[platform] = jax.jit(work).trace(*arguments)
    kernels: object = "-"
    # A warning calls back to the host, and JAX lowers that only for a GPU that is there.
    if gpu and method == "log_prob" and "debug_callback" not in str(traced["gpu"].jaxpr):
        code = traced["gpu"].lower().compile().as_text()
        kernels = code.count(" fusion(") + code.count(" custom-call(")
    on_cpu, on_gpu = (steps_of(one.jaxpr) for one in traced.values())
    steps = f"{on_gpu.fixed:6} {f'({on_cpu.fixed})':8} {on_gpu.searches:3} {on_gpu.branches:3}"
    return f"{kernels:>8}{steps}" if method == "log_prob" else steps


def main() -> None:
    gpu = a_gpu()
    print(
        "\nPrograms for CUDA, in float32. Each method has the rounds of its fixed loops, the same"
    )
    print("with a CPU's sizes in brackets, its searches and its branches.")
    heads = (f"{f'{method}, {rows:,} rows':>22}" for method, (rows, _) in WORK.items())
    print(f"{'':26}kernels", *heads, sep=" |")
    for name, copula in copulas().items():
        print(f"{name:27}", " |".join(counts(copula, method, gpu) for method in WORK), flush=True)


if __name__ == "__main__":
    main()
