"""Warnings of GARCH-family estimates that lie on a bound, or that did not settle."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Float

from jaxcop.core.errors import SeriesWarning, listed
from jaxcop.inference.job import Job
from jaxcop.margins import bounds
from jaxcop.margins.garch.structure import GAMMA_LIMIT, NU_RANGE, Structure
from jaxcop_kernels.numerics.arrays import AnyArray

# An estimate is on a bound if it is this near: for a coefficient, for omega as a share of the
# series' variance, and for a shape as a share of the bound.
_NEAR = 1e-4
_NEAR_OMEGA = 1e-6
_NEAR_SHAPE = 0.005
# Above both, a variance averages over days and does not die away, as with ordinary prices.
_SMOOTH_BETA = 0.75
_SMOOTH_PERSISTENCE = 0.99


def _has_unit_root(lags: Float[AnyArray, "lags series"]) -> Bool[np.ndarray, " series"]:
    """Whether each series' autoregression is barely stationary."""
    count, series = lags.shape
    if count <= 1:
        return (np.abs(lags) > 1 - _NEAR).any(0)
    companion = np.tile(np.eye(count, k=-1), (series, 1, 1))
    companion[:, :1] = lags.T[:, None]
    return np.abs(np.linalg.eigvals(companion)).max(1) > 1 - _NEAR


def _bounds(
    structure: Structure, standard: np.ndarray, fixed: np.ndarray
) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
    """The series on each bound where a margin degenerates; and where its variance only becomes a
    moving average, with no level to return to.
    """
    names = structure.names

    def free(*kinds: str) -> np.ndarray:
        """The series in which some parameter of these kinds is not fixed."""
        return np.asarray(~fixed[[name.startswith(kinds) for name in names]].all(0))

    at, shape = structure.split(standard)
    reached = {"a unit root in the mean": _has_unit_root(at.phi) & free("phi")}
    if at.theta is not None:
        reached["a unit root in theta"] = _has_unit_root(-at.theta) & free("theta")
    harmless = {}
    if structure.exponential:
        reached["a unit root in beta"] = _has_unit_root(at.beta) & free("beta")
    else:
        persistence = structure.persistence(standard)
        terms = "alpha + leverage / 2 + beta" if len(at.leverage) else "alpha + beta"
        edges = {
            "omega near 0": free("omega") & (at.omega < _NEAR_OMEGA),
            f"{terms} = 1": free("alpha", "leverage", "beta") & (persistence > 1 - _NEAR),
        }
        smooth = (np.sum(at.beta, 0) > _SMOOTH_BETA) & (persistence > _SMOOTH_PERSISTENCE)
        reached |= {bound: mask & ~smooth for bound, mask in edges.items()}
        harmless = {bound: mask & smooth for bound, mask in edges.items()}
    if len(shape):
        least = NU_RANGE[structure.dist][0]
        reached[f"nu at {least:g}"] = (shape[0] < least * (1 + _NEAR_SHAPE)) & free("nu")
    if len(shape) > 1:
        skewed = np.abs(shape[1]) > GAMMA_LIMIT * (1 - _NEAR_SHAPE)
        reached[f"gamma at {GAMMA_LIMIT:g} in size"] = skewed & free("gamma")
    return reached, harmless


def _simpler_cases(
    structure: Structure, standard: np.ndarray, fixed: np.ndarray
) -> dict[str, np.ndarray]:
    """The series on each bound at which a margin is only a simpler one."""
    named = dict(zip(structure.names, np.where(fixed, np.nan, standard), strict=True))
    reached = {
        f"{name} = 0": values < _NEAR
        for name, values in named.items()
        if name.startswith(("alpha", "beta")) and not structure.exponential
    }
    if "nu" in named:
        most = NU_RANGE[structure.dist][1]
        reached[f"nu at {most:g}"] = named["nu"] > most * (1 - _NEAR_SHAPE)
    return reached


def judge(
    structure: Structure,
    names: Sequence[str],
    standard: Float[np.ndarray, "parameters series"],
    fixed: Bool[np.ndarray, "parameters series"],
    settled: Bool[np.ndarray, " series"],
    job: Job,
) -> None:
    """Give one warning about each series that is on a bound, or else not `settled`.

    The estimates are those for returns of unit size.
    """
    harmful, averaging = _bounds(structure, standard, fixed)
    job.warn(*bounds.warnings(names, harmful))
    unsettled = np.array(names)[~settled & ~np.any(list(harmful.values()), 0)]
    if len(unsettled):
        words = (
            f"The margin's optimiser did not settle for {listed(unsettled)}. "
            "Look for stale prices or errors in them, or choose a simpler margin."
        )
        job.warn(SeriesWarning(words, unsettled))
    if simpler := bounds.described(names, _simpler_cases(structure, standard, fixed)):
        job.note(f"The margin reduces to a simpler one for {listed(simpler.values())}.")
    if averages := bounds.described(names, averaging):
        job.note(
            f"The variance is a moving average, with no level to return to, for "
            f"{listed(averages.values())}. Standard errors do not hold on that bound."
        )
