"""The modified Bessel function of the second kind, by quadrature of its integral form."""

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import logsumexp
from jax.typing import ArrayLike
from jaxtyping import Float

from jaxcop_kernels.numerics.arrays import floats
from jaxcop_kernels.numerics.compilation import jit

# The integrand is cut where it has fallen to exp(-40) of its peak, below float64's resolution.
_DEPTH = 40.0


def log_scaled_integral(
    order: Float[Array, "..."], up: Float[Array, "..."], down: Float[Array, "..."], nodes: int = 192
) -> Float[Array, "..."]:
    """log of the integral over the line of exp(order t - up (e^t - 1) - down (e^-t - 1)).

    The caller centres the integrand, so that `order` is close to `up - down`. It is log-concave
    and entire, which makes the trapezoid rule converge geometrically. The grid carries no
    gradient: derivatives of every order are quadratures on the same nodes.
    """

    def reach(steep: Array, gentle: Array) -> Array:
        def halve(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = (ends[0] + ends[1]) / 2
            t = jnp.exp(middle)
            inside = steep * (jnp.expm1(t) - t) + gentle * (jnp.expm1(-t) + t) < _DEPTH
            return jnp.where(inside, middle, ends[0]), jnp.where(inside, ends[1], middle)

        ends = jnp.full_like(steep, -25.0), jnp.full_like(steep, 4.45)
        return jnp.exp(lax.fori_loop(0, 10, halve, ends)[1])

    rates = lax.stop_gradient(jnp.stack(jnp.broadcast_arrays(up, down)))
    right, left = reach(rates, rates[::-1])
    step = (right + left) / (nodes - 1)
    t = step[..., None] * jnp.arange(nodes, dtype=step.dtype) - left[..., None]
    exponent = order[..., None] * t - up[..., None] * jnp.expm1(t) - down[..., None] * jnp.expm1(-t)
    return logsumexp(exponent, axis=-1) + jnp.log(step)


@jit
def log_bessel_k(order: ArrayLike, x: ArrayLike) -> Float[Array, "..."]:
    """log K_order(x) for any real order and x > 0, differentiable in both.

    K is half the integral of exp(order t - x cosh t). Good to 1e-10 relative for x from 1e-10 up
    (smaller still where |order| > 1).
    """
    order, x = floats(order, x)
    peak = lax.stop_gradient(jnp.arcsinh(order / x))
    up = x * jnp.exp(peak) / 2
    down = x * jnp.exp(-peak) / 2
    return order * peak - up - down + log_scaled_integral(order, up, down) - jnp.log(2.0)
