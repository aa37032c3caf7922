"""The named Liouville families. Each file has a radial law and the copulas built on it."""
