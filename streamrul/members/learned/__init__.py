"""Regressions on streaming features: `network` and `staged_regression`."""
