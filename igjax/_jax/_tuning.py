"""The sizes at which igjax changes its route.

Where a size has been measured, the figure stands beside it. One with no figure is a judgement, or
a bound on memory, and has not been timed against another value.

The figures are mostly from `benchmarks/thresholds.py`, on two CPU cores with JAX 0.10.2, in
float64. Times leave out compiling unless they say otherwise. Each compares the two routes at one
size, and so does not locate the point at which they cross.

No size for an accelerator comes from a timing. It runs about 1e5 rows in the time of one, and waits
for every round of a loop. So its blocks are as large as a few GiB allow, its tables start later,
and it takes none of the detours around XLA's CPU compiler.
"""

from typing import Generic, NamedTuple, TypeVar

from igjax._jax._settings import platform

_Size = TypeVar("_Size")
NEVER = 2**60


class ByPlatform(NamedTuple, Generic[_Size]):
    cpu: _Size
    accelerator: _Size

    @property
    def here(self) -> _Size:
        """The size for JAX's current default device."""
        return self.cpu if platform() == "cpu" else self.accelerator


# These keep the number of compiled programs small.

BLOCK_ROWS = (16, 1000, 10_000, 100_000)
"""The sizes of block on which programs run. They are round, as users' sizes often are."""

FEW_ROWS = 128
"""The most rows that run on the least of those blocks. A fit never does, so that it has one program
for every data set of a usual size."""

CHEAP_ROWS_FROM = 4000
"""From here a short formula runs on a block of 5,000 or 10,000 rows, however much is padding.
Gaussian on 5,000 rows is 2.4 times as fast, and its first call takes 0.05 s longer."""

TRIMMED_ON_DEVICE_AFTER = 200
"""The calls of one shape after which a program drops the padding, in place of a trip to the host.
It changes no digit, and by then those trips have cost as much as compiling it does. Clayton on ten
rows is 1.7 times as fast."""

COSTLY_BLOCK_ROWS = ByPlatform((1, 32), (16, 200))
"""Smaller blocks, for rows that take milliseconds each: an elliptical integral, or a wide model."""

WIDE_CELL_ROWS = 250
"""The largest block of rows that have a large tie, under `ties="interval"`."""
WIDE_PAIR_BLOCK = ByPlatform((16, 16), (512, 16))
"""The segments in a block of such rows for a batch of pairs, and the rows in each."""
BATCH_BLOCKS = ByPlatform(((16, 128), (64, 128), (512, 24)), ((32, 128), (8192, 128), (32_768, 32)))
"""The segments in a block that holds many problems, and the rows in each: for a small batch, for a
large one, and for a large one of short data sets. For IG a row of the first takes twice as long."""
LARGE_BATCH_ROWS = 50_000
"""The rows of all data sets together from which a batch is large."""
EDGE_ROWS = (400, 4000)
"""The rows of one edge that are differentiated in a call, and of a whole vine in a sweep."""
CHAIN_BLOCK_ROWS = ByPlatform(250, 4000)
"""The rows in a block of a sampler's likelihood. Costly rows have the usual costly block."""
CHAIN_BLOCKS = 128
"""The blocks that a sampler's program has room for. For more rows, blocks grow eightfold."""
SEQUENCE_BLOCK_ROWS = 512
"""The rows of a block of a model of a sequence. Its loop over the padding is not free."""
SEQUENCE_BLOCKS = 16
"""The most of those that one call of a fit takes. A call costs about as much as a block."""
PATH_STEPS = (250, 5)
"""The steps that a call simulates: of one path, and of many."""
DCC_PIECE_CELLS = 2**16
"""A composite likelihood takes so many entries of Q at a time, which stay in the cache."""
COMPOSITE_PAIRS = 200
"""A composite likelihood has about this many pairs of columns, or all if there are fewer."""
WIDE_FROM = 100
"""The columns from which every row counts as costly. A tree's work grows as their square."""

MOST_PADDING = 1.34
"""A large block is used only if the padded rows are at most this many times the real ones."""

DRAW_ROWS = (16, 200, 1000, 2000, 5000, 10_000, 20_000, 50_000, 100_000)
"""The numbers of rows that are drawn. A larger one is rounded up to one significant digit."""

TABLE_LENGTHS = (256, 4096, 65_536)
"""The lengths to which an empirical margin's table is padded. A longer one goes to a power of 2."""

QUICK_COMPILE_UP_TO = 2**13
"""The largest array of a program that is compiled for a short wait, and not for speed. The first
IG fit of 3,000 rows is 1.5 times as quick, and later ones take 1.3 times as long."""

KERNELS_IN_MEMORY = 4000
"""The most kernels of igjax's own programs that a process keeps. Each holds about four memory
mappings, and past Linux's limit of 65,530 XLA crashes."""

LEAST_KERNELS = 25
"""A smaller program counts as this many kernels, for the memory that any program holds."""

STORE_BYTES = 2**29
"""The size of the store on disk. A program takes up to a few MiB."""

# These bound the memory of large batches.

BLOCK_CELLS = ByPlatform(2**19, 2**23)
"""The cells in a block of `log_prob`. On 2e6 × 10 cells of Gumbel, blocks need 153 MiB in place of
396, and take twice the time."""

NARROWEST_COUNTED_ROW = ByPlatform(8, 2)
"""Inside a trace, narrower rows count as this wide. A pair's block then stays under 32 MiB, above
which glibc maps fresh pages for every call. IG's gradient on 1e6 rows is 1.6 times as fast as at
a width of 4."""

ROUND_BLOCKS_ABOVE = 1024
"""A block of more rows than this is rounded up. XLA's code for an odd length can be four times
slower."""

ROUND_BLOCK_ROWS = 64
"""Such a block has a multiple of this many rows."""

WIDEST_COUNTED_ROW = ByPlatform(64, NEVER)
"""Wider rows count as this wide, or each block would spend its time on tables that rows share.
That is 2.6 times as fast on 2e4 × 1,000 cells of Gumbel."""

CHUNK_CELLS = ByPlatform(2**18, 2**22)
"""The cells in a chunk of a fit. Frank on 2e6 rows needs 92 MiB in place of 726, and half the
time."""

VINE_BLOCK_ROWS = 10_000
"""The most rows that go through a vine's edges together, outside a trace."""
VINE_HOST_POINTS = 2**16
"""The same outside a trace, where the values pass through NumPy."""
FACTOR_HOST_POINTS = 2**18
"""The rows times the nodes of a factor copula that go through a link together, outside a trace."""
FACTOR_BLOCK_POINTS, FACTOR_BLOCK_CELLS = ByPlatform(2**12, 2**20), ByPlatform(2**21, 2**24)
"""The same inside a trace; and the most of that times the columns, which a gradient must hold."""
NUMPY_PIECE_ROWS = 2**13
"""The rows of a batch of pairs whose closed forms NumPy evaluates at once."""
BATCH_ROWS, BATCH_COLUMNS = 7500, 10
"""From this many rows, or above this many columns, a data set fills a program by itself."""
EDGE_BATCH_ROWS = 2**18
"""The edges of a vine times their rows that are gathered on the host, to be fitted together."""
LEAST_BATCH_CELLS = 2**13
"""Fewer cells than this are not shared out among threads or devices."""
BATCH_CELLS = ByPlatform(2**18, 2**22)
"""The data sets times the rows times the columns that one thread fits together."""
VINE_QUADRATURE_ROWS = ByPlatform(300, 3000)
"""The rows whose quadratures a vine does together. Each has a matrix of its panels."""
CONDITIONING_BLOCK_ENTRIES = ByPlatform(2**9, 2**22)
"""The matrix entries in a block of incomplete elliptical rows. Against one block for 2,000 × 10
cells, it is 1.2 times as fast."""

INTEGRATION_BLOCK_POINTS = ByPlatform(2**14, 2**22)
"""The points in a block of elliptical boxes. Small blocks skip the rows that need no integral: 45
times as fast on 2,000 × 3 censored cells, in 3 MiB in place of 251."""

ORTHANT_CELLS = ByPlatform(0, 2**25)
"""The rows times the points times the columns that an elliptical cdf integrates at once. One row,
which is the least, already fills a CPU."""

# These take a route that is quicker to run, and often slower to compile.

OWN_LOG_FROM = ByPlatform(1000, NEVER)
"""The elements from which the vectorised logarithm is used. Gumbel on 1e5 rows is 1.7 times as
fast, and its first call takes 1.7 times as long."""

OWN_LOG_IN_PROGRAMS_FROM = 4096
"""The same outside a user's trace. At 1,000 rows the logarithm makes IG's gradient 1.7 times as
fast, which NUTS repays and a single fit does not."""

ODD_ROWS_PADDED_FROM = ByPlatform(1000, NEVER)
"""Inside a trace, an odd number of rows from this on is made even. IG's gradient on 2,895 rows is
1.7 times as fast."""

ROW_BY_ROW_FROM = ByPlatform(256, NEVER)
"""The width from which a sum along the first axis adds up rows. Gumbel's cdf on 1e5 × 10 cells is
twice as fast."""

UNROLLED_TERMS = 16
"""The most terms of such a sum that are written out in place of a loop. A tree of 20 columns is 1.1
times as fast on 2e4 rows."""

COLUMN_BY_COLUMN_FROM = ByPlatform(256, NEVER)
"""The rows from which columns are taken one at a time. Clayton on 1e5 × 10 cells is 2.4 times as
fast."""

UNROLLED_COLUMNS = 8
"""The most columns whose flags are combined without a reduction, which would be a kernel of its own
on a GPU. A CPU shows little difference."""

FACTOR_PROGRAM_FROM = 10_000, 100
"""The cells, or the columns, from which a factor copula's integral has a program of its own. Both
grow as the square of its number of families. 15 Gumbel links on 1,158 rows are 7 times as fast."""

ERRORS_ON_DEMAND_FROM = 700
"""The parameters of a Gaussian or Student fit from which its errors wait until they are asked for.
That is 38 columns."""

GAMMA_POLYNOMIAL_FROM = 128
"""The points of one shape from which a polynomial replaces the incomplete gamma integral. IG on
2,000 rows is 1.1 times as fast, and its first call 1.6 times."""

GAMMA_FRACTION_FROM = ByPlatform(2**15, NEVER)
"""The points with shapes of their own from which a continued fraction replaces that integral. IG
on 1e5 such rows is 1.7 times as fast, and its first call takes a tenth longer."""

UNROLLED_NODES = ByPlatform(4, 20)
"""The nodes of the incomplete gamma integral that are written out in a round. It has 20."""

UNROLLED_SERIES_FROM = ByPlatform(4096, 0)
"""The points from which the incomplete gamma function's series is written out. 1e5 quantiles are
1.9 times as fast. Below, a loop is quicker to compile."""

DRAWS_APART_FROM = ByPlatform(2**17, NEVER)
"""The cells from which a `Joint` draws its margins apart from its copula. That is twice as fast on
1e5 × 10 cells."""

STUDENT_TABLE_FROM = ByPlatform(1000, 2**17)
"""The points of one ν from which Student's cdf and quantile are interpolated. A pair's density on
1,000 rows is 4 times as fast."""

DJ_TABLE_FROM = ByPlatform(4096, 2**17)
"""The rows from which the inverse of H is interpolated. IG on 1e4 rows is 1.5 times as fast, and
its first call takes twice as long."""

DJ_SHARED_TABLE_FROM = ByPlatform(2**16, 2**17)
"""The rows from which the blocks of a density share one table, which is a finer one. IG(100, 50)
on 1e5 rows is twice as fast."""

DJ_HEAD_START_FROM = 2**15
"""The rows from which the root of H gets a head start in float32. IG on 1e6 rows with their own
parameters is 1.6 times as fast, and its draws 1.3 times. A first call takes up to a third more."""

PAIR_STEPS_FROM = 2**14
"""The rows from which Gumbel's and Joe's conditional quantiles are first tried unguarded. Joe on
1e5 rows is 2.3 times as fast, and its first call takes 1.5 times as long."""

QUANTILE_TABLE_FROM = ByPlatform(2048, 2**15)
"""The values from which a Liouville margin's quantiles are interpolated. GammaLiouville on 8,192
rows is 14 times as fast, and its first call is no slower."""

SINGLE_NODES_FROM = ByPlatform(4096, 2**18)
"""The values from which the trapezoid rule takes one node a step, which keeps its memory that of
the rows. On 8,192 rows it takes 1.4 times as long."""

NODES_A_STEP = ByPlatform(16, 64)
"""The nodes in a step below that size: 2.4 times as fast as one, on 16 rows."""

SHARED_STIRLING_UP_TO = 24
"""Nodes with up to this many columns below them share one table of Stirling numbers. The first
call of a tree of 20 columns is a tenth quicker."""
