"""Helpers that more than one family of members needs."""
