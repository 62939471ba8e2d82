"""Models, runs and parameters in plain words. This loads no plotting library."""

from collections.abc import Iterable
from contextlib import suppress

import pandas as pd

from jaxcop.copulas.registry import COPULAS
from jaxcop.core.errors import InputError, counted
from jaxcop.core.section import Values
from jaxcop.data.checks import day_text
from jaxcop.margins.registry import MARGINS
from jaxcop.model.fitted import FittedModel
from jaxcop.model.specification import meaning
from jaxcop.runs.backtests import BacktestResult
from jaxcop.runs.studies import StudyResult, extent, factors


def model_text(settings: Values) -> str:
    """A model in a sentence."""
    copula = settings["copula"]
    margins = settings["margins"]
    opening = f"The {copula['model']} copula ({copula['family']})"
    caveat = ""
    if settings["inference"]["method"] == "variational":
        caveat = " It is fitted by a variational method, so every interval and band is approximate."
    if not margins:
        return f"{opening}, on uniforms.{caveat}"
    law = f" ({margins['dist']})" if "dist" in margins else ""
    return f"{opening}, with {margins['model']} margins{law}.{caveat}"


def of_fit(fit: FittedModel) -> str:
    """What was fitted, and to what."""
    data = fit.history.data
    return (
        f"{model_text(fit.info['settings'])} {data.shape[1]} series over "
        f"{counted(len(data), 'day')}, {day_text(data.index[0])} to {day_text(data.index[-1])}."
    )


def of_backtest(backtest: BacktestResult) -> str:
    """What made the forecasts, and when."""
    targets = backtest.forecasts["target"]
    return (
        f"{model_text(backtest.info['settings'])} {counted(targets.nunique(), 'forecast')}, "
        f"{day_text(targets.min())} to {day_text(targets.max())}."
    )


def of_study(study: StudyResult) -> str:
    """What was simulated, and how often."""
    settings = study.info["settings"]
    levels = factors(study.info)
    series, days = (
        " or ".join(f"{value:,}" for value in levels.get(key, [settings["simulate"][key]]))
        for key in ("series", "days")
    )
    function = settings.get("study", {}).get("truth")
    truth = f"Panels from {function}." if function else model_text(settings)
    return f"{truth} {extent(study)}{':' if levels else ' of'} {series} series over {days} days."


def chains(fit: FittedModel) -> str:
    """How well a sampler's chains agree, if it had any."""
    rows = fit.estimates.dropna(subset="r_hat")
    if rows.empty:
        return ""
    return (
        f"The largest R-hat is {rows['r_hat'].max():.3f}, and the smallest effective sample "
        f"{rows['ess_bulk'].min():.0f}."
    )


def meanings(settings: Values, parameters: Iterable[str]) -> list[str]:
    """Each parameter's plain words, from a run's record. An unregistered model has none."""
    specs = {}
    for section, registry in (("margins", MARGINS), ("copula", COPULAS)):
        with suppress(InputError):
            specs[section] = registry.settings(settings[section] or {})
    parts = (name.partition(".") for name in parameters)
    return [specs[part].meaning(name) if part in specs else "" for part, _, name in parts]


def parameters(fit: FittedModel, section: str) -> pd.DataFrame:
    """A row for each of the `copula`'s or the `margins`' parameters, with what it means.

    One that is a single number has its interval, and any other the range of its entries.
    """
    rows = []
    own = fit.estimates[fit.estimates["parameter"].str.startswith(f"{section}.")]
    for name, part in own.groupby("parameter", sort=False):
        values = part["estimate"]
        if len(part) > 1:
            spread = f"median of {len(part):,}, from {values.min():.3g} to {values.max():.3g}"
        else:
            low, high = part[["lower", "upper"]].iloc[0]
            spread = "" if pd.isna(low) else f"95% interval {low:.3g} to {high:.3g}"
        remark = "fixed" if part["fixed"].all() else spread
        short = name.removeprefix(f"{section}.")
        rows.append((short, meaning(fit.model, name), values.median(), remark))
    return pd.DataFrame(rows, columns=["parameter", "meaning", "estimate", "remark"])
