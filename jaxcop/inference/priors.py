"""Priors as NumPyro distributions, and their text form for settings files.

The text is a NumPyro constructor with numbers for arguments, and an optional shift:
`"Normal(0, 0.5)"`, `"4 + Gamma(2, rate=0.4)"`. It is parsed, never evaluated.

Import NumPyro's modules from `numpyro`. ArviZ may have loaded it lazily, and an import by dotted
name then runs the module twice, which breaks `numpyro.factor`.
"""

from __future__ import annotations

import ast
import inspect
from functools import lru_cache
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from jaxcop.core.errors import InputError, suggest

if TYPE_CHECKING:
    from numpyro.distributions import Distribution

Given: TypeAlias = "str | Distribution"
_UNSTORED = "not stored: "


@lru_cache(256)
def _checked(text: str) -> Distribution:
    return parse(text)


def parse(text: str, checked: bool = True) -> Distribution:
    """The distribution that `text` describes."""
    from numpyro import distributions as dist

    if text.startswith(_UNSTORED):
        raise InputError(f"This prior was {text}. Pass the NumPyro distribution again to refit.")
    try:
        call = ast.parse(text.strip(), mode="eval").body
        shift = None
        if isinstance(call, ast.BinOp) and isinstance(call.op, ast.Add):
            shift = float(ast.literal_eval(call.left))
            call = call.right
        if not (isinstance(call, ast.Call) and isinstance(call.func, ast.Name)):
            raise ValueError("it is not a call")
        kind = getattr(dist, call.func.id, None)
        if kind is None or not call.func.id[0].isupper():
            names = [name for name in dist.__all__ if name[0].isupper()]
            raise ValueError(f"NumPyro has no {call.func.id}. {suggest(call.func.id, names)}")

        def number(node: ast.expr) -> np.ndarray:
            return np.asarray(ast.literal_eval(node), float)

        named = {str(keyword.arg): number(keyword.value) for keyword in call.keywords}
        base = kind(*map(number, call.args), **named, validate_args=checked)
    except (SyntaxError, ValueError, TypeError) as error:
        raise InputError(
            f"Cannot read the prior {text!r} ({error}). Write it like '4 + Gamma(2, rate=0.4)'."
        ) from None
    if shift is None:
        return base
    return dist.TransformedDistribution(
        base,
        dist.transforms.AffineTransform(shift, 1.0, domain=base.support),
        validate_args=None if checked else False,
    )


def resolve(prior: Given) -> Distribution:
    """A prior given as text or as a distribution, as a distribution over one real number."""
    from numpyro import distributions as dist

    distribution = _checked(prior) if isinstance(prior, str) else prior
    if (
        not isinstance(distribution, dist.Distribution)
        or distribution.event_shape
        or distribution.is_discrete
    ):
        raise InputError(f"A prior must be a continuous, univariate distribution, not {prior!r}.")
    return distribution


def describe(prior: Given) -> str:
    """The text form of a prior, or a note of its kind and values where it has none."""
    import jax
    from numpyro import distributions as dist

    if isinstance(prior, str):
        return prior
    kind = type(prior)
    names = [name for name in inspect.signature(kind.__init__).parameters if name != "self"]
    names = [name for name in names if name != "validate_args"]
    if getattr(dist, kind.__name__, None) is kind and set(names) == set(kind.arg_constraints):
        values = (f"{name}={np.asarray(getattr(prior, name)).tolist()}" for name in names)
        return f"{kind.__name__}({', '.join(values)})"
    numbers = [np.asarray(leaf).tolist() for leaf in jax.tree.leaves(prior)]
    return f"{_UNSTORED}a {kind.__name__} of {numbers}"


def bounds(prior: Distribution) -> tuple[np.ndarray, np.ndarray]:
    """The ends of a distribution's support."""
    support = prior.support
    low = getattr(support, "lower_bound", -np.inf)
    high = getattr(support, "upper_bound", np.inf)
    return np.asarray(low, float), np.asarray(high, float)


def centre_and_spread(prior: Distribution) -> tuple[np.ndarray | float, np.ndarray | float]:
    """Roughly the median and the standard deviation, from a few draws."""
    import jax

    try:
        draws = np.asarray(prior.sample(jax.random.key(0), (400,)))
    except NotImplementedError:  # an improper prior
        return 0.0, np.inf
    low, middle, high = np.quantile(draws, [0.16, 0.5, 0.84], axis=0)
    return middle, (high - low) / 2
