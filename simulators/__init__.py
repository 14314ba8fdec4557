"""Seeded simulators for the five cases, and their producer."""

from streamrul_simulators.crack import crack_pairs
from streamrul_simulators.simulation import CASES, Simulation, simulate

__all__ = ["CASES", "Simulation", "crack_pairs", "simulate"]
