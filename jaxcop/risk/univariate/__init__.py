"""Models of one series of returns, such as a portfolio's, and the past that they learn from."""
