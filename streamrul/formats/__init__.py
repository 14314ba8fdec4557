"""Readings in, updates out: messages, tables and time."""
