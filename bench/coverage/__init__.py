"""How often intervals hold the truth and tests reject it, over simulated panels."""
