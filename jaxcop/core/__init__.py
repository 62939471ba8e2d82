"""Errors, precision, progress, settings and capacity checks. They know no data and no model."""
