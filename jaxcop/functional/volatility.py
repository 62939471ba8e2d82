"""The variance recursions of the GARCH family."""

from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from jaxcop.core.errors import InputError
from jaxcop.functional.arguments import dtype_of, parameter, shaped
from jaxcop_kernels.margins import garch
from jaxcop_kernels.numerics.compilation import jit


class Garch(eqx.Module):
    r"""The GARCH (generalised autoregressive conditional heteroskedasticity) variance recursion.

    A coefficient is a number, or has an entry for each series. For more lags, give it a row for
    each, with the newest first.

    Parameters
    ----------
    omega : float or array_like, shape (series,)
        The intercept.
    alpha, beta : float or array_like, shape (series,) or (lags, series)
        The weights of past squared shocks and of past variances.

    Notes
    -----
    With one lag, the shock :math:`a_t` moves the variance :math:`h_t` by

    .. math::

        h_{t+1} = \omega + \alpha a_t^2 + \beta h_t

    Examples
    --------
    >>> from jaxcop import functional as jf
    >>> garch = jf.Garch(omega=0.1, alpha=0.1, beta=0.8)
    >>> print(np.asarray(garch.variances(np.array([1.0, -2.0, 1.0]))).round(2))
    [1.9  1.72 1.88]
    """

    omega: Array = parameter()
    alpha: Array = parameter()
    beta: Array = parameter()

    exponential: ClassVar[bool] = False

    def _parameters(self, series: int, dtype: jnp.dtype) -> garch.Parameters:
        def lags(name: str) -> Array:
            rows = jnp.atleast_2d(getattr(self, name))
            return jnp.stack([shaped(name, row, (series,), dtype) for row in rows])

        omega = shaped("omega", self.omega, (series,), dtype)
        none = jnp.zeros((0, series), dtype)
        alpha = lags("alpha")
        leverage = none
        if isinstance(self, Gjr):  # the kernels take as many lags of one as of the other
            leverage = lags("leverage")
            most = max(len(alpha), len(leverage))
            alpha, leverage = (
                jnp.pad(one, ((0, most - len(one)), (0, 0))) for one in (alpha, leverage)
            )
        return garch.Parameters(0 * omega, none, omega, alpha, leverage, lags("beta"))

    @jit
    def variances(self, shocks: Float[ArrayLike, "days *series"]) -> Float[Array, "days *series"]:
        """Compute each day's variance, given the shocks before it.

        The recursion starts from the mean squared shock of the whole sample.

        Parameters
        ----------
        shocks : array_like, shape (days,) or (days, series)
            Returns less their conditional means. A NaN shock moves nothing.

        Returns
        -------
        jax.Array
            The variances, in the shape of `shocks`. They are NaN for a series with no shock at all.
        """
        given = jnp.asarray(shocks, dtype_of(self, shocks))
        if given.ndim not in (1, 2):
            raise InputError(f"shocks has the shape {given.shape}, and needs (days, series).")
        panel = given.reshape(len(given), -1)
        seen = ~jnp.isnan(panel)
        panel = jnp.where(seen, panel, 0)
        parameters = self._parameters(panel.shape[1], panel.dtype)
        empty = ~seen.any(0)  # its start would be 0 / 0, and spoil the others' gradients
        first = garch.start(parameters, panel + empty, seen | empty, self.exponential)[0]
        sigma = garch.run_filter(parameters, first, panel, seen, self.exponential)[1][1]
        return jnp.where(empty, jnp.nan, sigma**2).reshape(given.shape)


class Gjr(Garch):
    r"""The GJR (Glosten, Jagannathan and Runkle) variance recursion.

    It is `Garch`, with `leverage` added to `alpha` after a negative shock. A coefficient is a
    number, or has an entry for each series. For more lags, give it a row for each, with the newest
    first.

    Parameters
    ----------
    omega : float or array_like, shape (series,)
        The intercept.
    alpha, beta : float or array_like, shape (series,) or (lags, series)
        The weights of past squared shocks and of past variances.
    leverage : float or array_like, shape (series,) or (lags, series)
        The extra weight of a past squared shock that was negative.

    Notes
    -----
    With one lag and :math:`\ell` for `leverage`, the shock :math:`a_t` moves the variance
    :math:`h_t` by

    .. math::

        h_{t+1} = \omega + (\alpha + \ell \, \mathbf{1}[a_t < 0]) \, a_t^2 + \beta h_t

    Examples
    --------
    >>> from jaxcop import functional as jf
    >>> gjr = jf.Gjr(omega=0.1, alpha=0.05, beta=0.8, leverage=0.1)
    >>> print(np.asarray(gjr.variances(np.array([1.0, -2.0, 1.0]))).round(2))
    [1.9  1.67 2.04]
    """

    leverage: Array = parameter()


class Egarch(Gjr):
    r"""The exponential GARCH recursion, which is for the log variance.

    GARCH stands for generalised autoregressive conditional heteroskedasticity. A coefficient is a
    number, or has an entry for each series. For more lags, give it a row for each, with the newest
    first.

    Parameters
    ----------
    omega : float or array_like, shape (series,)
        The intercept.
    alpha, beta : float or array_like, shape (series,) or (lags, series)
        The weights of past standardised shocks' sizes and of past log variances.
    leverage : float or array_like, shape (series,) or (lags, series)
        The weight of past standardised shocks with their signs. If it is negative, falls raise the
        variance more than rises do.

    Notes
    -----
    With one lag and :math:`\ell` for `leverage`, the shock :math:`a_t` moves the variance
    :math:`h_t` by

    .. math::

        \log h_{t+1} = \omega + \alpha (|z_t| - \sqrt{2 / \pi}) + \ell z_t + \beta \log h_t,
            \qquad z_t = a_t / \sqrt{h_t}

    Examples
    --------
    >>> from jaxcop import functional as jf
    >>> egarch = jf.Egarch(omega=0.0, alpha=0.1, beta=0.9, leverage=-0.1)
    >>> print(np.asarray(egarch.variances(np.array([-1.0, 1.0]))).round(2))
    [1.   1.13]
    """

    exponential: ClassVar[bool] = True
