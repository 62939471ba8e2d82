"""The settings of the GAS one-factor copula and of its static case."""

from __future__ import annotations

from collections.abc import Mapping
from typing import ClassVar, Literal

from pydantic import Field

from jaxcop.copulas.settings import Copula
from jaxcop.core.errors import InputError
from jaxcop.core.schema import Inference

_SHAPES = {"gaussian": (), "t": ("nu",), "skew-t": ("nu", "gamma")}


class GasFactor(Copula):
    r"""A factor copula whose loadings follow a GAS (generalised autoregressive score) recursion.

    One latent market factor drives all the series. Each day, every loading takes a step in the
    direction that would have made that day more likely.

    Parameters
    ----------
    family : {"t", "gaussian", "skew-t"}, default "t"
        The t adds joint extremes by the degrees of freedom `nu`, and the skew-t makes the two tails
        differ by the skewness `gamma`. Each group has its own.
    groups : dict, pandas.Series, list, path or "auto", optional
        Each series' group: a mapping by name, a list in column order, the path of a groups file, or
        `"auto"` to learn the groups from the data. Without groups, all the series form one.
    block_equal : bool, default False
        Whether the series of a group share one `f_c`, and one `h_c`. Otherwise each series has its
        own.
    sector_factors : bool, default False
        Whether each group has a latent factor too, for the dependence that the market factor
        leaves. It needs two groups or more.
    sector_dynamic : bool, default False
        Whether the loadings on the groups' factors move, by `a_sector` and `b_sector`. It needs
        `sector_factors`.
    extra_factors : int, default 0
        The number of further factors, with constant loadings `w`, for dependence across the groups.
        There can be one for every four series, and at most 12. They need `sector_factors`, and
        exclude `sector_dynamic`.
    priors : dict, optional
        Priors that replace the defaults, by parameter name. Each is a NumPyro distribution or its
        text, such as `"Beta(40, 2)"`, and is cut off at the parameter's limits.
    fixed : dict, optional
        Parameters to hold, by name. Each value is a number, a list, or a dict by label for only
        some entries.

    Notes
    -----
    Series :math:`i` in group :math:`g` has the uniform :math:`u_{it} = F_g(x_{it})`, where
    :math:`F_g` is the distribution function of

    .. math::

        x_{it} = \gamma_g \zeta_{gt} + \sqrt{\zeta_{gt}} \, y_{it},
            \qquad y_{it} = \rho_{it} z_t + \sqrt{1 - \rho_{it}^2} \, \varepsilon_{it}

    The factor :math:`z_t` and the noise :math:`\varepsilon_{it}` are standard normal. The mixing
    variable :math:`\zeta_{gt}` is inverse gamma :math:`(\nu_g / 2, \nu_g / 2)`, and a small value
    of :math:`\nu_g` makes the group's extremes come together. The t family has
    :math:`\gamma_g = 0`, and the Gaussian also has :math:`\zeta_{gt} = 1`. The loading
    :math:`\rho_{it}` has a state :math:`f_{it}`, which starts at its long-run value
    :math:`\bar{f}_i` and follows the score :math:`s_{it}` of the conditional density:

    .. math::

        \rho_{it} = \tanh(f_{it} / 2),
            \qquad s_{it} = \frac{\partial \log p(y_{it} \mid z_t, f_{it})}{\partial f_{it}}

        f_{i,t+1} = (1 - b_g) \bar{f}_i + a_g s_{it} + b_g f_{it}

    :math:`\bar{f}_i` is `f_c`. Each group has its own reaction `a`, persistence `b`, degrees of
    freedom `nu` and skewness `gamma`, which are :math:`a_g`, :math:`b_g`, :math:`\nu_g` and
    :math:`\gamma_g`. A missing value has the score 0, and states are held within 7 of 0.

    Sector and extra factors are jaxcop's additions to the paper. They split the noise:

    .. math::

        \varepsilon_{it} = \frac{w_i^\top v_t + \lambda_{it} q_{gt}
            + \sqrt{1 - \lambda_{it}^2} \, e_{it}}{\sqrt{1 + w_i^\top w_i}},
            \qquad \lambda_{it} = \tanh(h_{it} / 2)

    The group's factor :math:`q_{gt}`, the extra factors :math:`v_t` and the rest :math:`e_{it}` are
    standard normal, and :math:`w_i` is `w`. The state :math:`h_{it}` is the constant `h_c` or, with
    `sector_dynamic`, follows a score of its own about `h_c`.

    `Model.fit` takes the methods `"hmc"` (Hamiltonian Monte Carlo, the default), `"nuts"` (the
    No-U-Turn sampler), `"variational"` (quick and approximate) and, without sector factors,
    `"gibbs"` (the paper's approximate scheme).

    References
    ----------
    Nguyen, H., Ausín, M. C. and Galeano, P. (2017). Parallel Bayesian inference for high
    dimensional dynamic factor copulas. Universidad Carlos III de Madrid.

    Creal, D., Koopman, S. J. and Lucas, A. (2013). Generalized autoregressive score models with
    applications. *Journal of Applied Econometrics*.

    Examples
    --------
    >>> sectors = {"A": "Banks", "B": "Banks", "C": "Energy", "D": "Energy"}
    >>> copula = jc.copulas.GasFactor(
    ...     groups=sectors, sector_factors=True, priors={"b": "Beta(40, 2)"}
    ... )
    >>> jc.Model(jc.margins.Garch(), copula).copula.parameters
    ('a', 'b', 'nu', 'f_c', 'h_c')
    """

    model = "gas"
    meanings: ClassVar[Mapping[str, str]] = {
        "a": "reaction of the loadings to news",
        "b": "persistence of the loadings",
        "nu": "degrees of freedom (few: fat tails)",
        "gamma": "skewness (negative: joint falls)",
        "f_c": "long-run pull of the market factor",
        "h_c": "long-run pull of the group's factor",
        "a_sector": "reaction of the group loadings",
        "b_sector": "persistence of the group loadings",
        "w": "loading on an extra factor",
    }
    methods = ("hmc", "nuts", "gibbs", "variational")
    dynamic: ClassVar[bool] = True

    family: Literal["t", "gaussian", "skew-t"] = "t"
    block_equal: bool = False
    sector_factors: bool = False
    sector_dynamic: bool = False
    extra_factors: int = Field(default=0, ge=0, le=12)

    def chain_load(self, inference: Inference) -> float:
        """Groups' factors double a gradient's work. NUTS would wait for the longest tree."""
        if inference.method == "hmc":
            return 2 if self.sector_factors else 1
        return super().chain_load(inference)

    @property
    def parameters(self) -> tuple[str, ...]:
        """The names of the model's parameters."""
        sectors = ("h_c", "a_sector", "b_sector")[
            : self.sector_factors * (1 + 2 * self.sector_dynamic)
        ]
        moving = ("a", "b") * self.dynamic
        extra = ("w",) * (self.extra_factors > 0)
        return (*moving, *_SHAPES[self.family], "f_c", *sectors, *extra)

    @property
    def residual_advice(self) -> str:
        """More factors, or better groups."""
        if self.sector_factors:
            return (
                "More copula.extra_factors, finer groups (data.groups=auto) or copula.model=dcc "
                "may help."
            )
        return "Set copula.sector_factors=true" + (
            "." if self.groups else ", with data.groups (a file, or auto)."
        )

    def method(self, inference: Inference, series: int) -> str:
        """The paper's Gibbs scheme has one factor."""
        if self.sector_factors and inference.method == "gibbs":
            raise InputError(
                "copula.sector_factors needs inference.method=nuts, hmc or variational."
            )
        return super().method(inference, series)


class StaticFactor(GasFactor):
    r"""A factor copula with constant loadings on one latent market factor.

    It is the GAS (generalised autoregressive score) copula `GasFactor` with `a` and `b` at 0, and
    so shows what moving loadings add.

    Parameters
    ----------
    family : {"t", "gaussian", "skew-t"}, default "t"
        The t adds joint extremes by the degrees of freedom `nu`, and the skew-t makes the two tails
        differ by the skewness `gamma`. Each group has its own.
    groups : dict, pandas.Series, list, path or "auto", optional
        Each series' group: a mapping by name, a list in column order, the path of a groups file, or
        `"auto"` to learn the groups from the data. Without groups, all the series form one.
    block_equal : bool, default False
        Whether the series of a group share one `f_c`, and one `h_c`. Otherwise each series has its
        own.
    sector_factors : bool, default False
        Whether each group has a latent factor too, for the dependence that the market factor
        leaves. It needs two groups or more.
    sector_dynamic : bool, default False
        Whether the loadings on the groups' factors move, by `a_sector` and `b_sector`. It needs
        `sector_factors`.
    extra_factors : int, default 0
        The number of further factors, with constant loadings `w`, for dependence across the groups.
        There can be one for every four series, and at most 12. They need `sector_factors`, and
        exclude `sector_dynamic`.
    priors : dict, optional
        Priors that replace the defaults, by parameter name. Each is a NumPyro distribution or its
        text, such as `"Beta(40, 2)"`, and is cut off at the parameter's limits.
    fixed : dict, optional
        Parameters to hold, by name. Each value is a number, a list, or a dict by label for only
        some entries.

    Notes
    -----
    Series :math:`i` in group :math:`g` has the uniform :math:`u_{it} = F_g(x_{it})`, where
    :math:`F_g` is the distribution function of

    .. math::

        x_{it} = \gamma_g \zeta_{gt} + \sqrt{\zeta_{gt}}
            \left( \rho_i z_t + \sqrt{1 - \rho_i^2} \, \varepsilon_{it} \right),
            \qquad \rho_i = \tanh(\bar{f}_i / 2)

    The factor :math:`z_t` and the noise :math:`\varepsilon_{it}` are standard normal. The mixing
    variable :math:`\zeta_{gt}` is inverse gamma :math:`(\nu_g / 2, \nu_g / 2)`, and a small value
    of :math:`\nu_g` makes the group's extremes come together. The t family has
    :math:`\gamma_g = 0`, and the Gaussian also has :math:`\zeta_{gt} = 1`. :math:`\bar{f}_i` is
    `f_c`, :math:`\nu_g` is `nu` and :math:`\gamma_g` is `gamma`.

    With one factor, two series have the correlation parameter :math:`\rho_i \rho_j`. Sector
    factors, extra factors and the inference methods are those of `GasFactor`.

    References
    ----------
    Nguyen, H., Ausín, M. C. and Galeano, P. (2017). Parallel Bayesian inference for high
    dimensional dynamic factor copulas. Universidad Carlos III de Madrid.

    Examples
    --------
    >>> static = jc.Model(jc.margins.Garch(), jc.copulas.StaticFactor(family="skew-t"))
    >>> static.copula.parameters
    ('nu', 'gamma', 'f_c')
    """

    model = "static"
    dynamic = False
