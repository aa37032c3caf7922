"""All that igjax knows of pandas, polars and pyarrow. None of them is imported here."""

from igjax._frames._cells import (
    as_list,
    is_categorical,
    levels_in_own_order,
    listed_rows,
    numbers_in_units,
    numbers_of,
    ordered_levels,
)
from igjax._frames._columns import (
    LIBRARIES,
    check_time_order,
    column_labels,
    columns_of,
    dates_of,
    first_difference,
    first_step_back,
    index_of,
    is_column,
    library_of,
    stamps_of,
)
from igjax._frames._filling import filled
