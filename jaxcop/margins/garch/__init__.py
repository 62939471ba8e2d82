"""AR means with GARCH, GJR or EGARCH variances."""
