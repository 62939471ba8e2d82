"""The settings of the dynamic-correlation copula."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, ClassVar, Literal

from pydantic import Field

from jaxcop.copulas.settings import Copula
from jaxcop.core.errors import InputError
from jaxcop.core.schema import Inference

# With more series, every long-run correlation is too many parameters for NUTS to be quick.
_MOST_SAMPLED = 4
# With more series, the full likelihood is slow.
MOST_FULL = 30
_DYNAMICS = {
    "tse-tsui": ("a", "b"),
    "dcc": ("a", "b"),
    "adcc": ("a", "b", "g"),
    "constant": (),
    "shrunk": ("a", "b", "g"),
}
_ONLY_SHRUNK = ("half_life", "decoupling")
_NEVER_SHRUNK = (
    "window",
    "targeting",
    "target",
    "shrinkage",
    "likelihood",
    "pairs",
    "regularised",
    "priors",
)


class Dcc(Copula):
    r"""A t or Gaussian copula with DCC (dynamic conditional correlation).

    The whole correlation matrix moves. It reacts to news by `a`, persists by `b`, and reverts to
    the long-run correlations `rho`. The news of `"tse-tsui"` is on average nearer 0 than the
    correlation, so there the path's mean is nearer 0 than `rho`. The `"shrunk"` dynamics, for
    portfolios of many assets, have no `rho`.

    Parameters
    ----------
    family : {"t", "gaussian"}, default "t"
        The t adds joint extremes by the degrees of freedom `nu`.
    dynamics : {"tse-tsui", "dcc", "adcc", "constant", "shrunk"}, default "tse-tsui"
        The recursion of the matrix, as in the Notes. The asymmetric `"adcc"` has an extra reaction
        `g` to joint losses.
    window : int, default 5
        The number of days whose correlation is the news in `"tse-tsui"`, from 2 to 250.
    targeting : bool, optional
        Whether `rho` comes from the sample's correlations, shrunk towards equal ones, and not from
        the likelihood. By default it does with more than 4 series, unless `rho` is fixed or has a
        prior.
    target : {"consistent", "sample"}, default "consistent"
        With targeting, `"consistent"` corrects the sample's correlations for the bias that the
        dynamics give them, and `"sample"` leaves that correction out.
    shrinkage : float, optional
        The weight of equal correlations in the target, from 0 to 1. By default it is the entries'
        sampling variance over their spread.
    likelihood : {"full", "composite"}, optional
        The likelihood of all the series together, or the sum of pairs' log-likelihoods, which gives
        no posterior. Maximum likelihood takes `"composite"` by default with more than 4 series, or
        more than 30 if `targeting` or `regularised` is off. Otherwise the default is `"full"`.
    pairs : int, default 5000
        The most pairs in the composite likelihood.
    regularised : bool, default True
        Whether `b` has a prior that suits daily data, and maximum likelihood heeds the priors and
        removes the bias that a noisy target gives it. `False` gives Ausín and Lopes's flat prior,
        and the plain maximum of the likelihood.
    half_life : float, default 250
        For `"shrunk"` only: the half-life of past days' weights, from 10 to 2,500 days.
    decoupling : float, default 0.5
        For `"shrunk"` only: how far a series' own burst of volatility loosens it from the others,
        from 0 to 2.
    groups : dict, pandas.Series, list, path or "auto", optional
        Each series' group: a mapping by name, a list in column order, the path of a groups file, or
        `"auto"` to learn the groups from the data. They do not enter this copula's density, and
        only name sets of series, as for a portfolio's group limits.
    priors : dict, optional
        Priors that replace the defaults, by parameter name. Each is a NumPyro distribution or its
        text, such as `"Beta(40, 2)"`, and is cut off at the parameter's limits.
    fixed : dict, optional
        Parameters to hold, by name. Each value is a number, a list, or a dict by label for only
        some entries. `rho` is labelled `"FIRST,SECOND"`, and is fixed for every pair or none.

    Notes
    -----
    Let :math:`x_t` be the day's uniforms as quantiles of a unit-variance t with `nu` degrees of
    freedom, or of a normal. The copula's correlation matrix is :math:`Q_t` scaled to a unit
    diagonal. :math:`Q_t` starts at the long-run matrix :math:`\bar{R}`, or with targeting at the
    sample's moments, and follows

    .. math::

        \text{tse-tsui:} \quad Q_{t+1} = (1 - a - b) \bar{R} + a \Psi_t + b Q_t

        \text{dcc:} \quad Q_{t+1} = (1 - a - b) \bar{R} + a x_t x_t^\top + b Q_t

        \text{adcc:} \quad Q_{t+1} = (1 - a - b) \bar{R} + a x_t x_t^\top + b Q_t
            + g \left( n_t n_t^\top - \mathrm{E}[n_t n_t^\top] \right)

        \text{constant:} \quad Q_{t+1} = \bar{R}

    :math:`\bar{R}` is `rho`, and :math:`a`, :math:`b` and :math:`g` are `a`, `b` and `g`.
    :math:`\Psi_t` is the correlation about 0 of the last `window` days' :math:`x`, and
    :math:`n_t = \min(x_t, 0)`. `Model.fit` uses `method="nuts"` (the No-U-Turn sampler) for up to 4
    series and `"mle"` (maximum likelihood) for more, unless it is told otherwise.

    The `"shrunk"` dynamics start from a slow matrix :math:`S_t`: the correlation of past days,
    weighted with the `half_life`, whose eigenvalues are shrunk each day by Ledoit and Wolf's
    method. In these recursions, though not in the density, :math:`x_t` is always the quantile of a
    unit-variance t with 6 degrees of freedom. With :math:`F_t` the part of :math:`S_t` that the
    series' sum explains,

    .. math::

        Q_t = e^{2.5 \tanh(\ell_t / 2.5)} F_t + G_t (S_t - F_t) G_t,
            \qquad G_t = \operatorname{diag}(e^{d \, k_{it} / 2})

        \ell_{t+1} = b \ell_t + a (w_t z_t^2 - 1) - g w_t z_t, \qquad w_t = \frac{11}{8 + z_t^2}

        k_{i,t+1} = 0.97 k_{it} + 0.03 (s_{it} - \bar{s}_t),
            \qquad s_{it} = \frac{7 x_{it}^2}{4 + x_{it}^2}

    So `a`, `b` and `g` move a quicker common level :math:`\ell_t`. Its shock :math:`z_t` is the
    day's mean of :math:`x_t` over its spread across series, in units of what the level led one to
    expect. The burst :math:`k_{it}` rises while series :math:`i` has larger shocks than the others,
    :math:`\bar{s}_t` is the mean across series, and :math:`d` is `decoupling`. These dynamics are
    fitted by maximum likelihood, and refuse `window`, `targeting`, `target`, `shrinkage`,
    `likelihood`, `pairs`, `regularised` and `priors`.

    References
    ----------
    Ausín, M. C. and Lopes, H. F. (2010). Time-varying joint distribution through copulas.
    *Computational Statistics and Data Analysis*.

    Tse, Y. K. and Tsui, A. K. C. (2002). A multivariate generalized autoregressive conditional
    heteroscedasticity model with time-varying correlations. *Journal of Business and Economic
    Statistics*.

    Engle, R. (2002). Dynamic conditional correlation: a simple class of multivariate generalized
    autoregressive conditional heteroskedasticity models. *Journal of Business and Economic
    Statistics*.

    Aielli, G. P. (2013). Dynamic conditional correlation: on properties and estimation. *Journal of
    Business and Economic Statistics*.

    The `"shrunk"` dynamics are jaxcop's own, and build on:

    Ledoit, O. and Wolf, M. (2022). Quadratic shrinkage for large covariance matrices. *Bernoulli*.

    Examples
    --------
    >>> adcc = jc.Model(jc.margins.Gjr(), jc.copulas.Dcc(dynamics="adcc"))
    >>> adcc.copula.parameters
    ('a', 'b', 'g', 'nu', 'rho')

    Normal margins with a Gaussian copula give Engle's original model:

    >>> engle = jc.Model(
    ...     jc.margins.Garch(dist="normal"), jc.copulas.Dcc(family="gaussian", dynamics="dcc")
    ... )
    """

    model = "dcc"
    meanings: ClassVar[Mapping[str, str]] = {
        "a": "reaction of correlations to news",
        "b": "persistence of correlations",
        "g": "extra reaction to joint losses",
        "nu": "degrees of freedom (few: fat tails)",
        "rho": "long-run correlation",
    }
    methods = ("nuts", "mle")

    family: Literal["t", "gaussian"] = "t"
    dynamics: Literal["tse-tsui", "dcc", "adcc", "constant", "shrunk"] = "tse-tsui"
    window: int = Field(5, ge=2, le=250)
    targeting: bool | None = None
    target: Literal["consistent", "sample"] = "consistent"
    shrinkage: float | None = Field(None, ge=0, le=1)
    likelihood: Literal["full", "composite"] | None = None
    pairs: int = Field(5000, ge=1)
    """The most pairs in the composite likelihood."""
    regularised: bool = True
    half_life: float = Field(250.0, ge=10, le=2500)
    decoupling: float = Field(0.5, ge=0, le=2)

    def model_post_init(self, context: Any, /) -> None:
        """Refuse settings that these dynamics would ignore."""
        super().model_post_init(context)
        shrunk = self.dynamics == "shrunk"
        for name in _NEVER_SHRUNK if shrunk else _ONLY_SHRUNK:
            default = type(self).model_fields[name].get_default(call_default_factory=True)
            if getattr(self, name) != default:
                raise ValueError(f"{name} does not apply to copula.dynamics = {self.dynamics!r}.")

    @property
    def variant(self) -> str | None:
        """The shrunk dynamics have an estimator and a fit of their own."""
        return "shrunk" if self.dynamics == "shrunk" else None

    @property
    def allows_joint(self) -> bool:
        """Its density is differentiable in the uniforms."""
        return self.dynamics != "shrunk"

    @property
    def parameters(self) -> tuple[str, ...]:
        """The names of the model's parameters."""
        shape = ["nu"] * (self.family == "t")
        return (*_DYNAMICS[self.dynamics], *shape, *["rho"] * (self.dynamics != "shrunk"))

    def method(self, inference: Inference, series: int) -> str:
        """NUTS for a few series, and otherwise maximum likelihood."""
        if self.dynamics == "shrunk":
            if inference.joint or inference.method not in (None, "mle"):
                raise InputError(
                    "copula.dynamics=shrunk is fitted in two stages by maximum likelihood. Leave "
                    "out inference.method and inference.joint."
                )
            return "mle"
        small = inference.joint or (series <= _MOST_SAMPLED and self.likelihood != "composite")
        method = super().method(inference, series) if inference.method or small else "mle"
        if method == "nuts" and self.likelihood == "composite":
            raise InputError(
                "A composite likelihood gives no posterior. Use inference.method=mle, or "
                "copula.likelihood=full."
            )
        if method == "mle" and inference.joint:
            raise InputError(
                "inference.joint samples one posterior, so it needs inference.method=nuts."
            )
        if method == "mle" and "rho" in self.priors:
            raise InputError("copula.priors.rho needs inference.method=nuts.")
        return method

    def settled(self, series: int, method: str) -> Dcc:
        """These settings, with the choices that depend on size made."""
        own_rho = "rho" in self.fixed or "rho" in self.priors
        targeting = self.targeting
        if targeting is None:
            targeting = series > _MOST_SAMPLED and not own_rho
        if targeting and own_rho:
            raise InputError(
                "With copula.targeting, rho is the sample's: it can have no prior and cannot be "
                "fixed."
            )
        # The noise in a target biases the full likelihood (Pakel and others, 2021).
        most = _MOST_SAMPLED if targeting and self.regularised else MOST_FULL
        large = series > most and method == "mle"
        return self.replace(
            targeting=targeting, likelihood=self.likelihood or ("composite" if large else "full")
        )
