"""Remaining-useful-life distributions for every machine in a fleet."""
