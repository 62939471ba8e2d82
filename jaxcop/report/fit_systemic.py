"""The section of a fit's report on risk and systemic risk through time."""

from jaxcop import plots
from jaxcop.core.errors import collected, counted
from jaxcop.data.markup import amount, percent
from jaxcop.model import past, systemic
from jaxcop.model.fitted import FittedModel
from jaxcop.report.page import Page
from jaxcop.risk.systemic import OF_THE_SYSTEM
from jaxcop.risk.weights import Weights, is_money

# So that the section takes seconds, it has at most so many days, and so many days times series.
_MOST_DAYS = 60
_MOST_CELLS = 1200
_FEWEST_DAYS = 12
_MOST_WITHOUT_A_MAP = 6


def through_time(page: Page, fit: FittedModel, weights: Weights) -> None:
    """The portfolio's VaR and each series' part in its tail, on days spread over the sample."""
    series = len(fit.copula.names)
    days = max(min(_MOST_DAYS, _MOST_CELLS // series), _FEWEST_DAYS)
    every = max(-(-len(past.origins(fit, len(fit.history.data), 1)) // days), 1)
    page.section(
        "Through time",
        f"A forecast every {counted(every, 'day')}, each from what the filters knew the day "
        "before. These are the model's own figures, with no replay. The system is the portfolio. "
        "Delta CoVaR is how far its VaR at 5% rises when a series moves from its median to its own "
        "VaR. A series' marginal expected shortfall (MES) is its mean loss on the portfolio's "
        "worst 5% of days. Bands are for the simulation's error alone.",
    )
    with page.if_it_applies(), collected() as messages:
        risk = systemic.risk_path(fit, weights, replay=0, every=every, next_day=True)
        page.figure(plots.through_time(risk, measures="var"), "The portfolio's VaR through time")
        table = systemic.systemic(fit, weights, replay=0, every=every, next_day=True)
        for message in messages:
            page.text(message)
        figure = plots.through_time(table, measures=["delta_covar", "mes"])
        page.figure(figure, "Delta CoVaR and marginal expected shortfall through time")
        if series > _MOST_WITHOUT_A_MAP:
            page.figure(plots.systemic_map(table), "Every series' marginal expected shortfall")
        last = table.iloc[-1].unstack(0).dropna(how="all")
        last = last.sort_values("delta_covar", ascending=False)
        for name in last:
            money = is_money(table) and name.removesuffix("_mcse") in OF_THE_SYSTEM
            last[name] = last[name].map(amount if money else percent)
        page.table(last.reset_index(), "Tomorrow's systemic risk, by series", folded=True)
