"""Optima and integrals beside those of another program, or of a finer method."""
