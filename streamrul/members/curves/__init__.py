"""A curve through the asset's own readings: `trend` and `bayesian_exponential`."""
