"""Choosing a model from data."""

from igjax.selection._candidates import orientations
from igjax.selection._compare import compare
from igjax.selection._comparison import Comparison
from igjax.selection._learn import learn_tree
from igjax.selection._vine import learn_vine
from igjax.selection._vine_pairs import Choice, choose_pairs, member_of, read_families
from igjax.selection._vine_trees import tau_of
