"""Margins that share a volatility factor and their dynamics."""
