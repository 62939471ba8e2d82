"""One gradient of the GAS likelihood, beside a hand-written Numba version. Run it on one core:

    taskset -c 0 python -m bench.speed.gas_gradient

Numba is handed the cubic pieces of the skew-t quantile and their partials ready made; jaxcop's time
includes making them.
"""

import jax
import numba
import numpy as np
from scipy import special

from bench.designs.gas import simulate
from bench.timing.repeats import seconds
from jaxcop.inference import tables
from jaxcop_kernels.copulas.gas import likelihood
from jaxcop_kernels.copulas.gas import model as gas
from jaxcop_kernels.distributions import piecewise
from jaxcop_kernels.numerics.compilation import tuned_jit

Array = np.ndarray
compiled = numba.njit(fastmath=True, error_model="numpy")


@compiled
def gaussian(
    y: Array, z: Array, f_c: Array, a: Array, b: Array, work: Array
) -> tuple[float, Array, Array]:
    """The value, the gradient in (f_c, a, b) by series and in z; that in y is left in work[2]."""
    days, series = y.shape
    state = work[0]
    grown = work[1]
    in_y = work[2]
    f = f_c.copy()
    product = np.ones(series)
    value = 0.0
    for t in range(days):
        for i in range(series):
            grown[t, i] = np.exp(f[i])
        for i in range(series):
            e = grown[t, i]
            state[t, i] = f[i]
            wide = (y[t, i] - z[t]) ** 2 * e / 8
            narrow = (y[t, i] + z[t]) ** 2 / (8 * e)
            value -= f[i] / 2 + wide + narrow + (y[t, i] ** 2 - z[t] ** 2) / 4
            product[i] *= (e + 1) / 2
            f[i] = (
                (1 - b[i]) * f_c[i] + b[i] * f[i] + a[i] * ((e - 1) / (e + 1) / 2 - wide + narrow)
            )
        if t % 32 == 31 or t == days - 1:
            value += np.log(product).sum()
            product[:] = 1
    later = np.zeros(series)
    in_z = np.zeros(days)
    in_f_c = np.zeros(series)
    in_a = np.zeros(series)
    in_b = np.zeros(series)
    for t in range(days - 1, -1, -1):
        total = 0.0
        for i in range(series):
            e = grown[t, i]
            apart = (y[t, i] - z[t]) * e
            together = (y[t, i] + z[t]) / e
            rho = (e - 1) / (e + 1)
            wide = apart * (y[t, i] - z[t]) / 8
            narrow = together * (y[t, i] + z[t]) / 8
            score = rho / 2 - wide + narrow
            pull = a[i] * later[i]
            in_y[t, i] = -((apart + together) / 4 + y[t, i] / 2 + pull * (apart - together) / 4)
            total += (apart - together) / 4 + z[t] / 2 + pull * (apart + together) / 4
            in_f_c[i] += (1 - b[i]) * later[i]
            in_a[i] += later[i] * score
            in_b[i] += later[i] * (state[t, i] - f_c[i])
            later[i] = score + later[i] * b[i] + pull * ((1 - rho**2) / 4 - wide - narrow)
        in_z[t] = total
    return value, np.stack((in_f_c + later, in_a, in_b)), in_z


@compiled
def skewed(
    cubics: Array,
    piece: Array,
    offset: Array,
    group: Array,
    w: Array,
    gamma: Array,
    rest: tuple,
    work: Array,
) -> tuple[float, Array, Array, Array, Array]:
    """As `gaussian`, and the gradient in (nu, gamma) and log zeta, all less the Jacobian's part."""
    days, series = piece.shape
    root = np.exp(w / 2)
    y = work[3]
    inverse = 1 / root
    for t in range(days):
        for i in range(series):
            p = piece[t, i]
            u = offset[t, i]
            g = group[i]
            x = cubics[p, 0] + u * (cubics[p, 1] + u * (cubics[p, 2] + u * cubics[p, 3]))
            y[t, i] = x * inverse[t, g] - gamma[g] * root[t, g]
    value, in_series, in_z = gaussian(y, *rest, work)
    in_shape = np.zeros((2, len(gamma)))
    in_w = np.zeros_like(w)
    for t in range(days):
        for i in range(series):
            p = piece[t, i]
            u = offset[t, i]
            g = group[i]
            pull = work[2, t, i]
            by_nu = cubics[p, 4] + u * (cubics[p, 5] + u * (cubics[p, 6] + u * cubics[p, 7]))
            by_gamma = cubics[p, 8] + u * (cubics[p, 9] + u * (cubics[p, 10] + u * cubics[p, 11]))
            in_shape[0, g] += pull * inverse[t, g] * by_nu
            in_shape[1, g] += pull * (inverse[t, g] * by_gamma - root[t, g])
            in_w[t, g] -= pull * (y[t, i] / 2 + gamma[g] * root[t, g])
    return value, in_series, in_z, in_shape, in_w


def compare(family: str) -> None:
    """Time both on the paper's design, after checking that they agree."""
    design = simulate(family)
    rng = np.random.default_rng(0)
    scores = special.ndtri(design.uniforms.to_numpy())
    truth = design.truth
    group = np.unique(list(design.groups.values()), return_inverse=True)[1]
    z = scores.mean(1) * 2
    w = 0.1 * rng.standard_normal((len(scores), 10))
    parameters = gas.Parameters(
        *(truth.get(name, np.zeros(10)) for name in gas.Parameters._fields[:5])
    )
    table = None if family == "gaussian" else tables.table(family)
    panel = likelihood.prepare(jax.numpy.asarray(scores), group, 10, table)
    arguments = jax.device_put((parameters, z, w, panel, table))
    gradient = tuned_jit(jax.value_and_grad(likelihood.total, (0, 1, 2)))

    rest = z, truth["f_c"], truth["a"][group], truth["b"][group]
    work = np.empty((4, *scores.shape))
    baseline = gaussian
    inputs = np.ascontiguousarray(scores), *rest, work
    if table is not None:
        shape = table, panel.cells.moments, parameters.nu, parameters.gamma
        cubics = np.vstack(
            [part.cubics for part in (piecewise.pieces(*shape), *piecewise.partials(*shape))]
        )
        placed = np.array(panel.cells.piece), np.array(panel.cells.offset)
        baseline = skewed
        inputs = np.ascontiguousarray(cubics.T), *placed, group, w, truth["gamma"], rest, work
    found = gradient(*arguments)[1]
    expected = baseline(*inputs)
    np.testing.assert_allclose(found[0].f_c, expected[1][0], rtol=1e-7)
    np.testing.assert_allclose(found[1], expected[2], rtol=1e-7)

    sides = lambda: jax.block_until_ready(gradient(*arguments)), lambda: baseline(*inputs)
    # They take turns, so that a change in the machine's speed falls on both.
    ours, theirs = np.median([[seconds(side, 20) for side in sides] for _ in range(40)], axis=0)
    print(
        f"{family}: jaxcop {1e3 * ours:.2f} ms, Numba {1e3 * theirs:.2f} ms, ratio "
        f"{ours / theirs:.2f}"
    )


if __name__ == "__main__":
    with jax.enable_x64(True):
        compare("gaussian")
        compare("skew-t")
