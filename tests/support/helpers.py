import gc

import jax

# XLA's options that trade compile time for speed, with their quick and their default values.
OPTIONS = [("xla_backend_optimization_level", 0, 3)]
if jax.__version_info__ < (0, 11):
    OPTIONS.append(("xla_cpu_use_fusion_emitters", False, True))


def trace_quickly():
    # No test reads where in Python an operation came from, and recording it slows every trace.
    jax.config.update("jax_include_full_tracebacks_in_locations", False)
    jax.config.update("jax_traceback_in_locations_limit", 0)
    jax.config.update("jax_traceback_filtering", "off")
    # Tracing makes millions of small objects, and the collector would keep walking them.
    gc.set_threshold(200_000, 20, 50)


def optimised(f):
    """f, compiled as it is for users."""
    return jax.jit(f, compiler_options={name: default for name, _, default in OPTIONS})


def usual_candidates(data, weights, wider=None):
    """What `compare` tries on these data, by name."""
    from igjax.selection import named_candidates, opposed, options

    listed = options(named_candidates(wider, data.shape[1]), 1, opposed(data, weights))
    return {option.name: option.model for option in listed}
