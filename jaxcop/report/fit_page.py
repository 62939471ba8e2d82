"""The report of a fit. A part that the model lacks is left out, with the reason."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import pandas as pd

from jaxcop import plots, portfolio
from jaxcop.core.errors import InputError
from jaxcop.data.checks import day_text
from jaxcop.data.groups import read_weights
from jaxcop.model import forecasting, summaries
from jaxcop.model.fitted import FittedModel
from jaxcop.model.forecasting import holds_factors
from jaxcop.report.page import Page, model_text
from jaxcop.risk.scenarios import Scenarios

_FEW = 4


@contextmanager
def _if_it_applies(page: Page) -> Iterator[None]:
    try:
        yield
    except InputError as reason:
        page.text(f"Not shown: {reason}")


def _risk(page: Page, scenarios: Scenarios, weights: Any) -> None:
    rows = scenarios.risk(weights)
    held = (
        f"equal weights in {len(scenarios.assets)} assets"
        if weights is None
        else "the given weights"
    )
    page.section(
        "Risk",
        f"The loss on {held}, from {day_text(scenarios.origin)} to {day_text(scenarios.target)}.",
    )
    if "risk_ratio" in rows:
        own = "; ".join(
            f"VaR {row.raw_var:.2%} and CVaR {row.raw_cvar:.2%} at {row.level:.0%}"
            for row in rows.itertuples()
        )
        page.text(
            f"In a replay of {rows['replayed'].iloc[0]} forecasts, this portfolio had "
            f"{rows['risk_ratio'].iloc[0]:.2f} times its forecast risk. The figures below are "
            f"corrected by that. The model's own are {own}."
        )
    page.cards(
        (
            f"{title} at {row['level']:.0%}",
            f"{row[name]:.2%}",
            (
                f"{'approximately ' * scenarios.approximate}{row[name + '_lower']:.2%} to "
                f"{row[name + '_upper']:.2%}; simulation error {row[name + '_mcse']:.2%}"
            ),
        )
        for row in rows.to_dict("records")
        for name, title in (("var", "VaR"), ("cvar", "CVaR"))
    )


def _trust(page: Page, fit: FittedModel) -> None:
    rows = fit.estimates.dropna(subset="r_hat")
    health = (
        f" The largest R-hat is {rows['r_hat'].max():.3f}, and the smallest effective sample "
        f"{rows['ess_bulk'].min():.0f}."
        if len(rows)
        else ""
    )
    page.verdict(
        (
            f"Treat this fit with care: it has {len(fit.warnings)} warning(s)."
            if fit.warnings
            else "The fit passed its checks."
        )
        + health,
        fit.warnings,
    )
    if fit.flagged:
        page.text(f"Series whose data or margin is in doubt: {', '.join(fit.flagged)}.")


def _estimates(page: Page, fit: FittedModel) -> None:
    page.section("Parameters")
    page.figure(plots.parameters(fit), "The copula's estimates and intervals")
    page.table(pd.DataFrame([summaries.criteria(fit)]))
    page.table(fit.estimates.drop(columns="fixed").dropna(axis=1, how="all"), "Every estimate")
    for title, rows in fit.copula.tables().items():
        page.table(rows, title)
    if not fit.approximate and "posterior" in fit.datasets:
        page.section(
            "Traces", "The chains that agree least. They should overlap, and show no trend."
        )
        page.figure(plots.traces(fit), "Traces of the chains")
    if fit.model.margins is not None:
        page.section(
            "Margins",
            "The p-values of right margins lie near the diagonal, or above it since the margins "
            "were fitted to these days.",
        )
        page.figure(plots.margin_checks(fit), "The margins' tests")
        page.figure(plots.parameters(fit, "margins"), "The margins' estimates and intervals")
        for name in fit.copula.names if len(fit.copula.names) <= _FEW else [None]:
            page.figure(plots.volatility(fit, name), "Volatility over time")


def _dependence(page: Page, fit: FittedModel) -> None:
    band = ", with its 95% band" * (fit.copula.draws > 1)
    page.section("Correlation", f"The mean correlation of pairs{band}.")
    page.figure(plots.correlation(fit), "Correlation over time")
    if len(fit.copula.names) > 2:
        page.figure(plots.correlation_map(fit), "The correlation matrix by group")
    page.section("Tails", "The chance that one series is in its tail, given that another is.")
    with _if_it_applies(page):
        page.figure(plots.tail_dependence(fit), "Tail dependence")
        if fit.copula.composite or len(fit.copula.names) <= _FEW:
            page.figure(
                plots.quantile_dependence(fit), "The model's and the sample's quantile dependence"
            )
    if fit.model.copula.observed_factors:
        page.section("Network")
        page.figure(plots.network(fit), "The factors' graph")


def _decisions(page: Page, fit: FittedModel, scenarios: Scenarios, weights: Any) -> None:
    parts = scenarios.contributions(weights).sort_values("cvar", ascending=False)
    page.section("Portfolios")
    page.table(parts.reset_index(), "Each asset's part of the CVaR at 5%")
    best = portfolio.min_cvar(scenarios, replay=0)
    if scenarios.replay:
        page.text("From here on the figures are the model's own, which no replay has corrected.")
    page.text(
        f"The long-only portfolio with the least CVaR at 5% has {best.attrs['cvar']:.2%}, against "
        f"{parts['cvar'].sum():.2%}. The frontier's means are rough: a day's mean is small beside "
        "its error."
    )
    for message in best.attrs.get("warnings", ()):
        page.text(message)
    page.figure(plots.weights(best), "The weights with the least CVaR")
    points = portfolio.frontier(scenarios, intervals=len(scenarios.assets) <= _FEW, replay=0)
    page.figure(plots.frontier(points), "The efficient frontier")
    page.section("Stress")
    with _if_it_applies(page):
        try:
            column = fit.copula.market()
            given = "market" if column is None else fit.copula.names[column]
        except InputError:
            given = parts.index[0]
        rows = forecasting.stress_test(fit, given, weights=weights)
        page.text(
            f"The next day, with {'the market factor' if given == 'market' else given} at or "
            "below its 5% quantile."
        )
        names = {
            "var": "VaR at 5%",
            "conditional_var": "VaR, below it",
            "covar": "CoVaR, at it",
            "mes": "Mean loss, below it",
        }
        page.cards((title, f"{rows[name].iloc[0]:.2%}", "") for name, title in names.items())
        page.figure(plots.stress(rows), "The assets' mean losses under stress")
        page.table(rows.reset_index(), "Every asset under stress")


def build(fit: FittedModel, weights: Any) -> Page:
    """Risk and trust first, and then the evidence."""
    data = fit.history.data
    weights = read_weights(weights) if isinstance(weights, str | os.PathLike) else weights
    page = Page(
        "Fit report",
        f"{model_text(fit.info['settings'])} {data.shape[1]} series, {day_text(data.index[0])} to "
        f"{day_text(data.index[-1])}.",
    )
    scenarios = None
    with _if_it_applies(page):
        scenarios = forecasting.forecast(fit, include_factors=holds_factors(fit, weights))
    if scenarios:
        _risk(page, scenarios, weights)
    _trust(page, fit)
    _estimates(page, fit)
    _dependence(page, fit)
    if scenarios:
        _decisions(page, fit, scenarios, weights)
    page.record(fit.info)
    return page
