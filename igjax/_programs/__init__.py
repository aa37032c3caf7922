"""igjax's own compiled programs: kept in memory, stored on disk, and run on blocks of rows."""

from igjax._programs._batches import SHARED, event_ranks, row_axes
from igjax._programs._blocks import in_blocks, over_blocks
from igjax._programs._captured import CapturedFunction
from igjax._programs._draws import DrawProgram, stacked, unpadded
from igjax._programs._fingerprints import ByProgram, forget_if_changed
from igjax._programs._keys import is_storable
from igjax._programs._program import Program, forget_programs, on_host_terms
from igjax._programs._rows import Blocks, RowProgram, block_rows, is_laid_out_by_row
from igjax._programs._store import Store
from igjax._programs._threads import map_in_threads, map_on_devices, side_by_side, workers
