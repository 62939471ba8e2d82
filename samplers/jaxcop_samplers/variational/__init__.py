"""A normal approximation of a posterior with daily latent variables, and its use as coordinates."""
