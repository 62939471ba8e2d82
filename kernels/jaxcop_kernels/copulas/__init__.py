"""The copulas' densities, filters and simulators, in a folder for each."""
