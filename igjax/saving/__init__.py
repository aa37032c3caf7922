"""Models and fit results as JSON."""
