"""What every margin shares: the base class, supports, and the checks on float32."""

from igjax.margins.base import _offsets as offsets
from igjax.margins.base._columns import (
    cells_of,
    draw_columns,
    each_column,
    read_columns,
    write_columns,
)
from igjax.margins.base._margin import Margin, Reading, excess, mean_at, with_margins_steps
from igjax.margins.base._offsets import ratio
from igjax.margins.base._support import AnyRange, Range, row_support, support_of
