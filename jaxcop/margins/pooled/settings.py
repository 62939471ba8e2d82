"""The settings of pooled margins."""

from __future__ import annotations

from collections.abc import Mapping
from typing import ClassVar

from pydantic import Field

from jaxcop.margins.settings import Parametric

SHARED = ("a_common", "leverage", "b_common", "a", "b")


class Pooled(Parametric):
    r"""Student t margins that share a volatility factor, their dynamics and a prior for the tails.

    Separate fits give noisy relative volatilities, and a portfolio optimiser leans on that noise.
    Pooling removes much of it. The series should be of one kind, such as stocks.

    Parameters
    ----------
    half_life : float, default 250
        The half-life, in days, with which each series' level of volatility follows its past. It
        lies from 10 to 100,000.
    mean_prior : float, default 0.01
        The prior standard deviation of a series' mean `mu`, as a share of its daily standard
        deviation, up to 10. The default shrinks means hard, so raise it before you give a portfolio
        a `target_mean`. A mean that the data state beyond doubt, such as a bill fund's, is not
        shrunk.
    damping : float, default 0
        The share, from 0 to 1, that is taken off the estimate of `a`, a series' reaction to its own
        shocks. It costs a little likelihood, and steadies optimal weights.
    priors : dict, optional
        Priors by parameter name, each a NumPyro distribution or its text. They replace the normal
        priors that penalise the likelihood.
    fixed : dict, optional
        Parameters to hold, by name, as in `{"mu": 0}`. Each value is a number, a list by series, or
        a dict that names only some series. Values are in the units of the returns.

    Notes
    -----
    The log return of series :math:`i` has a log variance :math:`v_{it}` of three parts: a slow
    level :math:`m_{it}`, a common factor :math:`c_t` and the series' own part :math:`o_{it}`.

    .. math::

        r_{it} = \mu_i + e^{v_{it} / 2} z_{it}, \qquad v_{it} = m_{it} + c_t + o_{it}

    The innovation :math:`z_{it}` is a unit-variance t with :math:`\nu_i` degrees of freedom. The
    two quick parts follow the score :math:`s_{it}`, which is twice the slope of the day's log
    density in :math:`v_{it}`. A bar is the mean over the series seen that day.

    .. math::

        w_{it} = \frac{\nu_i + 1}{\nu_i - 2 + z_{it}^2}, \qquad s_{it} = w_{it} z_{it}^2 - 1

        c_{t+1} = b_c c_t + a_c \bar{s}_t - \ell \, \overline{w z}_t

        o_{i,t+1} = b \, o_{it} + a (s_{it} - \bar{s}_t)

    :math:`\mu_i` and :math:`\nu_i` are `mu` and `nu`, by series. All the series share the other
    five: :math:`a_c` is `a_common`, :math:`b_c` is `b_common`, :math:`\ell` is `leverage`, and
    :math:`a` and :math:`b` are `a` and `b`.

    The level is not a parameter. It is the mean of :math:`v_{it} + s_{it} (\nu_i + 3) / \nu_i` over
    the series' past days, weighted with the `half_life`. It has no long-run value to return to, so
    forecasts are meant for months and not years. Estimation maximises one penalised likelihood that
    takes the series as independent, and a series needs 40 observations.

    References
    ----------
    The model is jaxcop's own. Its recursions are of the GAS (generalised autoregressive score)
    kind, for which see:

    Creal, D., Koopman, S. J. and Lucas, A. (2013). Generalized autoregressive score models with
    applications. *Journal of Applied Econometrics*.

    Examples
    --------
    >>> pooled = jc.Model(jc.margins.Pooled(damping=0.5), jc.copulas.Dcc(dynamics="shrunk"))
    >>> pooled.margins.parameters
    ('a_common', 'leverage', 'b_common', 'a', 'b', 'mu', 'nu')
    """

    model = "pooled"
    meanings: ClassVar[Mapping[str, str]] = {
        "a_common": "reaction of the shared volatility",
        "leverage": "extra reaction to a falling market",
        "b_common": "persistence of the shared volatility",
        "a": "reaction to a series' own shock",
        "b": "persistence of its own volatility",
        "mu": "mean daily return",
        "nu": "degrees of freedom (few: fat tails)",
    }

    half_life: float = Field(250.0, ge=10, le=100_000)
    mean_prior: float = Field(0.01, gt=0, le=10)
    damping: float = Field(0.0, ge=0, le=1)

    @property
    def parameters(self) -> tuple[str, ...]:
        """The names of the model's parameters."""
        return (*SHARED, "mu", "nu")

    @property
    def fewest_days(self) -> int:
        """The days that a series' starting variance is taken from."""
        return 40
