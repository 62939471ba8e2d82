"""Pure functions of arrays: special functions, distributions, recursions and copula densities."""
