"""`jaxcop doctor`: whether this device gives the right numbers, and how fast."""
