"""The report of a fit. A part that the model lacks is left out, with the reason."""

from functools import partial

import pandas as pd

from jaxcop import plots, portfolio
from jaxcop.core.errors import InputError, collected
from jaxcop.data.markup import figure
from jaxcop.model import forecasting, rejection, summaries
from jaxcop.model.fitted import FittedModel
from jaxcop.model.forecasting import holds_factors
from jaxcop.report import fit_risk, fit_systemic, words
from jaxcop.report.page import Page
from jaxcop.risk import optimum
from jaxcop.risk.condition import Condition
from jaxcop.risk.contributions import Groups
from jaxcop.risk.scenarios import Scenarios
from jaxcop.risk.weights import Positions, Weights, is_money

_FEW = 4


def _dependence(page: Page, fit: FittedModel) -> None:
    band = ", with its 95% band" if fit.copula.draws > 1 else ""
    page.section("Dependence", f"The mean correlation of pairs of series over time{band}.")
    page.figure(plots.correlation(fit), "Correlation over time")
    if len(fit.copula.names) > 2:
        page.figure(plots.correlation_map(fit), "The correlation matrix, ordered by cluster")
    page.text("Tail dependence is the chance that one series has an extreme day when another does.")
    with page.if_it_applies():
        page.figure(plots.tail_dependence(fit), "Tail dependence")
        if fit.copula.composite or len(fit.copula.names) <= _FEW:
            page.figure(
                plots.quantile_dependence(fit), "The model's and the sample's quantile dependence"
            )
    if fit.model.copula.observed_factors:
        page.section("Network")
        page.figure(plots.network(fit), "The factors' graph")


def _stress(page: Page, fit: FittedModel, free: Scenarios, riskiest: str, weights: Weights) -> None:
    try:
        column = fit.copula.market()
        given = "market" if column is None else fit.copula.names[column]
    except InputError:
        given = riskiest
    rows = forecasting.stress_table(fit, free, Condition({given: 0.05}, {}), weights)
    cause = "the market factor" if given == "market" else given
    page.text(f"The portfolio's loss tomorrow, if {cause} has one of its worst 5% of days.")
    names = {
        "var": ("VaR at 5%", "with no stress"),
        "conditional_var": ("Stressed VaR at 5%", "on any such day"),
        "covar": ("CoVaR at 5%", "on the mildest such day"),
        "mes": ("Mean loss", "over such days"),
    }
    loss = partial(figure, money=is_money(rows))
    page.cards((title, loss(rows[name].iloc[0]), when) for name, (title, when) in names.items())
    page.figure(plots.stress(rows), "The assets' mean losses under stress")
    page.table(rows.map(loss).reset_index(), "Every asset under stress", folded=True)


def _portfolios(page: Page, scenarios: Scenarios, parts: pd.DataFrame) -> None:
    best = portfolio.min_cvar(scenarios)
    held = Positions(parts["weight"].to_numpy(), is_money(parts))
    least, now = (
        figure(cvar, held.money) for cvar in (held.scale * best.attrs["cvar"], parts["cvar"].sum())
    )
    page.section(
        "Portfolios",
        f"The long-only portfolio with the least CVaR at 5% has {least}"
        f"{' on the same gross value' if held.money else ''}, against {now}. The frontier's means "
        "are rough: a day's mean is small beside its error.",
    )
    for message in best.attrs.get("warnings", ()):
        page.text(message)
    page.figure(plots.weights(best), "The weights with the least CVaR")
    points = portfolio.frontier(scenarios, intervals=len(scenarios.assets) <= _FEW)
    page.figure(plots.frontier(points), "The efficient frontier")


def _parameters(page: Page, fit: FittedModel, section: str) -> None:
    rows = words.parameters(fit, section)
    if len(rows):
        page.table(rows)
    if (rows["remark"] != "fixed").any():
        page.figure(plots.parameters(fit, section), "The estimates and their intervals")


def _copula(page: Page, fit: FittedModel) -> None:
    page.section("The copula", "The copula is the part of the model that ties the series together.")
    _parameters(page, fit, "copula")
    page.table(pd.DataFrame([summaries.criteria(fit)]), "Its fit to the sample")
    for title, rows in fit.copula.tables().items():
        page.table(rows, title)


def _margins(page: Page, fit: FittedModel) -> None:
    page.section("The margins", "A margin is the model of one series on its own.")
    _parameters(page, fit, "margins")
    for name in fit.copula.names if len(fit.copula.names) <= _FEW else [None]:
        page.figure(plots.volatility(fit, name), "Volatility over time")
    page.text(
        "Each dot is one series' p-value in a test of its margin. Those of right margins lie near "
        "the diagonal, or above it since the margins were fitted to these days."
    )
    page.figure(plots.margin_checks(fit), "The margins' tests")


def _sampler(page: Page, fit: FittedModel) -> None:
    page.section(
        "The sampler",
        f"{words.chains(fit)} R-hat compares independent chains, and is near 1 when they agree. "
        "The chains that agree least are below. They should overlap, and show no trend.",
    )
    page.figure(plots.traces(fit), "Traces of the chains")


def build(fit: FittedModel, weights: Weights, groups: Groups | None = None) -> Page:
    """A risk manager's questions first, then the dependence, and the sampler last."""
    weights = optimum.read(weights)
    page = Page("Fit report", words.of_fit(fit))
    scenarios = None
    with page.if_it_applies():
        scenarios = forecasting.forecast(fit, include_factors=holds_factors(fit, weights))
    if scenarios:
        parts = scenarios.contributions(weights, measure="both")
        parts = parts.sort_values("cvar", ascending=False)
        fit_risk.tomorrow(page, fit, scenarios, weights, parts)
        if parts["weight"].any():
            with collected():  # the same as at 5%
                rare = scenarios.contributions(weights, 0.01, measure="both")
            fit_risk.drivers(page, parts, rare, scenarios.groups if groups is None else groups)
            with page.if_it_applies():
                fit_risk.changes(page, fit, parts["weight"])
    fit_risk.trust(page, fit)
    _dependence(page, fit)
    if scenarios:
        page.section("Stress", *rejection.among(fit.warnings)[:1])
        with page.if_it_applies():
            _stress(page, fit, scenarios, parts.index[0], weights)
        if len(scenarios.assets) > 1:
            fit_systemic.through_time(page, fit, weights)
            _portfolios(page, scenarios, parts)
    _copula(page, fit)
    if fit.model.margins is not None:
        _margins(page, fit)
    page.record(fit.info)
    every = fit.estimates.drop(columns="fixed").dropna(axis=1, how="all")
    page.table(every, "Every estimate", folded=True)
    if not fit.approximate and "posterior" in fit.datasets:
        _sampler(page, fit)
    return page
