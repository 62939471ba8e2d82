"""The portfolio preset beside shrinkage, DCC-NL, skfolio and one GJR model, a year at a time.

    python -m bench.forecasts.portfolios DATA_FOLDER --out DIR [--earlier] [--panel us150]...

Each year is a backtest that is fitted on all the days before it. The preset's settings were chosen
on the `--earlier` years. DIR keeps the backtests, so a second run only prints the tables.
"""

import argparse
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from arch import arch_model
from skfolio import RiskMeasure
from skfolio.optimization import MeanRisk

import jaxcop as jc
from jaxcop.portfolio import wealth
from jaxcop.risk.forecast_tests import diebold_mariano, joint_loss
from jaxcop.risk.measures import var_and_cvar


class Panel(NamedTuple):
    """A file, and the years to forecast in each half of it."""

    file: str
    earlier: range
    later: range


PANELS = {
    "us150": Panel("us150_2010_2015.csv", range(2011, 2013), range(2013, 2016)),
    "us200": Panel("us200_2008_2013_unbalanced.csv", range(2009, 2011), range(2011, 2013)),
    "dow30": Panel("dow30_2004_2011.csv", range(2005, 2008), range(2008, 2012)),
}
OPTIMA = ("long-short", "long-only")
PORTFOLIOS = [
    {"name": "long-short", "portfolio": "min-variance", "long_only": False},
    {"name": "long-only", "portfolio": "min-variance"},
    {"name": "equal", "portfolio": "equal"},
]
LEVELS = (0.01, 0.05)
HISTORICAL_DAYS = 500
GJR_DAYS = 1000


def backtest(returns: pd.DataFrame, year: int, out: Path, **settings: object) -> jc.Backtest:
    """One year of the preset."""
    model = jc.Model.preset("portfolio")
    data = returns.loc[: str(year)]
    return model.backtest(
        data, start=f"{year}-01-01", out=out, resume=True, progress=False, **settings
    )


def yearly_figures(run: jc.Backtest) -> dict[str, float]:
    """Volatilities in percent, the preset's gap to the better rival, and its sd ratios."""
    rows = run.comparison().set_index("strategy")
    volatility = 100 * rows["volatility"]
    found = {}
    for name in OPTIMA:
        rivals = {rival: volatility[f"{rival} for {name}"] for rival in ("shrinkage", "dcc-nl")}
        found |= {name: volatility[name], **{f"{k} {name}": v for k, v in rivals.items()}}
        found[f"gap {name}"] = 100 * (volatility[name] / min(rivals.values()) - 1)
    for name in (*OPTIMA, "equal"):
        days = run[name].forecasts.drop_duplicates("target")
        for prefix in ("", "raw_"):
            squares = (days["realized"] / days[f"{prefix}sd"]) ** 2
            found[f"{prefix}ratio {name}"] = np.sqrt(squares.mean())
    turnover = rows["turnover"]
    return found | {
        f"turnover {name}": turnover[name]
        for name in ("long-short", "shrinkage for long-short", "dcc-nl for long-short")
    }


def least_cvar(returns: pd.DataFrame, year: int, out: Path) -> pd.DataFrame:
    """The daily returns of weekly long-only minimum CVaR: the preset's, and skfolio's."""
    run = backtest(
        returns, year, out, portfolio="min-cvar", rebalance_every=5, limits={"replay": 0}
    )
    kept = out.with_suffix(".csv")
    if not kept.exists():
        bought = {}
        for origin in run.weights.index:
            past = np.expm1(returns.loc[:origin, run.weights.columns].iloc[-HISTORICAL_DAYS:])
            past = past.dropna(axis=1)
            rival = MeanRisk(risk_measure=RiskMeasure.CVAR, cvar_beta=0.95).fit(
                100 * past
            )  # better scaled
            bought[origin] = pd.Series(rival.weights_, past.columns)
        pd.DataFrame(bought).T.fillna(0).to_csv(kept)
    theirs = wealth.path(run.returns, pd.read_csv(kept, index_col=0, parse_dates=True), 0)
    return pd.DataFrame({"jaxcop": run.wealth()["return"], "skfolio": theirs["return"]})


def gjr_on_the_record(realized: pd.Series, year: int) -> pd.DataFrame:
    """A year's forecasts by `arch`, from the returns that a strategy really had before.

    For an optimum this is a harder rival than the `gjr` baseline, which applies today's weights to
    the days that they were chosen on.
    """
    known = 100 * realized.loc[: str(year)]
    ahead = len(known.loc[str(year)])
    known = known.iloc[-ahead - GJR_DAYS :]
    found = arch_model(known, o=1, dist="skewt").fit(disp="off", last_obs=len(known) - ahead)
    sd = np.sqrt(
        found.forecast(start=len(known) - ahead - 1).variance["h.1"].to_numpy()[-ahead - 1 : -1]
    )
    law = found.model.distribution
    shape = found.params.to_numpy()[-2:]
    rows = []
    for level in LEVELS:
        tail = law.ppf(level * np.r_[(np.arange(2000) + 0.5) / 2000, 1], shape)
        var, cvar = (-(found.params["mu"] + sd * z) / 100 for z in (tail[-1], tail[:-1].mean()))
        days = known.iloc[-ahead:] / 100
        columns = {"level": level, "var": var, "cvar": cvar, "realized": days.to_numpy()}
        rows.append(pd.DataFrame(columns).assign(target=days.index))
    return pd.concat(rows)


def var_figures(runs: dict[int, jc.Backtest], years: range) -> pd.DataFrame:
    """Violations in percent and FZ0 losses over some years, beside each GJR model's."""
    found = {}
    for name in ("equal", *OPTIMA):
        every = pd.concat([run[name].forecasts for run in runs.values()])
        record = every.drop_duplicates("target").set_index("target")["realized"]
        rivals = {"gjr": pd.concat([runs[year][f"gjr on {name}"].forecasts for year in years])}
        if name != "equal" and years[0] > min(runs):
            rivals["record"] = pd.concat([gjr_on_the_record(record, year) for year in years])
        ours = every[every["target"].dt.year.isin(years)]
        for level in LEVELS:
            at = {
                who: rows[rows["level"] == level].set_index("target")
                for who, rows in {"jaxcop": ours, **rivals}.items()
            }
            row = {f"hits {k}": 100 * (-v["realized"] > v["var"]).mean() for k, v in at.items()}
            losses = {who: joint_loss(rows) for who, rows in at.items()}
            row |= {f"fz0 {who}": loss.mean() for who, loss in losses.items()}
            for who in rivals:
                gaps = (losses["jaxcop"] - losses[who]).dropna().to_numpy()
                row[f"p {who}"] = diebold_mariano(gaps).p_value
            found[name, level] = row
    return pd.DataFrame(found).T


def main() -> None:
    """Print each panel's tables."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--earlier", action="store_true")
    parser.add_argument("--panel", action="append", choices=list(PANELS))
    given = parser.parse_args()
    warnings.simplefilter("ignore", jc.JaxcopWarning)
    for name in given.panel or PANELS:
        panel = PANELS[name]
        returns = jc.read_panel(given.data / panel.file, quiet=True)
        years = panel.earlier if given.earlier else panel.later
        settings = {"portfolio": PORTFOLIOS, "baselines": ["shrinkage", "dcc-nl", "gjr"]}
        runs = {
            year: backtest(returns, year, given.out / f"{name}-{year}", **settings)
            for year in range(panel.earlier[0], years.stop)
        }
        table = pd.DataFrame({year: yearly_figures(runs[year]) for year in years})
        print(name, table.assign(mean=table.mean(axis=1)).round(2).to_string(), sep="\n")
        print(var_figures(runs, years).round(3).to_string(), flush=True)
        days = {y: least_cvar(returns, y, given.out / f"{name}-{y}-cvar") for y in years}
        days["all"] = pd.concat(days.values())
        tails = {k: 100 * var_and_cvar(-rows.to_numpy().T, 0.05)[1] for k, rows in days.items()}
        print(pd.DataFrame(tails, ["CVaR jaxcop", "CVaR skfolio"]).round(3).to_string(), flush=True)


if __name__ == "__main__":
    main()
