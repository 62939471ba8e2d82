"""Scenarios, and the risk figures that come from them."""
