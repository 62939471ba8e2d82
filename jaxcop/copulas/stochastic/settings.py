"""The settings of the stochastic factor and equicorrelation copulas."""

from __future__ import annotations

from collections.abc import Mapping
from typing import ClassVar, Literal

from pydantic import Field

from jaxcop.copulas.settings import Copula
from jaxcop.core.schema import Inference
from jaxcop.inference.settings import Names

SHAPES = {
    "gaussian": (),
    "t": ("nu",),
    "skew-t": ("nu", "gamma"),
    "gh": ("order", "concentration", "gamma"),
}


class Stochastic(Copula):
    """What the copulas with AR(1) states share: their families and their particle Gibbs settings.

    The paper's own scheme is `particles=100, resample_every=1, noncentred=0`.
    """

    methods = ("particle-gibbs",)
    kept = 100
    meanings: ClassVar[Mapping[str, str]] = {
        "mu": "long-run level of the loading",
        "phi": "persistence of the loading",
        "sigma2": "variance of the loading's daily step",
        "beta": "loading for each unit of a covariate",
        "nu": "degrees of freedom (few: fat tails)",
        "gamma": "skewness (negative: joint falls)",
        "order": "shape of the tails",
        "concentration": "thinness of the tails",
    }

    family: Literal["t", "gaussian", "skew-t", "gh"] = "t"
    particles: int = Field(8, ge=2, le=4096)
    resample_every: int = Field(8, ge=1, le=1000)
    """Days between resampling steps."""
    noncentred: int = Field(3, ge=0, le=100)
    """Non-centred moves of `sigma2` in a sweep. With 0, the tail shapes' moves are centred too."""

    def chain_load(self, inference: Inference) -> float:
        """A sweep's work grows with its particles."""
        return self.particles / 2

    @property
    def parameters(self) -> tuple[str, ...]:
        """The names of the model's parameters."""
        return ("mu", "phi", "sigma2", *SHAPES[self.family])

    @property
    def residual_advice(self) -> str:
        """More factors."""
        more = "Raise copula.latent_factors" if self.model == "stochastic" else "Give data.groups"
        return f"{more}, or use copula.model=gas with copula.sector_factors=true."


class StochasticFactor(Stochastic):
    r"""A factor copula whose loadings are latent first-order autoregressions.

    The loadings have shocks of their own, so past returns do not determine them. The model is
    sampled by particle Gibbs, in time and memory that are linear in the number of series.

    Parameters
    ----------
    family : {"t", "gaussian", "skew-t", "gh"}, default "t"
        The t has the degrees of freedom `nu`, and the skew-t adds the skewness `gamma`. The
        generalised hyperbolic `"gh"` has `order`, `concentration` and `gamma`.
    groups : dict, pandas.Series, list, path or "auto", optional
        Each series' group: a mapping by name, a list in column order, the path of a groups file, or
        `"auto"` to learn the groups from the data. Each group has its own mixing variable, and
        without groups all the series share one.
    latent_factors : int, default 1
        The number of latent factors, from 1 to 6.
    anchors : list of str, optional
        A series for each factor, by default the first ones. An anchor loads positively on its
        factor and not on later ones, which identifies the factors. Choose series that load
        strongly, on different things.
    covariates : list of str, optional
        The names of up to 4 observed covariates. Each adds a factor whose loadings are `beta` times
        the covariate. `Model.fit` takes their values.
    dynamic : bool, default True
        Whether the loadings move. Otherwise they are the constants `mu`, and an anchor's is
        `exp(mu)`.
    skewness : {"series", "group"}, default "series"
        Whether each series or each group has a `gamma` in the skew-t.
    particles : int, default 8
        The sampler's particles for each series, from 2 to 4,096.
    resample_every : int, default 8
        The days between resampling steps, from 1 to 1,000.
    noncentred : int, default 3
        The non-centred moves of `sigma2` in a sweep, from 0 to 100. They stretch a path along with
        its variance, which speeds up the chains. With 0, the tail shapes' moves are centred too.
    priors : dict, optional
        Priors that replace the defaults, by parameter name. Each is a NumPyro distribution or its
        text, such as `"Beta(40, 2)"`, and is cut off at the parameter's limits.
    fixed : dict, optional
        Parameters to hold, by name. Each value is a number, a list, or a dict by label for only
        some entries.

    Notes
    -----
    Series :math:`i` in group :math:`g` has the uniform :math:`u_{it} = F_i(x_{it})`, where
    :math:`F_i` is the distribution function of

    .. math::

        x_{it} = \gamma_i \zeta_{gt} + \sqrt{\zeta_{gt}} \,
            \frac{L_{it}^\top z_t + \varepsilon_{it}}{\sqrt{1 + L_{it}^\top L_{it}}}

    The factors :math:`z_t` and the noise :math:`\varepsilon_{it}` are standard normal. The mixing
    variable :math:`\zeta_{gt}` is 1 in the Gaussian family, inverse gamma
    :math:`(\nu / 2, \nu / 2)` in the t and the skew-t, and generalised inverse Gaussian in `"gh"`.
    Only the last two families have :math:`\gamma`. The loading on each latent factor :math:`k`
    moves on its own, by standard normal steps :math:`\eta_{ikt}`:

    .. math::

        L_{ik,t+1} = \mu_{ik} + \phi_{ik} (L_{ikt} - \mu_{ik}) + \sigma_{ik} \eta_{ikt}

    :math:`\mu` is the mean `mu`, :math:`\phi` is the persistence `phi`, :math:`\sigma^2` is the
    step variance `sigma2`, :math:`\nu` is `nu` and :math:`\gamma` is `gamma`. On the first day a
    state has the variance :math:`100 \sigma^2`. For an anchor's own factor, the recursion is that
    of the log of the loading.

    The paper's own sampler is `particles=100, resample_every=1, noncentred=0`.

    References
    ----------
    Creal, D. D. and Tsay, R. S. (2015). High dimensional dynamic stochastic copula models. *Journal
    of Econometrics*.

    Examples
    --------
    >>> copula = jc.copulas.StochasticFactor(latent_factors=2, anchors=["A", "C"])
    >>> jc.Model(jc.margins.Garch(), copula).copula.parameters
    ('mu', 'phi', 'sigma2', 'nu')
    """

    model = "stochastic"

    latent_factors: int = Field(1, ge=1, le=6)
    anchors: Names = Field(default_factory=list)
    covariates: Names = Field(default_factory=list, max_length=4)
    dynamic: bool = True
    skewness: Literal["series", "group"] = "series"

    @property
    def parameters(self) -> tuple[str, ...]:
        """The names of the model's parameters."""
        dynamics = ("mu", "phi", "sigma2") if self.dynamic else ("mu",)
        return (*dynamics, *["beta"] * bool(self.covariates), *SHAPES[self.family])


class Equicorrelation(Stochastic):
    r"""A copula with one stochastic correlation for all pairs, or one for each pair of groups.

    All the series share one mixing variable. The model is sampled by particle Gibbs.

    Parameters
    ----------
    family : {"t", "gaussian", "skew-t", "gh"}, default "t"
        The t has the degrees of freedom `nu`, and the skew-t adds the skewness `gamma`. The
        generalised hyperbolic `"gh"` has `order`, `concentration` and `gamma`.
    groups : dict, pandas.Series, list, path or "auto", optional
        Each series' group: a mapping by name, a list in column order, the path of a groups file, or
        `"auto"` to learn the groups from the data. There can be up to four groups, or blocks.
        Without them, all the series form one.
    particles : int, default 64
        The sampler's particles, from 2 to 4,096.
    resample_every : int, default 1
        The days between resampling steps, from 1 to 1,000.
    noncentred : int, default 3
        The non-centred moves of `sigma2` in a sweep, from 0 to 100. They stretch a path along with
        its variance, which speeds up the chains. With 0, the tail shapes' moves are centred too.
    priors : dict, optional
        Priors that replace the defaults, by parameter name. Each is a NumPyro distribution or its
        text, such as `"Beta(40, 2)"`, and is cut off at the parameter's limits.
    fixed : dict, optional
        Parameters to hold, by name. Each value is a number, a list, or a dict by label for only
        some entries.

    Notes
    -----
    Series :math:`i` in block :math:`g` has the uniform :math:`u_{it} = F(x_{it})`, where :math:`F`
    is the distribution function of

    .. math::

        x_{it} = \gamma \zeta_t + \sqrt{\zeta_t} \,
            \frac{L_{gt}^\top z_t + \varepsilon_{it}}{\sqrt{1 + L_{gt}^\top L_{gt}}}

    There are as many factors :math:`z_t` as blocks. They and the noise :math:`\varepsilon_{it}` are
    standard normal. The mixing variable :math:`\zeta_t` is 1 in the Gaussian family, inverse gamma
    :math:`(\nu / 2, \nu / 2)` in the t and the skew-t, and generalised inverse Gaussian in `"gh"`.
    Only the last two families have :math:`\gamma`.

    The blocks' loadings :math:`L_{gt}` are the rows of a lower triangular matrix. Each entry below
    its diagonal is a state :math:`s_t`, and each entry on it is the exponential of one. Every state
    moves on its own, by standard normal steps :math:`\eta_t`:

    .. math::

        s_{t+1} = \mu + \phi (s_t - \mu) + \sigma \eta_t

    :math:`\mu` is the mean `mu`, :math:`\phi` is the persistence `phi`, :math:`\sigma^2` is the
    step variance `sigma2`, :math:`\nu` is `nu` and :math:`\gamma` is `gamma`. With one block, every
    pair has the correlation :math:`e^{2 s_t} / (1 + e^{2 s_t})`. The correlation matrix is always
    positive definite, and correlations within a block are positive.

    The numbers of states and parameters are the paper's, but this form of the dynamics is jaxcop's
    own.

    References
    ----------
    Creal, D. D. and Tsay, R. S. (2015). High dimensional dynamic stochastic copula models. *Journal
    of Econometrics*.

    Examples
    --------
    >>> copula = jc.copulas.Equicorrelation(groups=["Banks", "Banks", "Energy", "Energy"])
    >>> jc.Model(jc.margins.Garch(), copula).copula.parameters
    ('mu', 'phi', 'sigma2', 'nu')
    """

    model = "equicorrelation"

    particles: int = Field(64, ge=2, le=4096)
    resample_every: int = Field(1, ge=1, le=1000)
