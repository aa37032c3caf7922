"""What every model shares: parameters and their ranges, and the registry of families."""

from igjax.core._arguments import (
    Columns,
    Corner,
    as_numbers,
    brief,
    check_broadcast,
    check_columns,
    check_dim,
    draw_shape,
    kind_of,
    unmasked,
)
from igjax.core._closed_form import (
    ClosedForm,
    ClosedForms,
    Expansion,
    Moments,
    PairForm,
    RowTerms,
    SequenceForm,
    TauMatch,
)
from igjax.core._columns import (
    ColumnLabels,
    check_given,
    column_names,
    edge_with_labels,
    find_columns,
    in_label_order,
    label_order,
    mislead,
    warn_user,
)
from igjax.core._correlation import (
    checked_factor,
    from_factor,
    from_partials,
    inverse_and_log_root,
    is_factor,
)
from igjax.core._distribution import Model
from igjax.core._edges import clamp, nan_unless, strictly_inside
from igjax.core._generator import Generator
from igjax.core._hints import (
    COMONOTONE,
    Advice,
    DataHints,
    FitHints,
    Prior,
    Rescaling,
    Rule,
    simpler,
    uniform_in_tau,
)
from igjax.core._interval import Interval
from igjax.core._labels import Labels, captured_indexes, index_of
from igjax.core._parameters import (
    AboveLower,
    BelowUpper,
    Parameter,
    SumBelowOne,
    Values,
    all_in_range,
    bounds,
    check_rounding,
    checked,
    describe,
    differences,
    in_range,
    includes_bounds,
    is_interval,
)
from igjax.core._parametric import Constructed, Parametric, Wrapping
from igjax.core._registry import (
    register,
    registered,
    registered_class,
    registered_name,
    usual_families,
)
from igjax.core._space import Floors, Slot, Space, on_host
