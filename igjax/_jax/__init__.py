"""What igjax adds to JAX itself: derivative rules, loops, sharding and tuning."""

from igjax._jax import _loops as loops, _tuning as tuning
from igjax._jax._arrays import (
    ArrayT,
    Numeric,
    PyTree,
    broadcast_shapes,
    common_dtype,
    common_shape,
    in_common_dtype,
    is_traced,
    leading,
    promote,
    shape_of,
    to_rank,
)
from igjax._jax._autodiff import (
    elementwise,
    flattened,
    is_zero,
    moved_by,
    moving,
    restrict,
    with_partials,
    with_shortcut,
    with_slope,
)
from igjax._jax._implicit import with_derivative
from igjax._jax._logarithm import repays_own_log, vectorised_log
from igjax._jax._settings import (
    current_settings,
    default_device,
    for_a_chain,
    for_one_answer,
    in_float64,
    in_host_settings,
    is_watched,
    platform,
    with_rank_promotion,
)
from igjax._jax._shards import automatic, gathered, is_spread, may_be_spread, with_any_sharding
from igjax._jax._stacked import Stacked, by_kind, distinct_rows, take
from igjax._jax._workarounds import (
    along_rows,
    any_column,
    compute_once,
    in_memory,
    join_columns,
    largest,
    pick_columns,
    total,
    unfolded,
)
