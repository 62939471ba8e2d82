"""The settings of the stochastic-volatility margin."""

from __future__ import annotations

from collections.abc import Mapping
from typing import ClassVar, Literal

from pydantic import Field

from jaxcop.core.schema import Inference
from jaxcop.inference.settings import Names
from jaxcop.margins.settings import Parametric


class StochasticVolatility(Parametric):
    r"""A margin whose log variance is a latent first-order autoregression.

    Volatility has shocks of its own, so past returns do not determine it. The model is sampled by
    particle Gibbs, and the uniforms come from a particle filter at the posterior mean.

    Parameters
    ----------
    ar : int, default 1
        The number of past returns in the mean, from 0 to 20.
    dist : {"t", "normal", "skew-t"}, default "t"
        The errors' distribution, given the log variance.
    method : {"mcmc"}, default "mcmc"
        Markov chain Monte Carlo, which is the only method for this margin.
    leverage : bool, default True
        Whether today's error is correlated with the step to tomorrow's log variance.
    covariates : list of str, optional
        The names of up to 20 observed covariates in the mean. `Model.fit` takes their values.
    particles : int, default 8
        The sampler's particles for each series, from 2 to 4,096.
    resample_every : int, default 4
        The days between the sampler's resampling steps, from 1 to 1,000.
    filter_particles : int, default 4096
        The particles of the filter that gives the uniforms, from 32 to 1,000,000. The uniforms'
        Monte Carlo error falls with the square root of this number.
    priors : dict, optional
        Priors that replace the defaults, by parameter name. Each is a NumPyro distribution or its
        text, which all the series share.
    fixed : dict, optional
        Parameters to hold, by name, as in `{"mu": 0}`. Each value is a number, a list by series, or
        a dict that names only some series. Values are in the units of the returns.

    Notes
    -----
    With the log return :math:`r_t`, the covariates :math:`x_{jt}` and the log of the squared scale
    :math:`h_t`, which is the log variance if the errors are normal:

    .. math::

        r_t = \mu + \sum_{k=1}^{\mathrm{ar}} \phi_k r_{t-k} + \sum_j \beta_j x_{jt}
            + \gamma \delta_t + \sqrt{\delta_t} \, e^{h_t / 2} \varepsilon_t

        h_{t+1} = m + \psi (h_t - m) + \sigma \eta_t,
            \qquad \operatorname{corr}(\varepsilon_t, \eta_t) = \ell

    :math:`\varepsilon_t` and :math:`\eta_t` are standard normal. The mixing variable
    :math:`\delta_t`, which fattens the tails, is inverse gamma :math:`(\nu / 2, \nu / 2)` for the t
    and the skew-t, and 1 for the normal. Only the skew-t has :math:`\gamma`.

    :math:`\mu` is `mu`, :math:`\phi_k` is `phi1`, `phi2` and so on, and :math:`\beta_j` is
    `beta_NAME` for the covariate of that name. :math:`m` is `level`, :math:`\psi` is `persistence`,
    :math:`\sigma^2` is `sigma2`, :math:`\ell` is `leverage`, :math:`\nu` is `nu` and :math:`\gamma`
    is `gamma`.

    Missing days are skipped, and a zero return that follows another counts as missing.

    References
    ----------
    Creal, D. D. and Tsay, R. S. (2015). High dimensional dynamic stochastic copula models. *Journal
    of Econometrics*.

    Examples
    --------
    >>> sv = jc.Model(jc.margins.StochasticVolatility(ar=0), jc.copulas.StochasticFactor())
    >>> sv.margins.parameters
    ['mu', 'level', 'persistence', 'sigma2', 'leverage', 'nu']
    """

    model = "sv"
    meanings: ClassVar[Mapping[str, str]] = {
        "mu": "intercept of the daily mean",
        "phi": "weight of a past return in the mean",
        "beta": "weight of a covariate in the mean",
        "level": "long-run log variance",
        "persistence": "persistence of the log variance",
        "sigma2": "variance of its daily step",
        "leverage": "correlation of returns and volatility",
        "nu": "degrees of freedom (few: fat tails)",
        "gamma": "skewness (negative: large falls)",
    }

    ar: int = Field(1, ge=0, le=20)
    dist: Literal["t", "normal", "skew-t"] = "t"
    method: Literal["mcmc"] = "mcmc"
    leverage: bool = True
    covariates: Names = Field(default_factory=list, max_length=20)
    particles: int = Field(8, ge=2, le=4096)
    resample_every: int = Field(4, ge=1, le=1000)
    filter_particles: int = Field(4096, ge=32, le=1_000_000)

    def chain_load(self, inference: Inference) -> float:
        """A sweep's work grows with its particles."""
        return self.particles / 2

    @property
    def coefficients(self) -> list[str]:
        """The names of the mean's parameters."""
        return [
            "mu",
            *(f"phi{lag + 1}" for lag in range(self.ar)),
            *(f"beta_{name}" for name in self.covariates),
        ]

    @property
    def parameters(self) -> list[str]:
        """The names of the model's parameters."""
        tails = {"normal": [], "t": ["nu"], "skew-t": ["nu", "gamma"]}[self.dist]
        leverage = ["leverage"] * self.leverage
        return [*self.coefficients, "level", "persistence", "sigma2", *leverage, *tails]

    @property
    def fewest_days(self) -> int:
        """Ten observations for each coefficient."""
        return 10 * (3 + len(self.coefficients))
