"""Inference that knows no particular model: samplers, optimisers and the chain runner."""
