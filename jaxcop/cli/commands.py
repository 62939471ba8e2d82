"""The commands and their options. The work is in `actions`, which loads only when one runs."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from typer import Argument, Option

from jaxcop.core import presets
from jaxcop.core.version import VERSION

if TYPE_CHECKING:
    from jaxcop.core.schema import Portfolio
    from jaxcop.runs.config import Settings

app = typer.Typer(
    help="Dynamic copulas for many return series: fit, forecast risk, optimise and backtest.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)

Data = Annotated[
    list[Path],
    Argument(
        help="Prices or returns, joined on the date: text, Excel, Parquet, Feather or Stata files, "
        "or folders or zip archives of them."
    ),
]
Run = Annotated[Path, Argument(help="A run folder that `fit` wrote.")]
Config = Annotated[Path | None, Option(help="A TOML file of settings.")]
Set = Annotated[
    list[str] | None,
    Option("--set", metavar="SECTION.KEY=VALUE", help="Any setting; repeat as needed."),
]
Preset = Annotated[
    str | None,
    Option(help="portfolio: the recommended settings for many assets. A run remembers its own."),
]
CopulaName = Annotated[
    str | None,
    Option(
        help="The copula model (copula.model). Default: the preset's, or gas if any copula setting "
        "is given."
    ),
]
Family = Annotated[str | None, Option(help="Such as t, gaussian or skew-t (copula.family).")]
Groups = Annotated[
    Path | None, Option(help="A file of series names and groups, or auto (data.groups).")
]
Seed = Annotated[int | None, Option(help="The random seed. Default: 0.")]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace what jaxcop wrote there before.")]
Quiet = Annotated[bool, Option("--quiet", help="Show no progress.")]
Resume = Annotated[bool, Option("--resume", help="Go on from where the same command stopped.")]
Horizon = Annotated[int, Option(help="Days ahead.")]
Draws = Annotated[int, Option(help="The number of scenarios.")]
Weights = Annotated[
    Path | None,
    Option(
        help="A file of assets and their weights, values in money or quantities. Default: equal."
    ),
]
RiskGroups = Annotated[
    Path | None,
    Option(help="A file of assets and groups, to sum contributions by. Default: the copula's."),
]
Scheduler = Annotated[
    str | None, Option(metavar="ADDRESS", help="A Dask scheduler, such as tcp://127.0.0.1:8786.")
]

_FLAGS = {
    "level": "portfolio.level",
    "copula": "copula.model",
    "family": "copula.family",
    "groups": "data.groups",
    "seed": "inference.seed",
}


def _overrides(
    assignments: list[str] | None, **flags: str | float | Path | None
) -> list[tuple[str, object]]:
    from jaxcop.runs.config import parse_assignment

    given = [(_FLAGS[name], str(value)) for name, value in flags.items() if value is not None]
    return [*map(parse_assignment, assignments or []), *given]


def _settings(
    config: Path | None,
    assignments: list[str] | None,
    preset: str | None = None,
    **flags: str | float | Path | None,
) -> "Settings":
    """The preset first, then the file, then `--set`, then the flags."""
    from jaxcop.runs.config import gather

    return gather(config, _overrides(assignments, **flags), preset)


def _preset_of(run: Path, given: str | None) -> str | None:
    """The preset that was given, or else the run's own."""
    from jaxcop.storage.manifest import read_manifest

    settings = read_manifest(run).get("settings")
    return given or (settings.get("preset") if isinstance(settings, dict) else None)


def _replay(limits: "Portfolio") -> int | None:
    """The days that were asked for, or None for the forecast's own."""
    return limits.replay if "replay" in limits.model_fields_set else None


def _show_version(asked: bool) -> None:
    if asked:
        print(f"jaxcop {VERSION}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, Option("--version", callback=_show_version, help="Show the version.")
    ] = False,
) -> None:
    pass


@app.command()
def tour(
    out: Annotated[Path, Option(help="The folder for the prices and reports.")] = Path("tour"),
) -> None:
    """Take 20 real stocks to a dynamic copula's posterior, risk, a portfolio and a backtest."""
    from jaxcop.cli import examples

    examples.tour(out)


@app.command()
def demo(
    real: Annotated[bool, Option("--real", help="Use the 20 stocks that ship in skfolio.")] = False,
    out: Annotated[Path | None, Option(help="Also save the run in this folder.")] = None,
    config: Config = None,
    set_: Set = None,
    seed: Seed = None,
    overwrite: Overwrite = False,
    resume: Resume = False,
) -> None:
    """Fit a small panel and forecast its risk: simulated, or with --real, real stocks."""
    from jaxcop.cli import examples

    settings = examples.settings_of(real, config, _overrides(set_, seed=seed))
    examples.demo(real, settings, out, resume, overwrite)


@app.command()
def fit(
    data: Data,
    out: Annotated[Path, Option(help="The run folder to write.")],
    preset: Preset = None,
    copula: CopulaName = None,
    family: Family = None,
    groups: Groups = None,
    seed: Seed = None,
    config: Config = None,
    set_: Set = None,
    resume: Resume = False,
    overwrite: Overwrite = False,
    quiet: Quiet = False,
) -> None:
    """Fit margins and a copula, and save the run."""
    settings = _settings(
        config, set_, preset, copula=copula, family=family, groups=groups, seed=seed
    )
    from jaxcop.cli import actions

    actions.fit(data, settings, out, resume, overwrite, not quiet)


@app.command()
def inspect(
    data: Data,
    out: Annotated[
        Path | None, Option(help="Write the clean log returns to this CSV file.")
    ] = None,
    groups: Groups = None,
    config: Config = None,
    set_: Set = None,
    overwrite: Overwrite = False,
) -> None:
    """Show how files are read, and what looks wrong in them, without fitting."""
    from jaxcop.cli import files

    files.inspect(data, _settings(config, set_, groups=groups), out, overwrite)


@app.command()
def update(
    run: Run,
    data: Data,
    revise: Annotated[
        bool, Option("--revise", help="Take corrected values for days that updates have added.")
    ] = False,
    config: Config = None,
    set_: Set = None,
) -> None:
    """Add new days and late values to a run by filtering. Nothing is re-estimated."""
    from jaxcop.cli import actions

    actions.update(run, data, _settings(config, set_), revise)


@app.command()
def forecast(
    run: Run,
    horizon: Annotated[
        list[int] | None, Option(help="Days ahead; repeat as needed. Default: 1.")
    ] = None,
    draws: Draws = 20_000,
    level: Annotated[
        list[float] | None,
        Option(help="A tail probability; repeat as needed. Default: 0.01 and 0.05."),
    ] = None,
    weights: Annotated[
        list[str] | None,
        Option(
            metavar="[NAME=]FILE",
            help="A book: a file of assets and their weights, values in money or quantities; "
            "repeat as needed. Default: equal weights.",
        ),
    ] = None,
    contributions: Annotated[
        bool, Option("--contributions", help="Split the VaR and CVaR by position and by group.")
    ] = False,
    groups: RiskGroups = None,
    out: Annotated[
        Path | None, Option(help="The CSV file to write. Default: RUN/risk.csv.")
    ] = None,
    append: Annotated[
        bool, Option("--append", help="Add to the history in --out, with each forecast once.")
    ] = False,
    seed: Seed = None,
    log_returns: Annotated[
        bool, Option("--log-returns", help="Use the weighted sum of log returns.")
    ] = False,
    preset: Preset = None,
    config: Config = None,
    set_: Set = None,
) -> None:
    """Forecast each book's VaR, CVaR and standard deviation, and write risk.csv."""
    limits = _settings(config, set_, _preset_of(run, preset)).portfolio
    from jaxcop.cli import forecast

    asked = forecast.Asked(
        weights=weights or [],
        horizons=horizon or [1],
        levels=level or [0.01, 0.05],
        draws=draws,
        seed=seed or 0,
        kind="log" if log_returns else limits.kind,
        replay=_replay(limits),
        contributions=contributions,
        groups=groups,
    )
    forecast.run(run, asked, out, append)


@app.command()
def optimize(
    run: Run,
    objective: Annotated[
        str | None, Option(help="cvar, variance or var. Default: cvar, or the preset's.")
    ] = None,
    level: Annotated[
        float | None, Option(help="The tail probability (portfolio.level). Default: 0.05.")
    ] = None,
    horizon: Horizon = 1,
    draws: Draws = 20_000,
    previous: Annotated[
        Path | None, Option(help="The weights or money now held, for portfolio.turnover_cost.")
    ] = None,
    intervals: Annotated[
        bool, Option("--intervals", help="Add posterior intervals for the weights.")
    ] = False,
    seed: Seed = None,
    preset: Preset = None,
    config: Config = None,
    set_: Set = None,
) -> None:
    """Find the portfolio with the least risk (see the `portfolio` settings), and write
    weights.csv.
    """
    preset = _preset_of(run, preset)
    limits = _settings(config, set_, preset, level=level).portfolio
    from jaxcop.cli import decisions

    usual = presets.section(preset, "backtest").get("portfolio", "min-cvar")
    objective = objective or usual.removeprefix("min-")
    decisions.optimize(run, objective, (horizon, draws, seed or 0), limits, previous, intervals)


@app.command()
def stress(
    run: Run,
    given: Annotated[
        list[str] | None,
        Option(
            metavar="NAME[=RETURN]",
            help="A series or market, with any simple return of its own, as in AAPL=-0.05; repeat "
            "for several shocks at once. Default: market.",
        ),
    ] = None,
    quantile: Annotated[
        float | None,
        Option(help="The quantile that names with no return are at or beyond. Default: 0.05."),
    ] = None,
    value: Annotated[
        float | None, Option("--return", help="One simple return for them instead, such as -0.05.")
    ] = None,
    level: Annotated[float, Option(help="The tail probability of the VaR.")] = 0.05,
    weights: Weights = None,
    draws: Draws = 20_000,
    seed: Seed = None,
    config: Config = None,
    set_: Set = None,
) -> None:
    """Conditional VaR, CoVaR and marginal expected shortfall under stress; write stress.csv."""
    replay = _replay(_settings(config, set_).portfolio)
    from jaxcop.cli import decisions

    condition = {"quantile": quantile, "value": value, "level": level}
    decisions.stress(run, given, weights, **condition, draws=draws, seed=seed or 0, replay=replay)


@app.command()
def systemic(
    run: Run,
    system: Annotated[
        str | None, Option(help="A series, or a file of weights. Default: equal weights.")
    ] = None,
    level: Annotated[float, Option(help="The tail probability.")] = 0.05,
    horizon: Horizon = 1,
    distress: Annotated[
        list[int] | None,
        Option(metavar="K", help="Add the chance that K or more series are in their tails."),
    ] = None,
    equity: Annotated[
        Path | None, Option(help="For SRISK: a table of dates by firms, of market values.")
    ] = None,
    debt: Annotated[Path | None, Option(help="For SRISK: the same, of debts.")] = None,
    fall: Annotated[float, Option(help="For SRISK: the system's fall in 22 days.")] = 0.1,
    days: Annotated[int | None, Option(help="Only so many of the last days.")] = None,
    every: Annotated[int, Option(help="The step between the days.")] = 1,
    intervals: Annotated[
        bool, Option("--intervals", help="Add bands for the parameters' uncertainty.")
    ] = False,
    error: Annotated[float, Option(help="The largest relative error of simulation.")] = 0.05,
    seed: Seed = None,
    config: Config = None,
    set_: Set = None,
) -> None:
    """Each day's VaR, CoVaR, marginal expected shortfall, joint distress and SRISK; write
    systemic.csv.
    """
    limits = _settings(config, set_).portfolio
    from jaxcop.cli import systemic

    sampling = systemic.Sampling(
        days=days, every=every, next_day=True, intervals=intervals, error=error, seed=seed or 0
    )
    tail = level, horizon, limits.kind, _replay(limits)
    systemic.run(run, system, tail, distress or [], (equity, debt, fall), sampling)


@app.command()
def backtest(
    data: Data,
    out: Annotated[Path, Option(help="The backtest folder to write.")],
    preset: Preset = None,
    copula: CopulaName = None,
    family: Family = None,
    groups: Groups = None,
    seed: Seed = None,
    config: Config = None,
    set_: Set = None,
    scheduler: Scheduler = None,
    resume: Resume = False,
    overwrite: Overwrite = False,
    quiet: Quiet = False,
) -> None:
    """Forecast risk through the past (see the `backtest` settings), and test the forecasts."""
    settings = _settings(
        config, set_, preset, copula=copula, family=family, groups=groups, seed=seed
    )
    from jaxcop.cli import decisions

    decisions.backtest(data, settings, out, resume, overwrite, not quiet, scheduler)


@app.command()
def compare(
    runs: Annotated[
        list[Path],
        Argument(help="Runs or backtests of the same data, or one backtest with baselines."),
    ],
) -> None:
    """Rank fits or backtests, with Diebold-Mariano tests against the best."""
    from jaxcop.cli import decisions

    decisions.compare(runs)


@app.command()
def report(
    run: Annotated[Path, Argument(help="The folder of a fit, a backtest or a study.")],
    weights: Weights = None,
    groups: RiskGroups = None,
) -> None:
    """Write report.html, one self-contained page."""
    from jaxcop.cli import decisions

    decisions.report(run, weights, groups)


@app.command()
def simulate(
    out: Annotated[Path, Option(help="The CSV file of log returns to write.")],
    copula: CopulaName = None,
    family: Family = None,
    groups: Groups = None,
    seed: Seed = None,
    config: Config = None,
    set_: Set = None,
    overwrite: Overwrite = False,
) -> None:
    """Simulate a panel at known parameters (see the `simulate` settings), and print them."""
    settings = _settings(config, set_, copula=copula, family=family, groups=groups, seed=seed)
    from jaxcop.cli import actions

    actions.simulate(settings, out, overwrite)


@app.command()
def study(
    out: Annotated[Path, Option(help="The study folder to write.")],
    copula: CopulaName = None,
    family: Family = None,
    groups: Groups = None,
    seed: Seed = None,
    config: Config = None,
    set_: Set = None,
    scheduler: Scheduler = None,
    resume: Resume = False,
    overwrite: Overwrite = False,
    quiet: Quiet = False,
) -> None:
    """Simulate and refit many panels (see the `simulate` and `study` settings): bias, RMSE and
    coverage.
    """
    settings = _settings(config, set_, copula=copula, family=family, groups=groups, seed=seed)
    from jaxcop.cli import actions

    actions.study(settings, out, resume, overwrite, not quiet, scheduler)


@app.command()
def doctor(
    out: Annotated[Path, Option(help="The file of findings to write.")] = Path(
        "jaxcop-doctor.json"
    ),
) -> None:
    """Check that this device gives the right numbers, and time it beside the CPU.

    It exits 1 if not.
    """
    from jaxcop.doctor import examination

    if not examination.run(out):
        raise typer.Exit(1)
