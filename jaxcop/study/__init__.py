"""Simulation studies: many panels from known parameters, each fitted again."""
