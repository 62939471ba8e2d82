"""`python -m jaxcop` is the command line."""

from jaxcop.cli import main

main()
