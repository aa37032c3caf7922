"""Fitting and its uncertainty. Import `fit` and `pseudo_obs` from `igjax` itself."""
