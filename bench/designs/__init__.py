"""Simulated panels that share no code with jaxcop."""
