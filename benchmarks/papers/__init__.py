"""The five papers' experiments, re-run on simulated fleets through the engine."""
