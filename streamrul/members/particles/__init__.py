"""Particle filters: `particles`, `crack_particles` and users' own state models."""
