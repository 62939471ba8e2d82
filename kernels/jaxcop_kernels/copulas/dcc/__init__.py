"""The dynamic-correlation copula."""
