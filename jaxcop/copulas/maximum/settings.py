"""The settings of the max-copula and the mixture copula."""

from __future__ import annotations

from collections.abc import Mapping
from typing import ClassVar, Literal, Self

from pydantic import Field

from jaxcop.copulas.settings import Copula


class Max(Copula):
    r"""A max-copula, in which each series' loss is the larger of a calm one and a crisis one.

    Empirical margins give the paper's semiparametric estimator, and any others work too.

    Parameters
    ----------
    family : str, default "gaussian-gumbel"
        The two components: `"gaussian-gumbel"`, `"gaussian-clayton"`, `"gaussian-t"`, `"t-gumbel"`
        or `"t-clayton"`. One of `"gaussian"`, `"t"`, `"gumbel"` and `"clayton"` fits that component
        alone.
    groups : dict, pandas.Series, list, path or "auto", optional
        Each series' group: a mapping by name, a list in column order, the path of a groups file, or
        `"auto"` to learn the groups from the data. With two groups or more, `beta` is by group,
        each group has a factor with the loading `gamma`, and `alpha` has a value between groups and
        one at least as large within each.
    starts : int, default 3
        The number of points from which the composite likelihood is maximised, from 1 to 100.
    optimum : {"dependent", "highest"}, default "dependent"
        The likelihood often has another peak, where the second component is independence.
        `"dependent"` takes the highest peak at which that component has a Kendall's tau above 0.05
        (for `"gaussian-t"`, a correlation), if there is one. `"highest"` takes the highest of all.
    pairs : int, default 6000
        The most pairs of series in the composite likelihood.
    bootstrap : int, default 0
        The number of simulated panels to refit, up to 100,000. Their spread replaces the sandwich
        standard errors, and they give the Cramér-von Mises test of fit.
    priors : dict, optional
        NumPyro distributions or their text, by parameter name. Here a prior only sets limits.
    fixed : dict, optional
        Parameters to hold, by name. Each value is a number, a list, or a dict by label for only
        some entries.

    Notes
    -----
    Draw :math:`V` from the first component :math:`C_1` and, independently, :math:`W` from the
    second, :math:`C_2`. The uniform :math:`U_i` of series :math:`i`'s loss, and the copula, are

    .. math::

        U_i = \max \left( V_i^{1 / c}, \, W_i^{1 / (1 - c)} \right),
            \qquad C(u) = C_1(u^c) \, C_2(u^{1 - c})

    where :math:`c` is `c`, the first component's weight, and powers apply to each entry. A Gaussian
    or t copula in the first place has one factor with the loadings :math:`\beta`, which are `beta`.
    Its correlations are

    .. math::

        R_{ij} = \beta_i \beta_j \quad \text{or, with groups,} \quad
        R_{ij} = \frac{\beta_g \beta_h + \gamma_g^2 \mathbf{1}[g = h]}
            {\sqrt{(1 + \beta_g^2 + \gamma_g^2) (1 + \beta_h^2 + \gamma_h^2)}}

    for series :math:`i` in group :math:`g` and :math:`j` in group :math:`h`, where :math:`\gamma`
    is `gamma`. Any other component has the parameter `alpha`: that of the Gumbel or Clayton copula,
    or the correlation of a t copula in the second place. A t component has the degrees of freedom
    `nu`.

    Pass returns as usual. They are flipped to losses, so the Gumbel's tail is the returns' lower
    tail and the Clayton's is their upper one. Joint gains have tail dependence in the limit only if
    both components do. The copula is static, and is fitted by maximising a composite likelihood,
    the sum of pairs' log-likelihoods.

    References
    ----------
    Zhao, Z. and Zhang, Z. (2018). Semiparametric dynamic max-copula model for multivariate time
    series. *Journal of the Royal Statistical Society B*.

    Examples
    --------
    >>> maximum = jc.Model(jc.margins.Garch(dist="empirical"), jc.copulas.Max(family="t-gumbel"))
    >>> maximum.copula.components
    ('t', 'gumbel')
    """

    model = "max"
    meanings: ClassVar[Mapping[str, str]] = {
        "c": "weight of the first component",
        "alpha": "strength of a component's dependence",
        "beta": "loading on the common factor",
        "gamma": "loading on the group's factor",
        "nu": "degrees of freedom (few: fat tails)",
    }
    methods = ("mle",)
    kept = 100

    family: Literal[
        "gaussian-gumbel",
        "gaussian-clayton",
        "gaussian-t",
        "t-gumbel",
        "t-clayton",
        "gaussian",
        "t",
        "gumbel",
        "clayton",
    ] = "gaussian-gumbel"
    starts: int = Field(3, ge=1, le=100)
    optimum: Literal["dependent", "highest"] = "dependent"
    pairs: int = Field(6000, ge=1)
    bootstrap: int = Field(0, ge=0, le=100_000)

    def for_refits(self) -> Self:
        """Without a bootstrap of its own."""
        return self.replace(bootstrap=0)

    @property
    def components(self) -> tuple[str, ...]:
        """The components' families."""
        return tuple(self.family.split("-"))

    @property
    def parameters(self) -> tuple[str, ...]:
        """The names of the model's parameters. `gamma` applies only to two groups or more."""
        two = len(self.components) == 2
        factors = self.components[0] in ("gaussian", "t")
        has = {
            "c": two,
            "alpha": two or not factors,
            "beta": factors,
            "gamma": factors,
            "nu": "t" in self.components,
        }
        return tuple(name for name in has if has[name])


class Mixture(Max):
    r"""A mixture of two copulas, of which one drives all the series on any given day.

    It has the components and the settings of `Max`, in which each series takes the larger of its
    two losses instead.

    Parameters
    ----------
    family : str, default "gaussian-gumbel"
        The two components: `"gaussian-gumbel"`, `"gaussian-clayton"`, `"gaussian-t"`, `"t-gumbel"`
        or `"t-clayton"`. One of `"gaussian"`, `"t"`, `"gumbel"` and `"clayton"` fits that component
        alone.
    groups : dict, pandas.Series, list, path or "auto", optional
        Each series' group: a mapping by name, a list in column order, the path of a groups file, or
        `"auto"` to learn the groups from the data. With two groups or more, `beta` is by group,
        each group has a factor with the loading `gamma`, and `alpha` has a value between groups and
        one at least as large within each.
    starts : int, default 3
        The number of points from which the composite likelihood is maximised, from 1 to 100.
    optimum : {"dependent", "highest"}, default "dependent"
        The likelihood often has another peak, where the second component is independence.
        `"dependent"` takes the highest peak at which that component has a Kendall's tau above 0.05
        (for `"gaussian-t"`, a correlation), if there is one. `"highest"` takes the highest of all.
    pairs : int, default 6000
        The most pairs of series in the composite likelihood.
    bootstrap : int, default 0
        The number of simulated panels to refit, up to 100,000. Their spread replaces the sandwich
        standard errors, and they give the Cramér-von Mises test of fit.
    priors : dict, optional
        NumPyro distributions or their text, by parameter name. Here a prior only sets limits.
    fixed : dict, optional
        Parameters to hold, by name. Each value is a number, a list, or a dict by label for only
        some entries.

    Notes
    -----
    Each day the losses follow the first component :math:`C_1` with the probability :math:`c`, which
    is `c`, and otherwise the second, :math:`C_2`. The copula of their uniforms :math:`u` is

    .. math::

        C(u) = c \, C_1(u) + (1 - c) \, C_2(u)

    A Gaussian or t copula in the first place has one factor with the loadings :math:`\beta`, which
    are `beta`. Its correlations are

    .. math::

        R_{ij} = \beta_i \beta_j \quad \text{or, with groups,} \quad
        R_{ij} = \frac{\beta_g \beta_h + \gamma_g^2 \mathbf{1}[g = h]}
            {\sqrt{(1 + \beta_g^2 + \gamma_g^2) (1 + \beta_h^2 + \gamma_h^2)}}

    for series :math:`i` in group :math:`g` and :math:`j` in group :math:`h`, where :math:`\gamma`
    is `gamma`. Any other component has the parameter `alpha`: that of the Gumbel or Clayton copula,
    or the correlation of a t copula in the second place. A t component has the degrees of freedom
    `nu`.

    Pass returns as usual. They are flipped to losses, so the Gumbel's tail is the returns' lower
    tail and the Clayton's is their upper one. The copula is static, and is fitted by maximising a
    composite likelihood, the sum of pairs' log-likelihoods.

    References
    ----------
    The mixture is the model with which this paper compares the max-copula:

    Zhao, Z. and Zhang, Z. (2018). Semiparametric dynamic max-copula model for multivariate time
    series. *Journal of the Royal Statistical Society B*.

    Examples
    --------
    >>> copula = jc.copulas.Mixture(family="gaussian-clayton", fixed={"c": 0.8})
    >>> jc.Model(jc.margins.Garch(dist="empirical"), copula).copula.components
    ('gaussian', 'clayton')
    """

    model = "mixture"
