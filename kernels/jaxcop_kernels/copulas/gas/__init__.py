"""The score-driven factor copula."""
