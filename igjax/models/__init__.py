"""Whole models: a copula with margins, censoring and missing cells."""
