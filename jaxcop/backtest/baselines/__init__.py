"""Simpler methods that a backtest sets beside the model, on the same days and under its rules."""
