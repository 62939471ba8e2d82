"""What jaxcop would launch on an A100, counted with no GPU."""
