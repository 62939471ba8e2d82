"""The max-copula."""
