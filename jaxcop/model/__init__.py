"""A specification, a fitted model as plain data, and what can be worked out from each."""
