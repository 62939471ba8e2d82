"""The errors and intervals of a dynamic-correlation copula's estimates, worked out on the host."""

import numpy as np
from jaxtyping import Bool, Float

from jaxcop.copulas.dcc import mle, moments, structure
from jaxcop.copulas.dcc.posterior import Point
from jaxcop.copulas.dcc.structure import Equations, Values
from jaxcop.copulas.estimator import PointEstimate
from jaxcop.inference.estimates import NORMAL_975
from jaxcop.inference.job import Job
from jaxcop.inference.parameters import Axis
from jaxcop.inference.sandwich import FirstStage

# The jackknife's estimate of a bias is rough. In simulations its error is up to this share of it.
_BIAS_ERROR = 0.5


def _target_influence(slopes: np.ndarray, x: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """How each day moves the (parameter, 2, series, series) slopes' products with the sample
    moments.
    """
    both = np.stack([x, np.minimum(x, 0)])
    by_day = ((both @ slopes) * both).sum((1, 3)).T
    counted = np.any(seen, 1)
    weights = counted / counted.sum()
    return weights[:, None] * (by_day - weights @ by_day)


def covariance(
    maximum: mle.Maximum,
    weight: Float[np.ndarray, ""],
    seen: Bool[np.ndarray, "days series"],
    targeting: bool,
    first_stage: FirstStage | None,
) -> Float[np.ndarray, "size size"]:
    """The sandwich of the position, with the errors of the margins and the targets (Newey and
    McFadden, 1994), and that of the jackknife.
    """
    days = len(seen)
    size = len(maximum.position)
    if not size:
        return np.zeros((0, 0))

    def differenced(stages: np.ndarray) -> np.ndarray:
        return (stages[1 : 1 + size] - stages[0]) / mle.STEP

    slopes = maximum.slopes
    by_day = differenced(slopes.terms[:, :days]).T
    by_day = by_day - by_day.mean(0)
    if targeting:
        x = maximum.points.x[0, :days]
        by_day += _target_influence(differenced(slopes.moments), x, seen)
    if first_stage is not None:
        by_day += first_stage(differenced(slopes.scores[:, :days]) * seen)
    # The prior counts as evidence, whose variance is its curvature.
    sizes, axes = np.linalg.eigh(-differenced(maximum.prior_slopes))
    variance = weight**2 * by_day.T @ by_day + axes * sizes.clip(0) @ axes.T
    inverse = np.linalg.pinv(mle.curvature(slopes, maximum.prior_slopes, weight), hermitian=True)
    bias = maximum.progress.search.position - maximum.position
    return inverse @ variance @ inverse + np.diag((_BIAS_ERROR * bias) ** 2)


def skewed_interval(
    name: str, estimate: np.ndarray, error: np.ndarray, draws: Float[np.ndarray, "draws entries"]
) -> tuple[np.ndarray, np.ndarray]:
    """The quantiles of a parameter's draws.

    No draw can reach constant correlations or a Gaussian copula. So towards those, intervals are
    normal ones in a, g and 1 / nu.
    """
    lower, upper = np.quantile(draws, [0.025, 0.975], 0)
    if name in ("a", "g"):
        lower = estimate - NORMAL_975 * error
    elif name == "nu":
        upper = estimate / np.maximum(1 - NORMAL_975 * error / estimate, 1e-12)
    return lower, upper


def _gain(values: Values, name: str) -> np.ndarray:
    """a or g over 1 - a - b: how much of its news the long run adds up."""
    return values.get(name, 0) / np.maximum(1 - values["a"] - values["b"], 1e-6)


def targeted(
    axis: Axis,
    equations: Equations,
    point: Point,
    seen: Bool[np.ndarray, "days series"],
    estimate: Values,
    draws: Values,
    job: Job,
) -> PointEstimate:
    """A targeted `rho` at the `estimate`, and its standard error.

    That is the error of the sample's moments, enlarged by the dynamics, with that of its
    correction.
    """
    x = point.x[: len(seen)]
    rho, correction, lift = structure.by_pair(point.long_run)
    if not equations.corrected:
        return PointEstimate(axis, rho, moments.target_errors(x, seen, 0, 0), (-1, 1))
    gain = max(_gain(estimate, "a").item(), 1e-12)
    error = moments.target_errors(x, seen, gain, _gain(estimate, "g").item())
    low, high = np.quantile(_gain(draws, "a"), [0.1587, 0.8413])
    size = gain if equations.window else 1 + gain
    error = np.hypot(error, (correction - lift) * (high - low) / 2 / size)
    if (moved := np.abs(lift) > error).any():
        job.warn(
            "No correlation matrix gives these data's correlations at the fitted "
            f"copula.a and copula.b, so {moved.sum()} entries of copula.rho are held at "
            "the edge. Try copula.dynamics=dcc, or a longer copula.window."
        )
    return PointEstimate(axis, rho, np.hypot(error, lift), (-1, 1))
