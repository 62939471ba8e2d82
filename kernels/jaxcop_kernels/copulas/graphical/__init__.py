"""The graphical copula."""
