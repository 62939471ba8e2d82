"""The copula families that are normal mixtures: their shapes, mixing laws and quantile curves."""

from collections.abc import Mapping

import jax.numpy as jnp
from jax import Array

from jaxcop.inference import tables
from jaxcop_kernels.distributions import tabulated
from jaxcop_kernels.distributions.gig import Gig

Shape = Mapping[str, Array]
"""Vectors of `nu`, or of `order` and `concentration`, and perhaps of `gamma`."""

# Between these the hyperbolic quantile keeps the accuracy of the tables.
_HYPERBOLIC_LIMITS = {
    "order": (-100.0, 100.0),
    "concentration": (0.5, 200.0),
    "gamma": (-10.0, 10.0),
}


def table(family: str) -> tabulated.Table | None:
    """The family's quantile table, if it has one."""
    return tables.table(family) if family in tables.RANGES else None


def limits(family: str, name: str) -> tuple[float, float]:
    """The values of a shape that the family can be evaluated at."""
    if family not in tables.RANGES:
        return _HYPERBOLIC_LIMITS[name]
    covers = tables.RANGES[family]
    return (covers.nu_min, covers.nu_max) if name == "nu" else (-covers.gamma_max, covers.gamma_max)


def law(shape: Shape) -> Gig:
    """The law of zeta."""
    if "nu" in shape:
        return Gig.inverse_gamma(shape["nu"])
    return Gig.general(shape["order"], shape["concentration"])


def curve(table: tabulated.Table | None, shape: Shape) -> tabulated.Curve:
    """The quantile curves: looked up for the t families, and solved for otherwise."""
    gamma = shape.get("gamma", jnp.zeros_like(next(iter(shape.values()))))
    if table:
        return tabulated.curve(table, shape["nu"], gamma)
    return tabulated.solved_curve(law(shape), gamma)
