"""Reading, checking and ranking the data of a fit."""

from igjax.inference.data._autocorrelation import (
    AUTOCORRELATED,
    FALSE_ALARMS,
    is_autocorrelated,
    row_notices,
    score_notices,
    sorted_columns,
    with_pieces,
)
from igjax.inference.data._concordance import mean_tau, pair_taus
from igjax.inference.data._dependence import (
    FEWEST_IN_TIME,
    Dependence,
    check_serial,
    count_pieces,
    read_dependence,
)
from igjax.inference.data._events import Events, decluster
from igjax.inference.data._frames import LIBRARIES, Form
from igjax.inference.data._notices import data_notices, has_heavy_ties
from igjax.inference.data._observations import Observations, check_ranks, observe, read_data
from igjax.inference.data._ranks import (
    effective_weights,
    empirical_cdf,
    pseudo_obs,
    rank_intervals,
    rule_for_ties,
    sum_below,
    weighted_pseudo_obs,
)
from igjax.inference.data._sharding import automatic_layout, count_shards, place, shard_rows
from igjax.inference.data._table import Table, coded, read_table, read_weights
