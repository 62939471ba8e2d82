"""What a fit's report opens with: tomorrow's risk, its drivers, what changed, and the checks."""

from functools import partial

import pandas as pd

from jaxcop.core.errors import counted, listed
from jaxcop.data.checks import day_text
from jaxcop.data.markup import amount, figure, percent
from jaxcop.model import dependence, rejection
from jaxcop.model import volatility as margin_paths
from jaxcop.model.fitted import FittedModel
from jaxcop.plots import decisions, overlays, style
from jaxcop.report import words
from jaxcop.report.page import Page
from jaxcop.risk.contributions import Groups, by_group
from jaxcop.risk.scenarios import Scenarios
from jaxcop.risk.weights import Weights, is_money

TRUST = "Whether to trust it"
_LAGS = 1, 5, 21, 250
_MONTH = 21
_MOVERS = 5
_REJECTED = 0.01


def _described(weights: Weights, parts: pd.DataFrame) -> str:
    held = parts["weight"]
    if weights is None:
        return f"equal weights in {counted(len(held), 'asset')}"
    if not is_money(parts):
        return "the given weights"
    if held.min() >= 0:
        return f"holdings worth {amount(held.sum())}"
    long, short = held.clip(lower=0).sum(), -held.clip(upper=0).sum()
    return f"holdings of {amount(long)} long and {amount(short)} short"


def tomorrow(
    page: Page, fit: FittedModel, scenarios: Scenarios, weights: Weights, parts: pd.DataFrame
) -> None:
    """The VaR and CVaR, with a pointer to any warnings. `parts` are the contributions."""
    rows = scenarios.risk(weights)
    loss = partial(figure, money=is_money(rows))
    page.section(
        "Tomorrow's risk",
        f"The loss on {_described(weights, parts)}, from "
        f"{day_text(scenarios.origin)} to {day_text(scenarios.target)}. The value at risk (VaR) at "
        "1% is the loss that is exceeded on one day in a hundred. The conditional VaR (CVaR) is "
        "the mean loss on those days.",
    )
    for message in rejection.among(fit.warnings):
        page.verdict(message, [], True)
    interval = "approximate 95% interval" if scenarios.approximate else "95% interval"
    page.cards(
        (
            f"{title} at {row['level']:.0%}",
            loss(row[name]),
            f"{interval} {loss(row[name + '_lower'])} to {loss(row[name + '_upper'])}; "
            f"simulation error {loss(row[name + '_mcse'])}",
        )
        for row in rows.to_dict("records")
        for name, title in (("var", "VaR"), ("cvar", "CVaR"))
    )
    if "risk_ratio" in rows:
        own = "; ".join(
            f"VaR {loss(row.raw_var)} and CVaR {loss(row.raw_cvar)} at {row.level:.0%}"
            for row in rows.itertuples()
        )
        page.text(
            f"A replay of {counted(rows['replayed'].iloc[0], 'forecast')} has corrected the "
            f"figures on this page. It gives this portfolio {rows['risk_ratio'].iloc[0]:.2f} times "
            f"its forecast risk. The model's own figures are {own}."
        )
    if fit.warnings:
        page.verdict(f"Read the {counted(len(fit.warnings), 'warning')} under “{TRUST}”.", [], True)


def _parts_table(parts: pd.DataFrame) -> pd.DataFrame:
    """The largest first."""
    parts = parts.sort_values("cvar", ascending=False)
    money = is_money(parts)
    sizes = parts.map(partial(figure, money=money))
    columns = {
        "holding" if money else "weight": sizes["weight"],
        "VaR": sizes["var"],
        "share of VaR": parts["var_share"].map(percent),
        "CVaR": sizes["cvar"],
        "share of CVaR": parts["share"].map(percent),
    }
    return pd.DataFrame(columns).reset_index()


def drivers(page: Page, parts: pd.DataFrame, rare: pd.DataFrame, groups: Groups | None) -> None:
    """The assets' and the groups' parts of the VaR and CVaR at 5%, which has the largest first, and
    at 1%.
    """
    top = parts[parts["weight"] != 0].head(3)
    size = f"{top['weight'].sum():.0%} of the weight"
    if is_money(parts):
        size = f"{top['weight'].abs().sum() / parts['weight'].abs().sum():.0%} of the gross value"
    page.section(
        "What drives it",
        "An asset's share is its part of the mean loss on the worst 5% of days. The largest "
        f"{'are those' if len(top) > 1 else 'is that'} of {listed(top.index)}, with "
        f"{top['share'].sum():.0%} of the risk on {size}. Its part of the VaR is its mean loss on "
        "the days when the portfolio loses just that much. A negative part is a hedge.",
    )
    page.figure(decisions.shares_of_risk(parts), "The assets' shares of the CVaR and of the weight")
    levels = {"1%": rare, "5%": parts}
    if groups is not None:
        for level, own in levels.items():
            page.table(_parts_table(by_group(own, groups)), f"By group, at {level}")
    for level, own in levels.items():
        title = f"Each asset's part of the VaR and CVaR at {level}"
        page.table(_parts_table(own[own["weight"] != 0]), title, folded=True)


def _then_and_now(paths: dict[str, pd.Series]) -> pd.DataFrame:
    table = pd.DataFrame(paths)
    rows = table.iloc[[-1 - lag for lag in (0, *_LAGS) if lag < len(table)]]
    return rows.rename_axis("forecast for").reset_index()


def changes(page: Page, fit: FittedModel, held: pd.Series) -> None:
    """The holdings' volatility and the mean correlation, tomorrow and on some earlier days."""
    held = held[held != 0].abs()
    each = margin_paths.volatility(fit, next_day=True)[held.index]
    level = (each * held).sum(axis=1) / (each.notna() * held).sum(axis=1)
    together = dependence.correlation(fit, next_day=True)["estimate"]
    page.section(
        "What has changed",
        "Risk rises with the assets' own volatility, and with their correlation. The holdings' "
        f"mean daily volatility is forecast at {level.iloc[-1]:.2%}, which is above that of "
        f"{(level.dropna() < level.iloc[-1]).mean():.0%} of the days in the sample.",
    )
    paths = {"mean volatility": level.map(percent), "mean correlation": together.round(3)}
    page.table(_then_and_now(paths))
    title = "The holdings' mean daily volatility, by their weights"
    plot = overlays.one_path(level, title, height=2.4)
    plot.axes[0].plot(level.iloc[-1:], "o", color=style.SECOND, markersize=4)
    page.figure(plot, title)
    before = each.iloc[-1 - min(_MONTH, len(each) - 1)]
    growth = (each.iloc[-1] / before - 1).dropna()
    movers = growth[growth.abs().nlargest(_MOVERS).index].sort_values(ascending=False)
    rows = {
        day_text(before.name): before[movers.index].map(percent),
        day_text(each.index[-1]): each.iloc[-1][movers.index].map(percent),
        "change": movers.map("{:+.0%}".format),
    }
    page.table(
        pd.DataFrame(rows).rename_axis("asset").reset_index(), "The largest moves in volatility"
    )


def _checks(fit: FittedModel) -> pd.DataFrame:
    rows = [("Series whose data or margin is in doubt", listed(fit.flagged, 40) or "None")]
    if fit.margins is not None:
        tests = margin_paths.usual_checks(fit).filter(like="_p")
        failed = tests.index[(tests < _REJECTED).any(axis=1)]
        result = f"{len(failed)} of {len(tests)}"
        if len(failed):
            result += f": {listed(failed)}"
        rows.append((f"Margins that fail any of {tests.shape[1]} tests at 1%", result))
    if agreement := words.chains(fit):
        rows.append(("The sampler, whose R-hat should be under 1.05", agreement))
    return pd.DataFrame(rows, columns=["check", "result"])


def trust(page: Page, fit: FittedModel) -> None:
    """The warnings, and what the checks found."""
    page.section(TRUST)
    caution = f"Treat this fit with care: it has {counted(len(fit.warnings), 'warning')}."
    page.verdict(caution if fit.warnings else "The fit gave no warning.", fit.warnings)
    page.table(_checks(fit))
    page.text(
        "These checks use the days that the model was fitted to. Only a backtest shows how its "
        "forecasts do on days that it has not seen."
    )
