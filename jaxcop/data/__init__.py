"""Reading files into panels of returns, and checking panels before a fit."""
