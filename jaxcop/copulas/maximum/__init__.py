"""The max-copula of Zhao and Zhang, and the mixture that they compare it with."""
