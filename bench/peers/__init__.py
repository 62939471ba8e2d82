"""The papers' methods in NumPy, SciPy or Numba, which share no code with jaxcop."""
