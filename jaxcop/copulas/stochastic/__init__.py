"""The stochastic factor copulas of Creal and Tsay, and their comparison models."""
