"""The commands and their options. The work is in `actions`, which loads only when one runs."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer import Argument, Option

from jaxcop import __version__

if TYPE_CHECKING:
    from jaxcop.settings import Settings

app = typer.Typer(
    help="Dynamic copulas for many return series: fit, update and forecast risk.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)

Data = Annotated[list[Path], Argument(help="Files of prices or returns, joined on the date.")]
Run = Annotated[Path, Argument(help="A run folder that `fit` wrote.")]
Config = Annotated[Path | None, Option(help="A TOML file of settings.")]
Set = Annotated[
    list[str] | None,
    Option("--set", metavar="SECTION.KEY=VALUE", help="Any setting; repeat as needed."),
]
CopulaName = Annotated[str | None, Option(help="The copula model (copula.model). Default: gas.")]
Family = Annotated[str | None, Option(help="Such as t, gaussian or skew-t (copula.family).")]
Groups = Annotated[Path | None, Option(help="A file of series names and groups (data.groups).")]
Seed = Annotated[int | None, Option(help="The random seed. Default: 0.")]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace what is already there.")]
Quiet = Annotated[bool, Option("--quiet", help="Show no progress.")]

_FLAGS = {
    "copula": "copula.model",
    "family": "copula.family",
    "groups": "data.groups",
    "seed": "inference.seed",
}


def _settings(config: Path | None, assignments: list[str] | None, **flags: Any) -> "Settings":
    """The file first, then `--set`, then the flags."""
    from jaxcop.settings import gather, parse_assignment

    given = [(_FLAGS[name], str(value)) for name, value in flags.items() if value is not None]
    return gather(config, [*map(parse_assignment, assignments or []), *given])


def _show_version(asked: bool) -> None:
    if asked:
        print(f"jaxcop {__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, Option("--version", callback=_show_version, help="Show the version.")
    ] = False,
) -> None:
    pass


@app.command()
def demo(
    real: Annotated[bool, Option("--real", help="Use the 20 stocks that ship in skfolio.")] = False,
    out: Annotated[Path | None, Option(help="Also save the run in this folder.")] = None,
    config: Config = None,
    set_: Set = None,
    seed: Seed = None,
) -> None:
    """Fit a small panel and forecast its risk: simulated, or with --real, real stocks."""
    from jaxcop.cli import demo

    demo.run(real, _settings(config, ["copula.family=skew-t", *(set_ or [])], seed=seed), out)


@app.command()
def fit(
    data: Data,
    out: Annotated[Path, Option(help="The run folder to write.")],
    copula: CopulaName = None,
    family: Family = None,
    groups: Groups = None,
    seed: Seed = None,
    config: Config = None,
    set_: Set = None,
    resume: Annotated[bool, Option("--resume", help="Go on from the last checkpoint.")] = False,
    overwrite: Overwrite = False,
    quiet: Quiet = False,
) -> None:
    """Fit margins and a copula, and save the run."""
    settings = _settings(config, set_, copula=copula, family=family, groups=groups, seed=seed)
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
    from jaxcop.cli import actions

    actions.inspect(data, _settings(config, set_, groups=groups), out, overwrite)


@app.command()
def update(run: Run, data: Data, config: Config = None, set_: Set = None) -> None:
    """Add new days to a run by filtering. Nothing is re-estimated."""
    from jaxcop.cli import actions

    actions.update(run, data, _settings(config, set_))


@app.command()
def forecast(
    run: Run,
    horizon: Annotated[int, Option(help="Days ahead.")] = 1,
    draws: Annotated[int, Option(help="The number of scenarios.")] = 20_000,
    level: Annotated[
        list[float] | None,
        Option(help="A tail probability; repeat as needed. Default: 0.01 and 0.05."),
    ] = None,
    weights: Annotated[
        Path | None, Option(help="A file of assets and weights. Default: equal.")
    ] = None,
    seed: Seed = None,
    log_returns: Annotated[
        bool, Option("--log-returns", help="Use the weighted sum of log returns.")
    ] = False,
) -> None:
    """Forecast a portfolio's VaR, CVaR and standard deviation, and write risk.csv."""
    from jaxcop.cli import actions

    actions.forecast(run, horizon, draws, level or [0.01, 0.05], weights, seed or 0, log_returns)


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
