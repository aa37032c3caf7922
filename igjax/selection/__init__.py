"""Choosing a model from data."""

from igjax.selection._compare import compare
