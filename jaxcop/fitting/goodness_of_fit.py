"""A test of a copula on its Rosenblatt transform, by a parametric bootstrap of ranks and refits."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from jaxcop.core.errors import InputError, collected, describe, warn, whole_number
from jaxcop.core.precision import float64
from jaxcop.core.progress import track
from jaxcop.core.schema import Inference
from jaxcop.fitting.pipeline import FitRequest, fit_models
from jaxcop.inference.job import checked_seed, stream
from jaxcop.inference.pure import only
from jaxcop.model.fitted import FittedModel, flipped_scores
from jaxcop.model.rosenblatt import residuals
from jaxcop.model.specification import Specification
from jaxcop.risk.simulator import key_pairs

_BATCH = 16
# A month of days, within which a correlation that moves is still alike.
_LAGS = 20
# With fewer replications no p-value reaches 5%.
_FEWEST = 19
_OF_A_REFIT = {"joint": False, "log_likelihood": False}


class Statistics(NamedTuple):
    """Departures of normal scores from independence. Each grows with its departure."""

    correlation: float
    tails: float
    asymmetry: float
    dynamics: float


def _anderson_darling(uniforms: np.ndarray) -> float:
    u = np.sort(uniforms).clip(1e-12, 1 - 1e-12)
    weights = 2 * np.arange(len(u)) + 1
    return float(-len(u) - (weights * (np.log(u) + np.log1p(-u[::-1]))).mean())


def statistics(scores: np.ndarray) -> Statistics:
    """Those of (days, series) scores, with NaN where missing.

    All but `tails` are squares of sums that have mean 0 and variance 1 if the scores are
    independent standard normals. `dynamics` keeps its sign.
    """
    seen = 1.0 * ~np.isnan(scores)
    e = np.nan_to_num(scores)
    counts = seen.sum(1)
    pairs = np.triu_indices(e.shape[1], 1)
    shared = (seen.T @ seen)[pairs]
    correlation = ((e.T @ e)[pairs][shared > 0] ** 2 / shared[shared > 0]).mean()

    radii = special.chdtr(counts, (e**2).sum(1))[counts > 0]

    excess = e**2 - seen
    coskewness = e.sum(1) @ excess.sum(1) - (e * excess).sum()
    asymmetry = coskewness**2 / (2 * counts @ (counts - 1))

    def lagged_products(x: np.ndarray) -> float:
        """The sum over pairs of series, days and lags of x_i x_j times its own earlier value."""
        by_lag = (x[lag:] * x[:-lag] for lag in range(1, _LAGS + 1))
        return sum((one.sum(1) ** 2).sum() - (one**2).sum() for one in by_lag) / 2

    dynamics = lagged_products(e) / np.sqrt(max(lagged_products(seen), 1))
    return Statistics(correlation, _anderson_darling(radii), asymmetry, dynamics)


def compared(observed: np.ndarray, null: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The statistics after an overall one, and their p-values among (replications, tests) others.

    The overall statistic is the largest, in standard deviations above the mean of all the panels.
    """
    every = np.vstack([observed, null])
    every = np.c_[((every - every.mean(0)) / every.std(0)).max(1), every]
    return every[0], (every >= every[0]).mean(0)


def _covariates(fit: FittedModel) -> pd.DataFrame | None:
    """The copula's, as a fit takes them."""
    if not (names := fit.model.copula.covariate_names):
        return None
    values = fit.copula.sample_covariates()
    columns = [f"{name}:{series}" for name in names for series in fit.copula.names]
    return pd.DataFrame(values.reshape(len(values), -1), fit.history.data.index, columns)


def _refits(fit: FittedModel, panels: Sequence[pd.DataFrame]) -> list[FittedModel | Exception]:
    """The fit's copula on each panel of uniforms, or the error that ended it."""
    model = Specification(None, fit.model.copula.for_refits())
    inference = Inference(**fit.info["settings"]["inference"] | _OF_A_REFIT)
    covariates = _covariates(fit)
    with collected():  # the user has had such warnings from the fit itself
        return fit_models([FitRequest(model, one, inference, None, covariates) for one in panels])


@float64
def simulated(fit: FittedModel, numbers: np.ndarray, count: int, seed: int) -> list[pd.DataFrame]:
    """Some of `count` panels from the copula of a fit to ranks.

    Each series holds the data's own ranks in the simulated order, and so has the data's ties, as
    well as their missing cells.
    """
    data = fit.history.data
    keys = key_pairs(stream(seed, "goodness of fit"), count)[numbers, 0]
    paths = fit.copula.simulate_sample(keys, numbers * fit.copula.draws // count, len(data))
    rising = np.sort(data.to_numpy(), 0)  # with NaN last
    places = np.where(data.isna(), np.nan, np.asarray(paths)[:, :, 0]).argsort(1).argsort(1)
    return [fit.history.frame(np.take_along_axis(rising, own, 0)) for own in places]


def goodness_of_fit(
    fit: FittedModel, replications: int = 199, seed: int = 0, *, progress: bool = True
) -> pd.DataFrame:
    """Test the copula, by whether its `rosenblatt` transform is independent.

    The copula is fitted again to the ranks of the fitted days' uniforms, so the margins' shapes
    play no part. The p-values come from a parametric bootstrap, which ranks and refits each
    simulated panel in the same way. So it takes as long as that many fits and transforms.

    Parameters
    ----------
    replications : int, default 199
        The number of simulated panels, at least 19. The least p-value is 1 / (replications + 1).
    seed : int, default 0
        The seed of the simulated panels.
    progress : bool, default True
        Whether to show progress on stderr.

    Returns
    -------
    DataFrame
        A `statistic` and a `p_value` for each `test`, where a small p-value rejects the copula.
        `overall` is the verdict, and the rest say what is wrong: `correlation` is left between
        series, the joint `tails` are too heavy or too light, falls and rises show an `asymmetry`,
        or correlations have `dynamics` that the copula lacks.

    Raises
    ------
    InputError
        If the copula has no `rosenblatt` transform, as with a max-copula of two components.

    Examples
    --------
    >>> table = fit.goodness_of_fit(19, progress=False)
    >>> list(table.index), list(table.columns)
    (['overall', 'correlation', 'tails', 'asymmetry', 'dynamics'], ['statistic', 'p_value'])
    """
    replications = whole_number("replications", replications, _FEWEST)
    seed = checked_seed(seed)
    residuals(fit)  # a copula that has none says so before anything is fitted
    data = fit.history.frame(flipped_scores(fit)).iloc[: fit.history.trained]
    ranked = only(_refits(fit, [data.rank() / (data.count() + 1)]))
    null, errors = [], []
    with track("Bootstrap", replications, progress) as update:
        for numbers in np.split(np.arange(replications), range(_BATCH, replications, _BATCH)):
            for refit in _refits(fit, simulated(ranked, numbers, replications, seed)):
                if isinstance(refit, Exception):
                    errors.append(describe(refit))
                else:
                    null.append(statistics(residuals(refit)))
            update(len(null) + len(errors), f"{len(errors)} failed")
    if errors:
        failed = f"{len(errors)} of {replications} simulated panels could not be fitted"
        if len(null) < _FEWEST:
            raise InputError(f"{failed}, which leaves too few. The first: {errors[0]}")
        warn(f"{failed}, and are left out. The first: {errors[0]}")
    values, p_values = compared(np.array(statistics(residuals(ranked))), np.array(null))
    tests = pd.Index(["overall", *Statistics._fields], name="test")
    return pd.DataFrame({"statistic": values, "p_value": p_values}, tests)
