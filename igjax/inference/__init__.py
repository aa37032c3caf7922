"""Fitting a model to data. It knows the interface of a copula, and no family."""

from igjax.inference._fit import (
    MAX_STEPS,
    check_method,
    check_ties,
    fit,
    result_of,
    run_fit,
    specify_fit,
)
from igjax.inference._irregular import surcharges
from igjax.inference._profile import profile_likelihood
from igjax.inference._progress import progress_bar
from igjax.inference._result import FitResult, check_level, check_seed, specification_of
from igjax.inference._tables import (
    abridged,
    aligned,
    as_html,
    data_frame,
    labeller,
    number,
    paragraphs,
)
from igjax.inference._traceable import FitStatus, TraceableFit, traceable_fit
