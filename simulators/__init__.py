"""Seeded simulators for the five cases, and their producer."""
