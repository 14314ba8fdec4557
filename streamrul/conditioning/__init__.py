"""Causal clean-up of raw signals, and the detectors that mark a life's stages."""
