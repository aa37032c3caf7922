"""Subclasses from outside igjax that replace a method, which igjax's own routes would pass by."""

from igjax.core.overrides._checks import LAW, check_formulas, check_overrides
