"""What a fitted model says of each series on its own."""

import pandas as pd

from jaxcop.core.errors import InputError, suggest, whole_number
from jaxcop.core.precision import float64
from jaxcop.data import trading
from jaxcop.model.fitted import FittedModel, Name, need_margins
from jaxcop.risk.bands import band


def volatility(fit: FittedModel) -> pd.DataFrame:
    """Each series' standard deviation for each day, given the days before."""
    need_margins(fit, "volatility")
    return fit.history.frame(fit.history.filtered.volatility)


@float64
def volatility_band(fit: FittedModel, name: Name, *, coverage: float = 0.95) -> pd.DataFrame:
    """The path of one series' standard deviation, where the margins were sampled."""
    margins = need_margins(fit, "volatility")
    data = fit.history.data
    name = str(name)
    if name not in data:
        raise InputError(f"No series is called {name!r}. {suggest(name, data.columns)}")
    values = data.to_numpy()
    daily = trading.find(values, fit.history.trained).daily(values)
    return band(
        margins.volatility_draws(daily, list(data.columns).index(name)),
        data.index,
        coverage,
    )


def margin_checks(fit: FittedModel, lags: int = 10) -> pd.DataFrame:
    """Kolmogorov-Smirnov, Anderson-Darling, Ljung-Box and ARCH-LM tests, by series."""
    from jaxcop.margins.checks import check_margins  # SciPy's statistics are slow to load

    seen = fit.history.filtered
    return check_margins(seen.scores, seen.residuals, fit.copula.names, whole_number("lags", lags))
