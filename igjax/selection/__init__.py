"""Choosing a model from data. Unlike `inference`, this layer knows the families by name."""
