"""Every command and public method, as a job for `bench.speed.commands`.

A job's label is its name, with any arguments that are not the defaults.
"""

import tempfile
from collections.abc import Callable
from functools import partial
from operator import attrgetter
from pathlib import Path
from typing import Any, NamedTuple

import jaxcop as jc
from bench.designs import listings

DAYS = 1000
NEW_DAYS = 5
_ANY_SIZE = 10**9

NOT_TIMED = {
    "It has data of its own, of one size": ("jaxcop tour", "jaxcop demo", "jaxcop doctor"),
    "It only labels its argument": ("money", "quantities", "Model.preset"),
    "It reads what a graphical copula has stored": (
        *("Fit.network", "Study.graph_summary", "plots.network", "plots.by_level"),
    ),
    "It reads the ranks of a study of the prior": ("Study.calibration",),
}


def write_files(folder: Path, series: int) -> None:
    """The panel, the days that follow it, and the sectors."""
    returns, groups = listings.panel(series, DAYS + NEW_DAYS)
    returns.iloc[:DAYS].to_csv(folder / "returns.csv")
    returns.iloc[DAYS:].to_csv(folder / "new.csv")
    rows = [f"{name},{group}\n" for name, group in groups.items()]
    (folder / "groups.csv").write_text("".join(["series,group\n", *rows]))


class Command(NamedTuple):
    """`line` runs among the files, with a copy of what each command that it `needs` wrote."""

    label: str
    line: str
    needs: tuple[str, ...] = ()
    most_series: int = _ANY_SIZE


_DATA = "returns.csv --set data.kind=log-returns"
_SIZE = "--set simulate.series={series}"
_FIT = ("jaxcop fit",)
_BACKTEST = "jaxcop backtest (20 days, replay 20)"
COMMANDS = (
    Command("jaxcop inspect", f"inspect {_DATA}"),
    Command("jaxcop fit", f"fit {_DATA} --groups groups.csv --out run"),
    Command("jaxcop update (5 days)", "update run new.csv", _FIT),
    Command("jaxcop forecast", "forecast run", _FIT),
    Command("jaxcop optimize", "optimize run", _FIT),
    Command("jaxcop stress (replay 20)", "stress run --set portfolio.replay=20", _FIT),
    Command(
        "jaxcop systemic (2 days, replay 20)",
        "systemic run --days 2 --set portfolio.replay=20",
        _FIT,
    ),
    Command("jaxcop report", "report run", _FIT, most_series=150),
    Command(
        _BACKTEST,
        f"backtest {_DATA} --preset portfolio --out backtest --set backtest.start={DAYS - 20} "
        "--set portfolio.replay=20 --set backtest.baselines=equal",
    ),
    Command("jaxcop compare", "compare backtest", (_BACKTEST,)),
    Command("jaxcop simulate", f"simulate --out simulated.csv {_SIZE}"),
    Command(
        "jaxcop study (2 panels)",
        f"study --out study --set study.replications=2 {_SIZE}",
        most_series=150,
    ),
)


class Inputs:
    """What the methods of one size share: the panel, and each job's first result."""

    def __init__(self, folder: Path, series: int) -> None:
        self.folder, self.series = folder, series
        whole, self.groups = listings.panel(series, DAYS + NEW_DAYS)
        self.returns, self.new = whole.iloc[:DAYS], whole.iloc[DAYS:]
        self.results: dict[str, Any] = {}

    def __getitem__(self, name: str) -> Any:
        """The result of a job, which is run now if it has not been."""
        if name not in self.results:
            self.results[name] = next(job for job in METHODS if job.name == name).prepare(self)()
        return self.results[name]

    def fresh_folder(self) -> Path:
        """An empty one to save in."""
        return Path(tempfile.mkdtemp(dir=self.folder))


class Method(NamedTuple):
    """`prepare` does whatever must come first, and gives the call to time."""

    name: str
    prepare: Callable[[Inputs], Callable[[], object]]
    detail: str = ""
    most_series: int = _ANY_SIZE

    @property
    def label(self) -> str:
        """The name, with the detail."""
        return f"{self.name} ({self.detail})" if self.detail else self.name


_FACTOR = "Model.fit, factor copula"
_OWNERS = {
    "Fit": "Model.fit",
    "Scenarios": "Fit.forecast",
    "Backtest": "Model.backtest",
    "Study": "Model.study",
}


def _call(
    name: str, *args: object, on: str | None = None, most: int = _ANY_SIZE, **keywords: object
) -> Method:
    """A method of its class's usual instance; or a method or function `on` a job's result."""
    owner, _, member = name.partition(".")

    def prepare(inputs: Inputs) -> Callable[[], object]:
        if owner in _OWNERS:
            return partial(getattr(inputs[on or _OWNERS[owner]], member), *args, **keywords)
        return partial(attrgetter(name)(jc), inputs[on or "Model.fit"], *args, **keywords)

    shown = [*map(str, args), *(f"{key}={value}" for key, value in keywords.items())]
    return Method(name, prepare, ", ".join(shown + ["factor copula"] * (on == _FACTOR)), most)


def _calls(owner: str, members: str, on: str | None = None, most: int = _ANY_SIZE) -> list[Method]:
    return [_call(f"{owner}.{member}", on=on, most=most) for member in members.split()]


def _save(owner: str, most: int = _ANY_SIZE) -> Method:
    def save(run: Any, inputs: Inputs) -> Path:
        run.save(folder := inputs.fresh_folder())
        return folder

    return Method(f"{owner}.save", lambda s: partial(save, s[_OWNERS[owner]], s), "", most)


def _factor_fit(inputs: Inputs) -> Callable[[], object]:
    model = jc.Model(
        jc.margins.Garch(ar=0, method="mcmc"),
        jc.copulas.GasFactor(family="gaussian", groups=inputs.groups),
    )
    return partial(model.fit, inputs.returns, chains=2, warmup=10, draws=80, progress=False)


def _backtest(inputs: Inputs) -> Callable[[], object]:
    settings: dict[str, Any] = {"limits": {"replay": 20}, "baselines": "equal", "progress": False}
    model = jc.Model.preset("portfolio")
    return partial(model.backtest, inputs.returns, start=DAYS - 20, step_out=5, **settings)


def _study(inputs: Inputs) -> Callable[[], object]:
    return partial(
        jc.Model().study,
        2,
        series=inputs.series,
        estimators={"first": jc.Model(), "second": jc.Model()},
        statistics={"days": lambda fit: len(fit.returns)},
        progress=False,
    )


def _srisk(inputs: Inputs) -> Callable[[], object]:
    equity, debt = (dict.fromkeys(inputs.returns, amount) for amount in (10.0, 90.0))
    return partial(inputs["Model.fit"].srisk, equity, debt, days=1)


_STUDIES = 150
_SAMPLED = 150
METHODS = (
    Method(
        "read_panel",
        lambda s: partial(jc.read_panel, s.folder / "returns.csv", kind="log-returns", quiet=True),
    ),
    Method("read_groups", lambda s: partial(jc.read_groups, s.folder / "groups.csv")),
    Method(
        "Model.fit",
        lambda s: partial(jc.Model().fit, s.returns, progress=False),
    ),
    Method("Model.simulate", lambda s: partial(jc.Model().simulate, series=s.series)),
    _save("Fit"),
    Method("load", lambda s: partial(jc.load, s["Fit.save"])),
    *_calls("Fit", "summary criteria volatility margin_checks"),
    Method("Fit.summary_by_group", lambda s: partial(s["Model.fit"].summary_by_group, s.groups)),
    *_calls("Fit", "correlation kendall_tau tail_dependence"),
    _call("Fit.correlation_quantiles", "S0"),
    _call("Fit.quantile_dependence", "S0", "S1"),
    _call("Fit.rosenblatt", most=150),
    _call("Fit.goodness_of_fit", 19, most=5, progress=False),
    Method("Fit.update", lambda s: partial(s["Model.fit"].update, s.new), "5 days"),
    Method("Fit.log_score", lambda s: partial(s["Model.fit"].log_score, s.new), "5 days"),
    _call("Fit.simulate", 250),
    _call("Fit.forecast"),
    *_calls("Scenarios", "returns mean risk covariance contributions"),
    _call("Scenarios.risk_by_weight", "S0", [0, 0.5, 1]),
    *_calls("portfolio", "min_variance min_cvar frontier", on="Fit.forecast"),
    *_calls("portfolio", "min_var weight_intervals", on="Fit.forecast", most=150),
    _call("Scenarios.first", 1),
    _call("Fit.risk", replay=20, most=150),
    _call("Fit.stress", quantile=0.05),
    _call("Fit.stress_test", replay=20),
    _call("Fit.risk_path", days=5, replay=20),
    _call("Fit.systemic", days=2, replay=20),
    _call("Fit.joint_distress", 3, days=2),
    Method("Fit.srisk", _srisk, "days=1", 150),
    _call("Fit.report", most=150),
    *_calls("plots", "parameters margin_checks volatility"),
    *_calls("plots", "correlation correlation_map tail_dependence"),
    _call("plots.quantile_dependence", "S0", "S1"),
    _call("plots.weights", on="portfolio.min_cvar"),
    _call("plots.frontier", on="portfolio.frontier"),
    _call("plots.risk_by_weight", on="Scenarios.risk_by_weight"),
    _call("plots.stress", on="Fit.stress_test"),
    _call("plots.through_time", on="Fit.risk_path"),
    _call("plots.systemic_map", on="Fit.systemic"),
    _call("plots.paths", on="Fit.correlation"),
    Method(_FACTOR, _factor_fit, "2 chains of 90", _SAMPLED),
    *_calls("Fit", "geweke loadings tail_dependence_by_group", on=_FACTOR, most=_SAMPLED),
    *_calls("Fit", "functional news_impact", on=_FACTOR, most=_SAMPLED),
    _call("Fit.volatility_band", "S0", on=_FACTOR, most=_SAMPLED),
    *_calls("plots", "traces news_impact", on=_FACTOR, most=_SAMPLED),
    Method("Model.backtest", _backtest, "20 days, replay 20"),
    *_calls("Backtest", "tests summary wealth performance stepping_out comparison report"),
    *_calls("Backtest", "traffic_light traffic_light_path"),
    _call("plots.traffic_light", on="Model.backtest"),
    _save("Backtest"),
    _call("compare", on="Model.backtest"),
    *_calls("plots", "var wealth compared_wealth rolling_volatility", on="Model.backtest"),
    Method("Model.study", _study, "2 panels, 2 estimators", _STUDIES),
    *_calls("Study", "summary statistics_summary differences report", most=_STUDIES),
    _call("Study.select", estimator="first", most=_STUDIES),
    _call("Study.panel", 1, most=_STUDIES),
    _save("Study", _STUDIES),
    *_calls("plots", "across_grid", on="Model.study", most=_STUDIES),
    *_calls("plots", "recovery calibration ranks", on="Study.select", most=_STUDIES),
)
