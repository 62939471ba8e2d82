"""The graphical copula of Chan, Chu and So: a network of observed factors, with stocks hung from
it.
"""
