"""jaxcop's benchmarks. They start processes of their own, which must all fit on one card."""

from jaxcop.core import allocation

allocation.share_the_card()
