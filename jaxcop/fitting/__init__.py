"""From a panel to a fitted model."""
