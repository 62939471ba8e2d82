"""What jaxcop would launch on an H100, counted with no GPU."""
