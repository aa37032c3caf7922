"""Hierarchical copulas: `Nested` and `Compound` trees."""

from igjax.copulas.hierarchical._compound import Compound
from igjax.copulas.hierarchical._nested import Nested
from igjax.copulas.hierarchical._shape import MOST_COLUMNS, Shape
from igjax.copulas.hierarchical._tree import Tree, caption
