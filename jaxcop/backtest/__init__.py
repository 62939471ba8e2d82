"""Backtests: forecasts made through the past, their tests, and the wealth that they would have
earned.
"""
