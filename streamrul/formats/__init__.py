"""Readings in from `files` and `messages`, updates out through `output`. All share `cells` and `times`."""
