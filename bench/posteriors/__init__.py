"""Whether a sampler, in each of its forms, draws from the right posterior."""
