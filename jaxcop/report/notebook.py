"""The short summaries that a notebook shows. None of them simulates or compiles anything."""

import pandas as pd

from jaxcop.data import markup
from jaxcop.model.fitted import FittedModel
from jaxcop.report import words
from jaxcop.runs.backtests import BacktestResult, mean_log_score, of_uniforms
from jaxcop.runs.studies import StudyResult, factors


def of_fit(fit: FittedModel) -> str:
    """The copula's parameters, and any warnings."""
    about = f"{words.of_fit(fit)} {words.chains(fit)}"
    return markup.summary("Fit", about, words.parameters(fit, "copula"), fit.warnings)


def of_backtest(backtest: BacktestResult) -> str:
    """Each strategy's results, and how often its VaR was exceeded."""
    if of_uniforms(backtest):
        rows = mean_log_score(backtest)
        return markup.summary("Backtest", words.of_backtest(backtest), rows, backtest.warnings)
    whole = backtest.comparison()
    rows = pd.DataFrame(
        {
            "strategy": whole["strategy"],
            "yearly volatility": whole["volatility"].map(markup.percent),
            "Sharpe ratio": whole["sharpe_ratio"].round(2),
        }
    )
    if "annual_profit" in whole:
        rows = rows.assign(**{"yearly profit": whole["annual_profit"].map(markup.amount)})
    for column, rates in whole.filter(like="violation_rate_").items():
        level = float(column.removeprefix("violation_rate_"))
        rows[f"beyond the VaR at {100 * level:g}%"] = rates.map(markup.percent)
    return markup.summary("Backtest", words.of_backtest(backtest), rows, backtest.warnings)


def of_study(study: StudyResult) -> str:
    """Each parameter's bias, error and coverage."""
    columns = [*factors(study.info), "parameter", "truth", "bias", "rmse", "coverage"]
    rows = study.summary(by_label=False)[columns]
    return markup.summary("Study", words.of_study(study), rows, study.warnings)
