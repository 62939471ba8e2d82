"""The t, skew-t and generalized hyperbolic distributions, and their mixing variables."""
