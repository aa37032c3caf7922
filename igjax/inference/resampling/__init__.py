"""Inference by refitting: the bootstrap, and the test of goodness of fit."""
