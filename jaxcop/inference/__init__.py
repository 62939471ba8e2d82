"""What the models share: their interface, a fit's context, parameters, priors and diagnostics."""
