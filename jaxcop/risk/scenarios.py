"""Predictive scenarios, and a portfolio's risk under them."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property

import numpy as np
import pandas as pd

from jaxcop.core.errors import InputError, collected, counted, whole_number
from jaxcop.data import markup
from jaxcop.data.checks import day_text
from jaxcop.risk import contributions, figures, optimum
from jaxcop.risk.bands import check_share
from jaxcop.risk.contributions import Groups, Measure
from jaxcop.risk.days import Kind
from jaxcop.risk.figures import Replayed, Source
from jaxcop.risk.sample import as_kind
from jaxcop.risk.weights import Positions, Weights, as_positions, capital_of, money


class Scenarios:
    """Equally likely futures of the assets' returns, from `Fit.forecast` or `Fit.stress`.

    They give a portfolio's risk, and the functions of `jaxcop.portfolio` optimise over them.
    A fit with no margins gives uniforms in `paths`, and refuses all that needs returns.

    Attributes
    ----------
    paths : numpy.ndarray
        Daily log returns (uniforms, for a fit without margins), by scenario, day and asset.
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
        source: Source,
        groups: Mapping[str, str] | None,
        flagged: Mapping[str, tuple[str, ...]],
        replay: Callable[[], int],
        approximate: bool,
    ) -> None:
        simulator = source.sample.simulator
        self.assets = list(simulator.assets)
        self.horizon = source.sample.horizon
        self.origin, self.target = source.seen[-1], source.ahead[-1]
        self.days = pd.DataFrame(simulator.trading(self.horizon), source.ahead, self.assets)
        self.groups = groups
        self.left_out = simulator.left_out
        self.flagged = flagged
        self.approximate = approximate
        self._replay = replay
        self._source = source
        self._sample = source.sample

    @cached_property
    def replay(self) -> int:
        """The number of past days that risk is corrected by, unless a call says.

        Returns
        -------
        int
            250, or 0 for margins that cannot go back to their first day. It may be set.
        """
        return self._replay()

    @property
    def paths(self) -> np.ndarray:
        """The daily log returns (uniforms, for a fit without margins) of every scenario.

        Returns
        -------
        numpy.ndarray
            An array of the shape (scenarios, horizon, assets).
        """
        return np.asarray(self._sample.paths)

    def __repr__(self) -> str:
        count = self._sample.draws
        return f"<Scenarios: {count} of {len(self.assets)} assets, horizon {self.horizon}>"

    def _repr_html_(self) -> str | None:
        if self._sample.simulator.margins is None:
            return None
        with collected() as messages:
            risk = self.risk(intervals=False, replay=0).set_index("level")
        rows = risk[["var", "cvar", "sd"]].set_axis(["VaR", "CVaR", "sd"], axis=1).reset_index()
        words = (
            f"{counted(self._sample.draws, 'future')} of {counted(len(self.assets), 'asset')}, "
            f"from {day_text(self.origin)} to {day_text(self.target)}. This is the model's own "
            "risk of equal weights, which risk() corrects by a replay."
        )
        messages += dict.fromkeys(line for about in self.flagged.values() for line in about)
        return markup.summary("Scenarios", words, rows.map(markup.percent), messages)

    def first(self, days: int) -> "Scenarios":
        """The same futures over a shorter horizon, with no new simulation.

        Parameters
        ----------
        days : int
            How many of the first days to keep, at most the `horizon`.

        Returns
        -------
        Scenarios
            Scenarios whose horizon is `days`. They share these ones' replay.

        Examples
        --------
        >>> fit.forecast(horizon=3).first(2).paths.shape
        (20000, 2, 4)
        """
        if (days := whole_number("days", days)) > self.horizon:
            raise InputError(f"days is {days}, but the scenarios' horizon is {self.horizon}.")
        if days == self.horizon:
            return self
        source = self._source.first(days)
        return Scenarios(source, self.groups, self.flagged, lambda: self.replay, self.approximate)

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
        self._require_returns()
        return pd.DataFrame(as_kind(self.paths.sum(1), kind), columns=self.assets)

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
        self._require_returns()
        return pd.Series(self._sample.mean(kind), pd.Index(self.assets, name="asset"), name="mean")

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
        with collected():  # whoever needs the weights themselves warns of them
            weights, held = self._held(weights)
        replayed = self._replayed(weights, held, kind, replay)
        ratio = replayed.correction.risk_ratio if replayed else 1.0
        return pd.DataFrame(ratio**2 * self._sample.covariance(kind), self.assets, self.assets)

    def contributions(
        self,
        weights: Weights = None,
        level: float = 0.05,
        *,
        kind: Kind = "simple",
        replay: int | None = None,
        measure: Measure = "cvar",
        by: Groups = "asset",
    ) -> pd.DataFrame:
        """Split a portfolio's expected shortfall (CVaR) or value at risk (VaR) among its assets.

        These are Euler contributions. A holding's part of the CVaR is its mean loss in the
        portfolio's tail. Its part of the VaR is its mean loss when the portfolio loses just that
        much, by a local regression over the scenarios near the VaR.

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
            The past days by which the figures are corrected, as for `risk`.
        measure : {"cvar", "var", "both"}, default "cvar"
            What to split.
        by : "asset", "group", dict, Series or path, default "asset"
            Whether to sum the parts by group: the copula's own, or those given for the holdings.

        Returns
        -------
        DataFrame
            A row for each asset, or for each group that is held: its `weight`, its part of the
            portfolio's `cvar` or `var`, and that as a `share`. With both, `var` and `var_share`
            follow the CVaR's columns. The parts sum to the figures that `risk` gives. For holdings
            in money, all but the shares are money.

        Examples
        --------
        >>> parts = scenarios.contributions({"A": 0.6, "B": 0.4})
        >>> list(parts.columns), round(float(parts["share"].sum()), 6)
        (['weight', 'cvar', 'share'], 1.0)
        >>> sectors = {"A": "banks", "B": "banks", "C": "oil"}
        >>> book = {"A": 6e6, "B": 4e6, "C": -2e6}
        >>> scenarios.contributions(book, 0.01, measure="var", by=sectors)["weight"].to_dict()
        {'banks': 10000000.0, 'oil': -2000000.0}
        """
        weights, held = self._held(weights)
        level = check_share("level", level, 0, 0.5 + 1e-12)
        own = by if isinstance(by, str) else None
        if own == "group" and self.groups is None:
            raise InputError("The copula has no groups. Give by= a dict or a file of them.")
        replayed = self._replayed(weights, held, kind, replay)
        parts = contributions.by_asset(self._source, held, level, kind, replayed, measure)
        if own == "asset":
            return parts
        return contributions.by_group(parts, self.groups or {} if own == "group" else by)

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
        scenarios. Losses are positive: decimals for weights, and money for holdings in money.

        Parameters
        ----------
        weights : dict, Series, list or path, optional
            The weights by name, in the assets' order, or in a file. The default is equal weights.
            Assets that are not named get 0, and weights that do not sum to 1 are used as they are,
            with a warning. Holdings are money if they come from `jaxcop.money`, have a header such
            as `market_value`, or are too large to be weights.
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
            figures as `raw_var`, `raw_cvar` and `raw_sd`. `attrs["money"]` is set for money.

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
        weights, held = self._held(weights)
        rows = figures.own(self._source, held.weights, levels, kind, intervals)
        if intervals and self.approximate:
            rows["approximate"] = True
        replayed = self._replayed(weights, held, kind, replay)
        rows = figures.corrected(self._source, rows, held.weights, kind, replayed)
        return figures.in_money(rows, held.scale) if held.money else rows

    def _require_returns(self) -> None:
        if self._sample.simulator.margins is None:
            raise InputError(
                "These scenarios are of uniforms, from a fit with no margins, so they have no "
                "returns, risk or portfolios. Put scenarios.paths through your own margins' "
                "quantile functions, or fit returns."
            )

    def _held(self, weights: Weights) -> tuple[Weights, Positions]:
        """The weights with any file read, and the position in each asset."""
        self._require_returns()
        weights = optimum.read(weights)
        return weights, as_positions(weights, self.assets, self.left_out, self._source.prices)

    def _replayed(
        self, weights: Weights, held: Positions, kind: Kind, replay: int | None
    ) -> Replayed | None:
        days = self.replay if replay is None else whole_number("replay", replay, 0)
        if replay == 0:
            return None
        return figures.replay_of(self._source, weights, held.weights, kind, days)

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
            share it equally. If it is in money, the weights are shares of its net value, and the
            risk is in money.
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
        own = self._held({str(asset): 1})[1].sizes
        held = self._held(rest)[1]
        capital = capital_of(held.sizes) if held.money else None
        others = held.weights * (1 - own)
        if abs(others.sum()) < 1e-9:
            raise InputError(f"The rest of the portfolio must hold something besides {asset}.")
        grid = np.linspace(0, 1, 21) if weights is None else np.ravel(weights).astype(float)
        if not (len(grid) and np.isfinite(grid).all()):
            raise InputError("weights must be one or more finite numbers.")
        mixes = (one * own + (1 - one) * others / others.sum() for one in grid)
        books = (money(pd.Series(capital * mix, self.assets)) if capital else mix for mix in mixes)
        tables = [
            self.risk(book, levels, kind=kind, intervals=intervals, replay=replay) for book in books
        ]
        table = pd.concat(tables, keys=grid, names=["weight"]).reset_index("weight")
        table.attrs["asset"] = str(asset)
        return table.reset_index(drop=True)


def source_of(scenarios: Scenarios) -> Source:
    """What the optimisers and the stress tests work from."""
    scenarios._require_returns()
    return scenarios._source
