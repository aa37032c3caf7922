"""Choosing a model from data."""

from igjax.selection._candidates import (
    Candidates,
    Option,
    check_rotate,
    named_candidates,
    opposed,
    options,
)
from igjax.selection._compare import compare
from igjax.selection._comparison import Comparison, estimate_of
from igjax.selection._factor import learn_factor
from igjax.selection._learn import learn_tree
from igjax.selection._select import Candidate, Fitted, Penalty, Selection, penalty_of, select
from igjax.selection._strength import tau_of
from igjax.selection._vine import learn_vine
from igjax.selection._vine_pairs import Choice, PairChooser
