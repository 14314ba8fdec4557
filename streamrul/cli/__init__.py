"""Thin commands. Heavy imports stay inside them, so `--help` is quick."""
