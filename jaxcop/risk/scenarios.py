"""Predictive scenarios, and a portfolio's risk under them."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import special

from jaxcop.core import limits
from jaxcop.core.errors import InputError, collected, counted, warn, whole_number
from jaxcop.core.precision import float64
from jaxcop.data import markup
from jaxcop.data.checks import day_text
from jaxcop.data.schedule import following
from jaxcop.inference.estimates import NORMAL_975
from jaxcop.inference.job import stream
from jaxcop.risk import correction, optimum
from jaxcop.risk.bands import check_share
from jaxcop.risk.book import Given
from jaxcop.risk.correction import Correction, Tail
from jaxcop.risk.days import Forecast, Holding, Kind, Request
from jaxcop.risk.means import LARGEST_LOG_GAIN, Means
from jaxcop.risk.measures import bounds, measures, var_and_cvar
from jaxcop.risk.replay import Replay
from jaxcop.risk.simulator import FORECAST, Simulator, key_pairs
from jaxcop.risk.weights import Weights, as_weights

_MEASURES = correction.MEASURES
_INTERVAL_DRAWS = 64
_INTERVAL_PATHS = 2000
_INTERVAL_TAIL = 20
_BATCHES = 20
_FEWEST_IN_A_TAIL = 10
# From this many days on, a call is long enough that more calls cost less than another compilation.
_LONG_HORIZON = 10


def _checked(kind: Kind) -> Kind:
    if kind not in ("simple", "log"):
        raise InputError(f"kind must be 'simple' or 'log', not {str(kind)!r}.")
    return kind


def as_kind(log_returns: np.ndarray, kind: Kind) -> np.ndarray:
    """Log returns as they are, or as simple returns."""
    if _checked(kind) == "log":
        return log_returns
    if log_returns.max() > LARGEST_LOG_GAIN:
        warn(
            f"Some simulated log returns exceed {LARGEST_LOG_GAIN:g} and were capped there. "
            "Check the data's units."
        )
        log_returns = np.minimum(log_returns, LARGEST_LOG_GAIN)
    return np.expm1(log_returns)


def warn_if_few(scenarios: int, levels: Sequence[float]) -> None:
    """Warn if some level's tail has too few of the scenarios."""
    if levels and min(levels) * scenarios < _FEWEST_IN_A_TAIL:
        warn(f"{scenarios} scenarios are too few for the level {min(levels):g}. Raise draws.")


def over_the_horizon(paths: np.ndarray) -> np.ndarray:
    """The (scenario, asset) sums of daily log returns. One day's are a view, not a copy."""
    return paths[:, 0] if paths.shape[1] == 1 else paths.sum(1)


class Scenarios:
    """Equally likely futures of the assets' returns, from `Fit.forecast` or `Fit.stress`.

    They give a portfolio's risk, and the functions of `jaxcop.portfolio` optimise over them.

    Attributes
    ----------
    paths : numpy.ndarray
        Daily log returns, by scenario, day and asset.
    assets : list of str
        The names along the last axis of `paths`.
    horizon : int
        The number of days in each scenario.
    origin, target : Timestamp or int
        The last day seen, and the day at the horizon. Holidays are not foreseen.
    days : DataFrame
        Whether each asset moves on each of the horizon's days, dates by assets.
    groups : dict of str to str, or None
        Each series' group, if the copula has groups.
    left_out : dict of str to str
        The reason for each series that is not an asset, such as its being delisted.
    flagged : dict of str to tuple of str
        The data checks' warnings by series, which an optimiser repeats for those that it holds.
    approximate : bool
        Whether intervals come from a variational fit.
    """

    def __init__(
        self,
        simulator: Simulator,
        dates: pd.Index,
        horizon: int,
        draws: int,
        seed: int,
        groups: Mapping[str, str] | None = None,
        flagged: Mapping[str, Sequence[str]] | None = None,
        past: Replay | None = None,
        replay: Callable[[], int] = int,
        approximate: bool = False,
        uncertain: Callable[[int], Simulator] | None = None,
    ) -> None:
        self.assets = list(simulator.assets)
        self.horizon = horizon
        self.origin = dates[-1]
        self.days = pd.DataFrame(simulator.trading(horizon), following(dates, horizon), self.assets)
        self.target = self.days.index[-1]
        self.groups = groups
        self.left_out = simulator.left_out
        self.flagged = {name: tuple(messages) for name, messages in (flagged or {}).items()}
        self._replay = replay
        self.approximate = approximate
        self._past = past
        self._uncertain = uncertain
        self._draws = draws
        self._days_seen = len(dates)
        self._simulator = simulator
        self._seed = seed
        self._common: np.ndarray | None = None
        self._bounds: dict[Kind, tuple[np.ndarray, np.ndarray] | None] = {}
        self._tables: dict[Kind, tuple[np.ndarray, np.ndarray]] = {}
        self._covariances: dict[Kind, np.ndarray] = {}

    @cached_property
    def replay(self) -> int:
        """The number of past days that risk is corrected by, unless a call says.

        Returns
        -------
        int
            250, or 0 for margins that cannot go back to their first day. It may be set.
        """
        return self._replay()

    @cached_property
    @float64
    def paths(self) -> np.ndarray:
        """The daily log returns of every scenario.

        They are simulated on first use, so a replay that needs none simulates none.

        Returns
        -------
        numpy.ndarray
            An array of the shape (scenarios, horizon, assets).
        """
        simulator = self._simulator
        draws = self._draws
        horizon = self.horizon
        limits.check_memory(
            8 * draws * (horizon + 3) * len(self.assets), "The forecast", "Lower draws or horizon"
        )
        chosen = simulator.spread(draws)
        keys = key_pairs(stream(self._seed, FORECAST), len(chosen))
        paths = np.empty((draws, horizon, len(self.assets)))
        for slot, run in enumerate(simulator.runs(keys, chosen, -(-draws // len(chosen)), horizon)):
            rows = paths[slot :: len(chosen)]
            rows[:] = run[: len(rows)]
        return paths

    def __repr__(self) -> str:
        return f"<Scenarios: {self._draws} of {len(self.assets)} assets, horizon {self.horizon}>"

    def _repr_html_(self) -> str:
        with collected() as messages:
            risk = self.risk(intervals=False, replay=0).set_index("level")
        rows = risk[["var", "cvar", "sd"]].set_axis(["VaR", "CVaR", "sd"], axis=1).reset_index()
        words = (
            f"{counted(self._draws, 'future')} of {counted(len(self.assets), 'asset')}, from "
            f"{day_text(self.origin)} to {day_text(self.target)}. This is the model's own risk of "
            "equal weights, which risk() corrects by a replay."
        )
        messages += dict.fromkeys(line for about in self.flagged.values() for line in about)
        return markup.summary("Scenarios", words, rows.map(markup.percent), messages)

    def returns(self, kind: Kind = "simple") -> pd.DataFrame:
        """Each asset's return over the whole horizon, in each scenario.

        Parameters
        ----------
        kind : {"simple", "log"}, default "simple"
            Whether the returns are simple returns or log returns.

        Returns
        -------
        DataFrame
            Decimal returns, scenarios by assets.

        Examples
        --------
        >>> scenarios.returns().shape
        (20000, 4)
        """
        return pd.DataFrame(as_kind(self.paths.sum(1), kind), columns=self.assets)

    @cached_property
    @float64
    def _means(self) -> Means:
        return self._simulator.means(self.horizon)

    def mean(self, kind: Kind = "simple") -> pd.Series:
        """The model's own mean of each asset's return over the horizon.

        Unlike the scenarios' sample mean, it does not depend on the forecast's `seed` or `draws`.

        Parameters
        ----------
        kind : {"simple", "log"}, default "simple"
            Whether the returns are simple returns or log returns.

        Returns
        -------
        Series
            The mean returns as decimals, by asset.
        """
        rows = getattr(self._means, _checked(kind))  # (draws, assets)
        return pd.Series(rows.mean(0), pd.Index(self.assets, name="asset"), name="mean")

    def _ends(self, kind: Kind) -> tuple[np.ndarray, np.ndarray] | None:
        """The scenarios' `bounds`."""
        if kind not in self._bounds:
            self._bounds[kind] = bounds(over_the_horizon(self.paths), kind)
        return self._bounds[kind]

    def _returns(self, kind: Kind) -> tuple[np.ndarray, np.ndarray]:
        """The (scenarios, assets) returns, and the same within their `bounds`."""
        if _checked(kind) not in self._tables:
            logs = over_the_horizon(self.paths)
            whole = as_kind(logs, kind)
            ends = self._ends(kind)
            self._tables[kind] = whole, whole if ends is None else as_kind(logs.clip(*ends), kind)
        return self._tables[kind]

    def _losses(self, held: np.ndarray, kind: Kind) -> tuple[np.ndarray, np.ndarray]:
        """A portfolio's (scenarios,) losses from each of `_returns`."""
        whole, bounded = self._returns(kind)
        losses = -(whole @ held)
        return losses, losses if bounded is whole else -(bounded @ held)

    @float64
    def _covariance(self, kind: Kind) -> np.ndarray:
        stated = self._simulator.next_covariance() if self.horizon == 1 else None
        if stated is not None:
            return stated
        scaled = self._returns(kind)[1]
        exact = self._simulator.next_variance() if self.horizon == 1 and len(scaled) > 1 else None
        if exact is not None:
            sample = self.paths[:, 0].var(0)
            scaled = scaled * np.sqrt(np.divide(exact, sample, out=0 * exact, where=sample > 0))
        return np.atleast_2d(np.cov(scaled.T, bias=True))

    def covariance(
        self, kind: Kind = "simple", *, weights: Weights = None, replay: int | None = None
    ) -> pd.DataFrame:
        """The covariance matrix of the returns over the horizon.

        One day ahead, GARCH-family and pooled margins know each log return's variance exactly. The
        scenarios then give only the correlations, and are scaled to those variances (Chan, Chu and
        So, equation 28). The `Dcc` copula with shrunk dynamics states its correlations too, so that
        no noise is left. That matrix is the log returns', and serves for either `kind`.

        Parameters
        ----------
        kind : {"simple", "log"}, default "simple"
            Whether the returns are simple returns or log returns.
        weights : dict, Series, list or path, optional
            The portfolio whose `risk` the matrix agrees with: it is multiplied by the square of
            that portfolio's `risk_ratio`. The default is equal weights.
        replay : int, optional
            The past days behind that ratio, as for `risk`. With 0 the matrix is the model's own.

        Returns
        -------
        DataFrame
            The covariances, assets by assets.
        """
        replayed = self._correction(optimum.read(weights), kind, replay)
        ratio = 1.0 if replayed is None else replayed[0].risk_ratio
        return pd.DataFrame(ratio**2 * own_covariance(self, kind), self.assets, self.assets)

    @cached_property
    @float64
    def _for_intervals(self) -> Simulator:
        return self._uncertain(_INTERVAL_DRAWS) if self._uncertain else self._simulator

    @float64
    def _by_draw(self, level: float) -> np.ndarray:
        """(draw, path, asset) log returns.

        All draws get the same shocks, so only parameters differ.
        """
        paths = min(len(self.paths), max(_INTERVAL_PATHS, round(_INTERVAL_TAIL / level)))
        if self._common is None or self._common.shape[1] != paths:
            draws = self._for_intervals.spread(_INTERVAL_DRAWS)
            size = -(-self._draws // len(self._simulator.spread(self._draws)))  # as in `paths`
            parts = -(-paths // size) if self.horizon >= _LONG_HORIZON and size < paths else None
            keys = key_pairs(stream(self._seed, "intervals"), parts)
            runs = self._for_intervals.runs(
                np.tile(keys, (len(draws), 1, 1)),
                draws.repeat(len(keys)),
                size if parts else paths,
                self.horizon,
            )
            sums = np.stack([run.sum(1).astype(np.float32) for run in runs])
            self._common = sums.reshape(len(draws), -1, len(self.assets))[:, :paths]
        return self._common

    def _bounded_by_draw(self, level: float, kind: Kind) -> Iterator[np.ndarray]:
        """Each of those draws' (path, asset) returns, within the `bounds` of the scenarios."""
        ends = self._ends(kind)
        return (as_kind(run.clip(*ends) if ends else run, kind) for run in self._by_draw(level))

    def contributions(
        self,
        weights: Weights = None,
        level: float = 0.05,
        *,
        kind: Kind = "simple",
        replay: int | None = None,
    ) -> pd.DataFrame:
        """Split a portfolio's expected shortfall (CVaR) among its assets.

        Parameters
        ----------
        weights : dict, Series, list or path, optional
            The portfolio, in any form that `Scenarios.risk` takes. The default is equal weights.
        level : float, default 0.05
            The tail probability.
        kind : {"simple", "log"}, default "simple"
            Whether the portfolio's return is the weighted sum of the assets' simple returns or, as
            in the papers, of their log returns.
        replay : int, optional
            The past days by which the CVaR is corrected, as for `risk`.

        Returns
        -------
        DataFrame
            A row for each asset: its `weight`, its part of the portfolio's `cvar` (the holding's
            mean loss in the portfolio's tail), and that as a `share`. The parts sum to the CVaR
            that `risk` gives, and the shares are the model's own.

        Examples
        --------
        >>> parts = scenarios.contributions({"A": 0.6, "B": 0.4})
        >>> list(parts.columns), round(float(parts["share"].sum()), 6)
        (['weight', 'cvar', 'share'], 1.0)
        """
        weights = optimum.read(weights)
        held = as_weights(weights, self.assets, self.left_out)
        losses = -self._returns(kind)[1] * held
        tail = check_share("level", level, 0, 0.5 + 1e-12) * len(losses)
        parts = (
            (tail - np.arange(len(losses))).clip(0, 1) @ losses[np.argsort(-losses.sum(1))] / tail
        )
        shares = parts / parts.sum() if parts.sum() else np.zeros_like(parts)
        replayed = self._correction(weights, kind, replay)
        with collected():  # too few scenarios are `risk`'s concern
            rows = self._model_risk(held, level, kind, intervals=False)
        whole = (rows if replayed is None else corrected(self, rows, held, kind, *replayed))[
            "cvar"
        ][0]
        parts = shares * whole if parts.sum() else parts
        return pd.DataFrame(
            {"weight": held, "cvar": parts, "share": shares},
            pd.Index(self.assets, name="asset"),
        )

    def risk(
        self,
        weights: Weights = None,
        levels: float | Sequence[float] = (0.01, 0.05),
        *,
        kind: Kind = "simple",
        intervals: bool = True,
        replay: int | None = None,
    ) -> pd.DataFrame:
        """The risk of a portfolio that is bought today and held to the horizon.

        The value at risk (VaR) is the smallest loss that is exceeded with at most a given
        probability. The expected shortfall (CVaR) is the mean loss in that worst share of the
        scenarios. Losses are positive decimals.

        Parameters
        ----------
        weights : dict, Series, list or path, optional
            The weights by name, in the assets' order, or in a file. The default is equal weights.
            Assets that are not named get 0, and weights that do not sum to 1 are used as they are,
            with a warning.
        levels : float or sequence of float, default (0.01, 0.05)
            The tail probabilities, each at most 0.5.
        kind : {"simple", "log"}, default "simple"
            Whether the portfolio's return is the weighted sum of the assets' simple returns or, as
            in the papers, of their log returns.
        intervals : bool, default True
            Whether to work out 95% intervals, for the uncertainty of the parameters and of today's
            volatilities and correlations.
        replay : int, optional
            The number of past days over which to forecast these weights' risk again. The figures
            are then corrected by the ratio of realised to forecast risk over those days, and under
            the preset by the skew of the portfolio's past returns. The default is the `replay`
            attribute, and 0 gives the model's own figures. An optimum brings its optimiser's ratio.

        Returns
        -------
        DataFrame
            A row for each `level`, with `var`, `cvar` and the standard deviation `sd`, and the
            forecast's `horizon`, `origin` and `target`. `var_lower`, `var_upper` and so on are the
            intervals. `var_mcse` and so on are the standard errors of the simulation, which more
            scenarios would shrink.

            A replay adds its `risk_ratio`, the number of forecasts `replayed`, and the model's own
            figures as `raw_var`, `raw_cvar` and `raw_sd`.

        Raises
        ------
        InputError
            If the weights hold a series that is unknown or in `left_out`.

        Examples
        --------
        >>> risk = scenarios.risk({"A": 0.6, "B": 0.4}, intervals=False).set_index("level")
        >>> list(risk.columns[:7])
        ['horizon', 'var', 'cvar', 'sd', 'var_mcse', 'cvar_mcse', 'sd_mcse']
        >>> bool(risk.loc[0.01, "cvar"] > risk.loc[0.01, "var"] > risk.loc[0.05, "var"])
        True
        """
        weights = optimum.read(weights)
        held = as_weights(weights, self.assets, self.left_out)
        rows = self._model_risk(held, levels, kind, intervals)
        replayed = self._correction(weights, kind, replay)
        return rows if replayed is None else corrected(self, rows, held, kind, *replayed)

    def _correction(
        self, weights: Weights, kind: Kind, replay: int | None
    ) -> tuple[Correction, bool] | None:
        """That of the weights as the user gave them, and whether they are an optimum."""
        days = self.replay if replay is None else whole_number("replay", replay, 0)
        with collected():  # whoever needs the weights themselves warns of them
            held = as_weights(weights, self.assets, self.left_out)
        if replay == 0:
            return None
        record = optimum.record_of(weights, held, past_of(self).label)
        if record and (record.current or not days):
            return record.correction, True
        if not days:
            return None
        named = None if weights is None else Holding(self.assets, held).to_dict()
        replayed = past_of(self).of_rules([Given(named)], days, _checked(kind))[0]
        if record:  # another day's or fit's optimum, which its own days still flatter
            return max(replayed, record.correction), True
        if optimum.was_optimised(weights):
            warn(optimum.IN_HINDSIGHT)
        return replayed, optimum.was_optimised(weights)

    def risk_by_weight(
        self,
        asset: str | int,
        weights: Sequence[float] | None = None,
        levels: float | Sequence[float] = (0.01, 0.05),
        *,
        rest: Weights = None,
        kind: Kind = "simple",
        intervals: bool = True,
        replay: int | None = None,
    ) -> pd.DataFrame:
        """The `risk` at each weight of one asset.

        Parameters
        ----------
        asset : str or int
            The asset whose weight varies.
        weights : sequence of float, optional
            Its weights. The default is 0 to 1 in steps of 0.05.
        levels : float or sequence of float, default (0.01, 0.05)
            The tail probabilities.
        rest : dict, Series, list or path, optional
            A portfolio in whose proportions the other assets share what is left. By default they
            share it equally.
        kind : {"simple", "log"}, default "simple"
            Whether the portfolio's return is the weighted sum of the assets' simple returns or, as
            in the papers, of their log returns.
        intervals : bool, default True
            Whether to work out 95% intervals, as for `risk`.
        replay : int, optional
            The past days by which each portfolio's figures are corrected, as for `risk`.

        Returns
        -------
        DataFrame
            A row for each `weight` and `level`, with the columns of `risk`.

        Examples
        --------
        >>> table = scenarios.risk_by_weight("A", [0, 0.5, 1], levels=0.05, intervals=False)
        >>> table["weight"].tolist()
        [0.0, 0.5, 1.0]
        """
        own = as_weights({str(asset): 1}, self.assets, self.left_out)
        others = as_weights(rest, self.assets, self.left_out) * (1 - own)
        if abs(others.sum()) < 1e-9:
            raise InputError(f"The rest of the portfolio must hold something besides {asset}.")
        grid = np.linspace(0, 1, 21) if weights is None else np.ravel(weights).astype(float)
        if not (len(grid) and np.isfinite(grid).all()):
            raise InputError("weights must be one or more finite numbers.")
        mixes = (one * own + (1 - one) * others / others.sum() for one in grid)
        tables = [
            self.risk(mix, levels, kind=kind, intervals=intervals, replay=replay) for mix in mixes
        ]
        table = pd.concat(tables, keys=grid, names=["weight"]).reset_index("weight")
        table.attrs["asset"] = str(asset)
        return table.reset_index(drop=True)

    def _model_risk(
        self, held: np.ndarray, levels: float | Sequence[float], kind: Kind, intervals: bool
    ) -> pd.DataFrame:
        tails = [
            check_share("A level (a tail probability, such as 0.01)", level, 0, 0.5 + 1e-12)
            for level in np.ravel(levels).tolist()
        ]
        losses, bounded = self._losses(held, kind)
        warn_if_few(len(losses), tails)
        by_draw = (
            np.stack([-run @ held for run in self._bounded_by_draw(min(tails, default=1), kind)])
            if intervals
            else None
        )
        rows = []
        for level in tails:
            estimate = measures(losses, bounded, level)
            row = {
                "horizon": self.horizon,
                "level": level,
                **dict(zip(_MEASURES, estimate, strict=True)),
            }
            batches = np.array_split(
                bounded, min(int(np.clip(level * len(losses) / 10, 5, _BATCHES)), len(losses))
            )
            spread = np.std([measures(batch, batch, level) for batch in batches], axis=0)
            errors = spread / np.sqrt(len(batches) - 1) if len(batches) > 1 else np.full(3, np.inf)
            if by_draw is not None:
                # The shocks' own error is common to all draws, so centring on the estimate removes
                # it.
                each = measures(by_draw, by_draw, level)
                # One order statistic would jump as scenarios change places; the mean of those near
                # it does not.
                each[0] = (
                    1.5 * var_and_cvar(by_draw, 1.5 * level)[1]
                    - var_and_cvar(by_draw, level / 2)[1] / 2
                )
                gaps = np.quantile(each, [0.025, 0.975], 1, method="weibull") - np.median(each, 1)
                # The draws' spread is itself estimated, mostly from the days in the tail.
                gaps *= special.stdtrit(max(level * self._days_seen, 5), 0.975) / NORMAL_975
                # The estimate has the scenarios' error too.
                ends = estimate + np.c_[[-1, 1]] * np.hypot(gaps, NORMAL_975 * errors)
                for name, (lower, upper) in zip(_MEASURES, ends.T, strict=True):
                    row |= {f"{name}_lower": lower, f"{name}_upper": upper}
            row |= {f"{name}_mcse": error for name, error in zip(_MEASURES, errors, strict=True)}
            rows.append(row | {"origin": self.origin, "target": self.target})
        table = pd.DataFrame(rows)
        return table.assign(approximate=True) if intervals and self.approximate else table


def size_of(scenarios: Scenarios) -> tuple[int, int, int]:
    """The horizon, the draws and the seed."""
    return scenarios.horizon, scenarios._draws, scenarios._seed


def own_covariance(scenarios: Scenarios, kind: Kind) -> np.ndarray:
    """The model's own (assets, assets) matrix, which callers must not change."""
    if _checked(kind) not in scenarios._covariances:
        scenarios._covariances[kind] = scenarios._covariance(kind)
    return scenarios._covariances[kind]


def bounded_returns(scenarios: Scenarios, kind: Kind) -> np.ndarray:
    """The (scenarios, assets) returns as they count in a mean, which callers must not change."""
    return scenarios._returns(kind)[1]


def forecast_of(scenarios: Scenarios, request: Request) -> Forecast:
    """The model's own means, with the `bounded_returns` or else the `own_covariance`."""
    forecast = Forecast(scenarios.assets, getattr(scenarios._means, request.kind).mean(0))
    if request.scenarios:
        return forecast._replace(scenarios=bounded_returns(scenarios, request.kind))
    return forecast._replace(covariance=own_covariance(scenarios, request.kind))


def losses_of(scenarios: Scenarios, held: np.ndarray, kind: Kind) -> tuple[np.ndarray, np.ndarray]:
    """A portfolio's (scenarios,) losses, and the same from bounded returns."""
    return scenarios._losses(held, kind)


def past_of(scenarios: Scenarios) -> Replay:
    """The replay of a forecast or a stress test."""
    if scenarios._past is None:
        raise InputError("These scenarios are not a fit's, and so have no past. Set replay=0.")
    return scenarios._past


def corrected(
    scenarios: Scenarios,
    rows: pd.DataFrame,
    held: np.ndarray,
    kind: Kind,
    replayed: Correction,
    optimised: bool,
) -> pd.DataFrame:
    """The model's `rows` of risk, after a replay of the weights."""
    named = Holding(scenarios.assets, held)
    if (given := scenarios._simulator.given_returns()) is None:
        mean = -scenarios._losses(held, kind)[1].mean()
        tails = past_of(scenarios).tails(
            named, list(rows["level"]), kind, scenarios.horizon, optimised
        )
    else:  # under stress all but the given return is in doubt, and the past has no such shape
        mean, tails = as_kind(given, kind) @ held, [Tail()] * len(rows)
    rows = rows.assign(mean=mean).join(pd.DataFrame(tails, columns=Tail._fields))
    rows = correction.with_its_error(rows, replayed)
    if kind == "simple" and held.min() >= 0:  # it cannot lose more than it holds
        losses = rows.filter(regex="^c?var(_lower|_upper)?$")
        rows = rows.assign(**losses.clip(upper=held.sum()))
    return rows


def corrected_risk(
    scenarios: Scenarios, held: np.ndarray, level: float, kind: Kind, replayed: Correction
) -> pd.Series:
    """An optimum's `var`, `cvar` and `sd` at one level, given its optimiser's correction."""
    with collected():  # the optimiser has warned if the scenarios are few
        rows = scenarios._model_risk(held, level, kind, intervals=False)
    return corrected(scenarios, rows, held, kind, replayed, optimised=True).iloc[0]


def under_draws(scenarios: Scenarios, level: float, kind: Kind) -> tuple[np.ndarray, np.ndarray]:
    """Some posterior draws' (draw, path, asset) returns from common shocks, and (draw, asset)
    means.
    """
    returns = np.stack(list(scenarios._bounded_by_draw(level, kind))).astype(float)
    if (simulator := scenarios._for_intervals).exact_means:
        every = getattr(float64(simulator.means)(scenarios.horizon), kind)
        means = every[simulator.spread(_INTERVAL_DRAWS)]
    else:
        means = returns.mean(1)
    return returns, means - means.mean(0) + scenarios.mean(kind).to_numpy()
