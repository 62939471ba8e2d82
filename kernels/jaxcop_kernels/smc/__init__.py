"""Particle filters and conditional SMC, for any state-space model."""
