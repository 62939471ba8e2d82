"""The recursions of the margins."""
