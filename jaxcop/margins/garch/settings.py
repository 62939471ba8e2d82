"""The settings of the GARCH family."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import ClassVar, Literal

from pydantic import Field

from jaxcop.margins.settings import Parametric


def _numbered(name: str, count: int) -> list[str]:
    return [name if lag == 0 else f"{name}{lag + 1}" for lag in range(count)]


def parameter_names(model: str, ar: int, ma: int, p: int, q: int, dist: str) -> list[str]:
    """In the order of a parameter vector."""
    return [
        "mu",
        *(f"phi{lag + 1}" for lag in range(ar)),
        *(f"theta{lag + 1}" for lag in range(ma)),
        "omega",
        *_numbered("alpha", p),
        *_numbered("leverage", 0 if model == "garch" else p),
        *_numbered("beta", q),
        *{"t": ["nu"], "skew-t": ["nu", "gamma"]}.get(dist, []),
    ]


class Garch(Parametric):
    r"""A GARCH (generalised autoregressive conditional heteroskedasticity) margin.

    Each series is fitted on its own. Its variance rises after a large shock of either sign, and
    then decays.

    Parameters
    ----------
    ar : int, default 1
        The number of past returns in the mean, from 0 to 20.
    ma : int, default 0
        The number of past shocks in the mean, from 0 to 10.
    p : int, default 1
        The number of past shocks in the variance, from 1 to 10.
    q : int, default 1
        The number of past variances in the variance, from 0 to 10.
    dist : {"t", "normal", "skew-t", "empirical", "evt"}, default "t"
        The innovations' distribution. The t has the degrees of freedom `nu`, and the generalised
        hyperbolic skew-t adds the skewness `gamma`. `"empirical"` fits by normal quasi-likelihood
        and then uses the residuals' own distribution. `"evt"` (extreme value theory) does the same,
        and gives each tail a generalised Pareto law.
    tail_share : float, default 0.1
        The share of the residuals in each Pareto tail, from 0.01 to 0.3. Only `"evt"` takes it.
    method : {"mle", "mcmc"}, default "mle"
        Maximum likelihood with robust standard errors, or posterior draws by NUTS (the No-U-Turn
        sampler).
    nu_prior : {"gamma", "half-cauchy"}, optional
        The prior of `nu` when it is sampled. The default is `"half-cauchy"` in a joint fit, and
        otherwise `"gamma"`.
    priors : dict, optional
        Priors by parameter name, each a NumPyro distribution or its text, which all the series
        share. They need `method="mcmc"` or a joint fit. A prior replaces that of `nu` or `gamma`,
        and multiplies the flat prior of any other parameter.
    fixed : dict, optional
        Parameters to hold, by name, as in `{"mu": 0}`. Each value is a number, a list by series, or
        a dict that names only some series. Values are in the units of the returns.

    Notes
    -----
    The log return :math:`r_t` has an ARMA (autoregressive moving-average) mean and a shock
    :math:`a_t` with the variance :math:`h_t`:

    .. math::

        r_t = \mu + \sum_{k=1}^{\mathrm{ar}} \phi_k r_{t-k}
            + \sum_{k=1}^{\mathrm{ma}} \theta_k a_{t-k} + a_t, \qquad a_t = \sqrt{h_t} \, z_t

        h_t = \omega + \sum_{k=1}^{p} \alpha_k a_{t-k}^2 + \sum_{k=1}^{q} \beta_k h_{t-k}

    The innovations :math:`z_t` are independent draws from `dist`, with mean 0 and variance 1. In
    the mean, :math:`\mu` is `mu`, :math:`\phi_k` is `phi1`, `phi2` and so on, and :math:`\theta_k`
    is `theta1`, `theta2` and so on. In the variance, :math:`\omega` is the intercept `omega`,
    :math:`\alpha_1` is the reaction `alpha` and :math:`\beta_1` is the persistence `beta`. Later
    lags are `alpha2`, `beta2` and so on.

    Estimates are stationary, and no lag of the variance has a negative weight. The recursion starts
    from the sample's mean squared shock, and skips missing days.

    References
    ----------
    Bollerslev, T. (1986). Generalized autoregressive conditional heteroskedasticity. *Journal of
    Econometrics*.

    Aas, K. and Haff, I. H. (2006). The generalized hyperbolic skew Student's t-distribution.
    *Journal of Financial Econometrics*.

    McNeil, A. J. and Frey, R. (2000). Estimation of tail-related risk measures for heteroscedastic
    financial time series: an extreme value approach. *Journal of Empirical Finance*.

    Examples
    --------
    >>> garch = jc.Model(jc.margins.Garch(dist="skew-t"), jc.copulas.Dcc())
    >>> garch.margins.parameters
    ['mu', 'phi1', 'omega', 'alpha', 'beta', 'nu', 'gamma']

    With every parameter fixed, a fit only filters. This is the RiskMetrics variance:

    >>> held = {"mu": 0, "omega": 0, "alpha": 0.06, "beta": 0.94}
    >>> riskmetrics = jc.margins.Garch(ar=0, dist="normal", fixed=held)
    """

    model = "garch"
    meanings: ClassVar[Mapping[str, str]] = {
        "mu": "intercept of the daily mean",
        "phi": "weight of a past return in the mean",
        "theta": "weight of a past shock in the mean",
        "omega": "intercept of the variance",
        "alpha": "reaction of the variance to a shock",
        "leverage": "how falls and rises differ in effect",
        "beta": "persistence of the variance",
        "nu": "degrees of freedom (few: fat tails)",
        "gamma": "skewness (negative: large falls)",
        "lower_threshold": "where the loss tail starts",
        "lower_shape": "heaviness of the loss tail",
        "lower_scale": "width of the loss tail",
        "upper_threshold": "where the gain tail starts",
        "upper_shape": "heaviness of the gain tail",
        "upper_scale": "width of the gain tail",
    }

    ar: int = Field(1, ge=0, le=20)
    ma: int = Field(0, ge=0, le=10)
    p: int = Field(1, ge=1, le=10)
    q: int = Field(1, ge=0, le=10)
    dist: Literal["t", "normal", "skew-t", "empirical", "evt"] = "t"
    tail_share: float = Field(0.1, ge=0.01, le=0.3)
    method: Literal["mle", "mcmc"] = "mle"
    nu_prior: Literal["gamma", "half-cauchy"] | None = None
    """When sampled. The default is `half-cauchy` in a joint fit, and otherwise `gamma`."""

    def model_post_init(self, context: object, /) -> None:
        """Refuse a setting that would be ignored."""
        super().model_post_init(context)
        if self.dist != "evt" and self.tail_share != type(self).model_fields["tail_share"].default:
            raise ValueError("tail_share applies only to margins.dist = 'evt'.")

    @property
    def parameters(self) -> list[str]:
        """The names of the model's parameters."""
        return parameter_names(self.model, self.ar, self.ma, self.p, self.q, self.dist)

    @property
    def ranked(self) -> bool:
        """Whether the innovations' distribution comes from the residuals."""
        return self.dist in ("empirical", "evt")

    @property
    def allows_joint(self) -> bool:
        """Ranks have no gradient."""
        return not self.ranked

    @property
    def fewest_days(self) -> int:
        """Ten observations for each coefficient, and ten in each Pareto tail."""
        in_tails = math.ceil(10 / self.tail_share) * (self.dist == "evt")
        return max(10 * (2 + self.ar + self.ma + self.p + self.q), in_tails)


class Gjr(Garch):
    r"""A GJR (Glosten, Jagannathan and Runkle) margin, in which falls and rises differ.

    It is the GARCH (generalised autoregressive conditional heteroskedasticity) margin `Garch`, with
    `leverage` added to `alpha` after a negative shock.

    Parameters
    ----------
    ar : int, default 1
        The number of past returns in the mean, from 0 to 20.
    ma : int, default 0
        The number of past shocks in the mean, from 0 to 10.
    p : int, default 1
        The number of past shocks in the variance, from 1 to 10.
    q : int, default 1
        The number of past variances in the variance, from 0 to 10.
    dist : {"t", "normal", "skew-t", "empirical", "evt"}, default "t"
        The innovations' distribution. The t has the degrees of freedom `nu`, and the generalised
        hyperbolic skew-t adds the skewness `gamma`. `"empirical"` fits by normal quasi-likelihood
        and then uses the residuals' own distribution. `"evt"` (extreme value theory) does the same,
        and gives each tail a generalised Pareto law.
    tail_share : float, default 0.1
        The share of the residuals in each Pareto tail, from 0.01 to 0.3. Only `"evt"` takes it.
    method : {"mle", "mcmc"}, default "mle"
        Maximum likelihood with robust standard errors, or posterior draws by NUTS (the No-U-Turn
        sampler).
    nu_prior : {"gamma", "half-cauchy"}, optional
        The prior of `nu` when it is sampled. The default is `"half-cauchy"` in a joint fit, and
        otherwise `"gamma"`.
    priors : dict, optional
        Priors by parameter name, each a NumPyro distribution or its text, which all the series
        share. They need `method="mcmc"` or a joint fit. A prior replaces that of `nu` or `gamma`,
        and multiplies the flat prior of any other parameter.
    fixed : dict, optional
        Parameters to hold, by name, as in `{"mu": 0}`. Each value is a number, a list by series, or
        a dict that names only some series. Values are in the units of the returns.

    Notes
    -----
    The log return :math:`r_t` has an ARMA (autoregressive moving-average) mean and a shock
    :math:`a_t` with the variance :math:`h_t`:

    .. math::

        r_t = \mu + \sum_{k=1}^{\mathrm{ar}} \phi_k r_{t-k}
            + \sum_{k=1}^{\mathrm{ma}} \theta_k a_{t-k} + a_t, \qquad a_t = \sqrt{h_t} \, z_t

        h_t = \omega + \sum_{k=1}^{p} (\alpha_k + \ell_k \mathbf{1}[a_{t-k} < 0]) \, a_{t-k}^2
            + \sum_{k=1}^{q} \beta_k h_{t-k}

    The innovations :math:`z_t` are independent draws from `dist`, with mean 0 and variance 1. In
    the mean, :math:`\mu` is `mu`, :math:`\phi_k` is `phi1`, `phi2` and so on, and :math:`\theta_k`
    is `theta1`, `theta2` and so on. In the variance, :math:`\omega` is the intercept `omega`,
    :math:`\alpha_1` is the reaction `alpha`, :math:`\ell_1` is the extra reaction to a fall,
    `leverage`, and :math:`\beta_1` is the persistence `beta`. Later lags are `alpha2`, `leverage2`,
    `beta2` and so on.

    A positive `leverage` makes a fall raise the variance more than a rise does. With one lag,
    estimates keep :math:`\alpha_1 + \ell_1 / 2 + \beta_1 < 1`, which gives a finite long-run
    variance if the innovations are symmetric.

    References
    ----------
    Glosten, L. R., Jagannathan, R. and Runkle, D. E. (1993). On the relation between the expected
    value and the volatility of the nominal excess return on stocks. *Journal of Finance*.

    Examples
    --------
    >>> gjr = jc.Model(jc.margins.Gjr(ar=0), jc.copulas.Dcc())
    >>> gjr.margins.parameters
    ['mu', 'omega', 'alpha', 'leverage', 'beta', 'nu']
    """

    model = "gjr"


class Egarch(Garch):
    r"""An exponential GARCH margin, whose recursion is for the log variance.

    GARCH stands for generalised autoregressive conditional heteroskedasticity. Here the log
    variance reacts to the size of the standardised shock by `alpha`, and to its signed value by
    `leverage`.

    Parameters
    ----------
    ar : int, default 1
        The number of past returns in the mean, from 0 to 20.
    ma : int, default 0
        The number of past shocks in the mean, from 0 to 10.
    p : int, default 1
        The number of past shocks in the variance, from 1 to 10.
    q : int, default 1
        The number of past variances in the variance, from 0 to 10.
    dist : {"t", "normal", "skew-t", "empirical", "evt"}, default "t"
        The innovations' distribution. The t has the degrees of freedom `nu`, and the generalised
        hyperbolic skew-t adds the skewness `gamma`. `"empirical"` fits by normal quasi-likelihood
        and then uses the residuals' own distribution. `"evt"` (extreme value theory) does the same,
        and gives each tail a generalised Pareto law.
    tail_share : float, default 0.1
        The share of the residuals in each Pareto tail, from 0.01 to 0.3. Only `"evt"` takes it.
    method : {"mle", "mcmc"}, default "mle"
        Maximum likelihood with robust standard errors, or posterior draws by NUTS (the No-U-Turn
        sampler).
    nu_prior : {"gamma", "half-cauchy"}, optional
        The prior of `nu` when it is sampled. The default is `"half-cauchy"` in a joint fit, and
        otherwise `"gamma"`.
    priors : dict, optional
        Priors by parameter name, each a NumPyro distribution or its text, which all the series
        share. They need `method="mcmc"` or a joint fit. A prior replaces that of `nu` or `gamma`,
        and multiplies the flat prior of any other parameter.
    fixed : dict, optional
        Parameters to hold, by name, as in `{"mu": 0}`. Each value is a number, a list by series, or
        a dict that names only some series. Values are in the units of the returns.

    Notes
    -----
    The log return :math:`r_t` has an ARMA (autoregressive moving-average) mean and a shock
    :math:`a_t` with the variance :math:`h_t`:

    .. math::

        r_t = \mu + \sum_{k=1}^{\mathrm{ar}} \phi_k r_{t-k}
            + \sum_{k=1}^{\mathrm{ma}} \theta_k a_{t-k} + a_t, \qquad a_t = \sqrt{h_t} \, z_t

        \log h_t = \omega
            + \sum_{k=1}^{p} \left[ \alpha_k (|z_{t-k}| - \sqrt{2 / \pi}) + \ell_k z_{t-k} \right]
            + \sum_{k=1}^{q} \beta_k \log h_{t-k}

    The innovations :math:`z_t` are independent draws from `dist`, with mean 0 and variance 1. In
    the mean, :math:`\mu` is `mu`, :math:`\phi_k` is `phi1`, `phi2` and so on, and :math:`\theta_k`
    is `theta1`, `theta2` and so on. In the log variance, :math:`\omega` is the intercept `omega`,
    :math:`\alpha_1` is `alpha`, :math:`\ell_1` is `leverage` and :math:`\beta_1` is the persistence
    `beta`. Later lags are `alpha2`, `leverage2`, `beta2` and so on.

    A negative `leverage` makes a fall raise the variance more than a rise does, which is the
    opposite sign to that in `Gjr`. The constant :math:`\sqrt{2 / \pi}` is the mean size of a
    standard normal, and is used whatever `dist` is.

    References
    ----------
    Nelson, D. B. (1991). Conditional heteroskedasticity in asset returns: a new approach.
    *Econometrica*.

    Examples
    --------
    >>> egarch = jc.Model(jc.margins.Egarch(ar=0, dist="normal"), jc.copulas.Dcc())
    >>> egarch.margins.parameters
    ['mu', 'omega', 'alpha', 'leverage', 'beta']
    """

    model = "egarch"
