"""What simulates a fitted model's future: at its estimates, and over their uncertainty."""

from collections.abc import Sequence
from dataclasses import replace

from jaxcop.core.errors import InputError, listed, warn
from jaxcop.data import checks
from jaxcop.margins import uncertainty
from jaxcop.model.fitted import FittedModel, flipped_scores, key_of, need_margins, untraded
from jaxcop.risk.calendar import Calendar
from jaxcop.risk.correlation_draws import CorrelationDraws
from jaxcop.risk.simulator import Simulator


def _calendar(fit: FittedModel, gone: Sequence[str]) -> Calendar:
    history = fit.history
    live = ~history.data.columns.isin(gone)
    calendar = Calendar.plain(len(live))._replace(seen=history.data.index, weeks=history.weeks())
    if (timing := history.timing) is None or timing.pending is None:
        return calendar
    return calendar._replace(lagged=timing.lagged, pending=timing.pending[-1], live=live)


def left_out(
    fit: FittedModel, factors: bool, gone: Sequence[str], young: Sequence[str]
) -> dict[str, str]:
    """Why each series that is no asset is none: it is `gone`, `young`, or an unwanted factor."""
    if gone:
        warn(
            f"{listed(gone)} had no value or no trade in the last {checks.DELISTED_AFTER} rows, "
            "and so left the forecast."
        )
    reasons = dict.fromkeys(gone, "is delisted or halted, and has no forecast")
    reasons |= dict.fromkeys(young, "has too few days so far")
    if not factors:
        why = "is a factor, not an asset. Forecast with include_factors=True to hold it"
        reasons = dict.fromkeys(fit.model.copula.observed_factors, why) | reasons
    if len(reasons) == len(fit.copula.names):
        raise InputError(
            "Every series is a factor or delisted, so there is no asset. Use include_factors=True."
        )
    return reasons | dict.fromkeys(untraded(fit), "has too few days with a trade to be fitted")


def of(fit: FittedModel, factors: bool = True, young: Sequence[str] = ()) -> Simulator:
    """The simulator of the series that are not `left_out`."""
    gone = fit.history.ended()
    reasons = left_out(fit, factors, gone, young)
    calendar = None if fit.margins is None else _calendar(fit, gone)
    return Simulator(fit.margins, fit.copula, fit.model.flip, reasons, calendar)


def with_uncertain_margins(fit: FittedModel, simulator: Simulator, draws: int) -> Simulator:
    """The simulator whose draws give intervals: its margins' parameters and states vary too."""
    key = key_of(fit, "margins uncertainty")
    margins = need_margins(fit, "intervals of risk")
    trained = fit.history.trained
    margins = margins.with_uncertainty(key, fit.history.shocks, trained, draws)
    correlations = None
    if fit.copula.targets_sample:
        weights = uncertainty.day_weights(key, draws, trained)
        correlations = CorrelationDraws(flipped_scores(fit)[:trained], weights)
    return replace(simulator, margins=margins, correlations=correlations)
