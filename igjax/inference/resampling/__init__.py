"""Inference by refitting: the bootstrap, and the test of goodness of fit."""

from igjax.inference.resampling._bootstrap import (
    BootstrapResult,
    bootstrap,
    check_total,
    resample,
    with_fresh_margins,
)
from igjax.inference.resampling._gof import GofResult, gof
from igjax.inference.resampling._replicates import check_replicates, percentile_interval
