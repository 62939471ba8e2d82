"""One tail of the standard normal."""

import jax.numpy as jnp
from jax import Array
from jax.scipy import special
from jaxtyping import Float

# Beyond this a tail's probability nears float32's least, and the tail is Rayleigh's to within 1%.
_FAR = -10.0


def tail(
    normal: Float[Array, "..."], end: Float[Array, "..."], side: Float[Array, "..."]
) -> tuple[Float[Array, "..."], Float[Array, "..."]]:
    """A standard `normal` mapped into the tail below `end`, or above it where `side` is 1 and not
    -1, and the log of that tail's probability.
    """
    upper = -side * end
    share = special.ndtr(-side * normal).clip(1e-7, 1 - 1e-7)
    chance = special.ndtr(jnp.maximum(upper, _FAR))
    far = upper < _FAR
    value = jnp.where(far, -jnp.sqrt(upper**2 - 2 * jnp.log(share)), special.ndtri(share * chance))
    further = jnp.where(far, (_FAR**2 - upper**2) / 2 + jnp.log(_FAR / upper), 0)
    return -side * value, jnp.log(chance) + further
