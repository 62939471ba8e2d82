"""A copula's whole fit as one pure function."""

from collections.abc import Callable, Sequence
from typing import Protocol

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from jaxcop.copulas.registry import COPULAS
from jaxcop.copulas.settings import Copula
from jaxcop.core.errors import InputError, shown, whole_number
from jaxcop.core.schema import Inference
from jaxcop.data import checks
from jaxcop.functional.arguments import Uniforms, as_scores
from jaxcop.inference.executors import Traced
from jaxcop.inference.pure import Panel
from jaxcop.model.specification import Specification, checked
from jaxcop_kernels.numerics.compilation import quick_jit

Covariates = Float[ArrayLike, "days covariates series"]
Draws = dict[str, Float[Array, "chains draws entries"]]
_OF_THE_HOST = {"seed": "give the function a key", "joint": "it has no margins"}


class Estimate(Protocol):
    """What `estimator` gives."""

    def __call__(self, key: Array, u: Uniforms, covariates: Covariates | None = None) -> Draws: ...


def _panel(
    u: Uniforms, covariates: Covariates | None, count: int, series: int, rows: Callable[[int], int]
) -> Panel:
    scores = as_scores(u, series, float)
    days = len(scores)
    checks.check_size(days, series, None)
    wanted = days, count, series
    given = jnp.zeros((days, 0, series)) if covariates is None else jnp.asarray(covariates, float)
    if given.shape != wanted:
        raise InputError(f"covariates has the shape {given.shape}, and needs {wanted}.")
    return Panel.padded(scores, given, rows(days))


def _as_key(key: Array) -> Array:
    """The engine's generator is Threefry. Any other key gives one its bits."""
    if not jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key):
        key = jax.random.wrap_key_data(key)
    if jax.random.key_data(key).shape == (2,):
        return key
    return jax.random.wrap_key_data(jax.random.bits(key, (2,), jnp.uint32), impl="threefry2x32")


def estimator(copula: Copula, series: int | Sequence[str], **inference: object) -> Estimate:
    """Make a copula's whole fit a pure function, for your own `jit` and `vmap`.

    It runs the steps that `Model.fit` runs: the start, the warm-up and the chains, or the
    optimiser. No host is there to judge the chains, so they run for `draws`, or else for the
    model's usual length, and nothing is checked or warned of.

    Parameters
    ----------
    copula : copula
        One of `jaxcop.copulas`. Its groups, and any graph, must be given and not learnt.
    series : int or sequence of str
        The number of series, or their names.
    **inference
        The settings of `Model.fit`, such as `method`, `chains`, `warmup` and `draws`.

    Returns
    -------
    callable
        A function of a JAX random key, the (days, series) uniforms with NaN where missing, and the
        (days, covariates, series) values of any covariates that the copula names. It gives a dict
        of each parameter's (chains, draws, entries) draws, with the entries in the order of
        `Fit.summary`. A point estimate is one draw of one chain. All are NaN if a uniform lies
        outside 0 to 1. With `jax.random.key(seed)` it uses the random numbers of that `seed`.
        It needs JAX's float64 turned on.

    Examples
    --------
    Four panels are simulated and fitted as one program:

    >>> import jax
    >>> from jaxcop import functional as jf
    >>> keys = jax.random.split(jax.random.key(0), 4)
    >>> u = jax.vmap(lambda key: jf.PairCopula(rho=0.6).sample(key, 500))(keys)
    >>> copula = jc.copulas.Dcc(family="gaussian", dynamics="constant")
    >>> with jax.enable_x64(True):
    ...     rho = jax.vmap(jf.estimator(copula, 2, method="mle"))(keys, u)["rho"]
    >>> rho.shape, bool(abs(np.asarray(rho).mean() - 0.6) < 0.05)
    ((4, 1, 1, 1), True)
    """
    if not isinstance(copula, Copula):
        raise InputError(f"copula must be like jaxcop.copulas.GasFactor(), not {shown(copula)}.")
    for name in inference.keys() & _OF_THE_HOST.keys():
        raise InputError(f"An estimator takes no {name}: {_OF_THE_HOST[name]}.")
    if copula.groups == "auto" or copula.learns:
        raise InputError("Groups and graphs are learnt on the host. Give them, or use Model.fit.")
    if isinstance(series, Sequence):
        names = [str(name) for name in series]
    else:
        names = copula.series_names(whole_number("series", series, 2))
    with jax.enable_x64(True):
        settings = checked(Specification(None, copula), names, Inference(**inference))
        steps = COPULAS.estimator(copula).pure(names, settings)
    if steps is None:
        raise InputError(f"The {copula.model} copula's fit is not a pure function. Use Model.fit.")

    @quick_jit
    def fit(key: Array, u: Array, covariates: Array | None) -> Draws:
        run = Traced(settings, _as_key(key))
        panel = _panel(u, covariates, len(copula.covariate_names), len(names), steps.rows)
        draws = steps.draws(run, steps.estimate(run, panel))
        outside = ((u < 0) | (u > 1)).any()
        return {name: jnp.where(outside, jnp.nan, values) for name, values in draws.items()}

    def estimate(key: Array, u: Uniforms, covariates: Covariates | None = None) -> Draws:
        if not jax.enable_x64.value:
            raise InputError(
                'A fit needs float64: call jax.config.update("jax_enable_x64", True), or work in '
                'a block of jax.enable_x64(True). Chains can still take precision="float32".'
            )
        return fit(key, jnp.asarray(u), None if covariates is None else jnp.asarray(covariates))

    return estimate
