"""Readings to updates, with no clock, socket or global random state."""
