"""Margins that differ by series or group."""
