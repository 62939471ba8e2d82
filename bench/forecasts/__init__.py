"""Risk, portfolios and log scores out of sample, on market data."""
