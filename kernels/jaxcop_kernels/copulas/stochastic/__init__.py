"""The factor copula with stochastic loadings."""
