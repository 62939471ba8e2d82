"""Checking and timing jaxcop on a card, beside the same host's CPU and the baselines."""
