"""Markov kernels for continuous parameters: Hamiltonian, Metropolis and conjugate."""
