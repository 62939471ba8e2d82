"""Directed acyclic graphs, and MCMC over them."""
