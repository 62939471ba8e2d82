"""The Gibbs sampler of Nguyen, Ausin and Galeano (section 3.3) for the skew-t family, in Numba.

Groups run in parallel, as in the paper. Quantiles come from a grid and cubic interpolation, and
every parameter and mixing variable has a random walk that adapts during the first half.
"""

import math

import numba
import numpy as np
from scipy import special

Array = np.ndarray
compiled = numba.njit(fastmath=True, error_model="numpy")


@compiled
def quantiles(logits: Array, nu: float, gamma: float) -> tuple[Array, float]:
    """The skew-t quantiles of uniforms given as logits, and minus the sum of their log
    densities.
    """
    w = np.sqrt(2 / nu) * 2.5 * np.sinh(np.linspace(-1.7, 2.6, 64))
    weight = np.exp(-nu / 2 * (w + np.expm1(-w))) * np.sqrt(12.5 / nu + w**2)
    weight = weight / weight.sum()
    root = np.exp(w / 2)
    grid = gamma + np.sinh(np.linspace(-4.5, 4.5, 81))
    at = np.empty(81)
    log_density = np.empty(81)
    for k in range(81):
        below = above = density = 1e-300
        for j in range(64):
            z = grid[k] / root[j] - gamma * root[j]
            tail = weight[j] * math.erfc(abs(z) / math.sqrt(2)) / 2
            below += tail if z < 0 else weight[j] - tail
            above += weight[j] - tail if z < 0 else tail
            density += weight[j] * math.exp(-z * z / 2) / root[j]
        at[k] = math.log(below / above)
        log_density[k] = math.log(density)
    slope = np.exp(-np.logaddexp(0, at) - np.logaddexp(0, -at) - log_density) * math.sqrt(
        2 * math.pi
    )
    x = np.empty_like(logits)
    total = 0.0
    for cell in range(logits.size):
        k = min(max(np.searchsorted(at, logits.flat[cell]) - 1, 1), 78)
        width = at[k + 1] - at[k]
        t = min(max((logits.flat[cell] - at[k]) / width, 0.0), 1.0)
        bend = (1 - t) * (slope[k] * width - grid[k + 1] + grid[k]) - t * (
            slope[k + 1] * width - grid[k + 1] + grid[k]
        )
        x.flat[cell] = grid[k] + t * (grid[k + 1] - grid[k]) + t * (1 - t) * bend
        value = 0.0
        for i in range(k - 1, k + 3):
            term = log_density[i]
            for j in range(k - 1, k + 3):
                if j != i:
                    term *= (at[k] + t * width - at[j]) / (at[i] - at[j])
            value += term
        total -= value
    return x, total


@compiled
def recursion(x: Array, z: Array, w: Array, f_c: Array, shared: Array, path: Array) -> Array:
    """Each series' log density given the latent variables; the states are left in `path`."""
    a = shared[0]
    b = shared[1]
    gamma = shared[3]
    f = f_c.copy()
    value = np.zeros(len(f_c))
    for t in range(len(z)):
        root = math.exp(w[t] / 2)
        for i in range(len(f)):
            y = x[t, i] / root - gamma * root
            grown = math.exp(f[i])
            path[t, i] = f[i]
            wide = (y - z[t]) ** 2 * grown / 8
            narrow = (y + z[t]) ** 2 / (8 * grown)
            value[i] += math.log(grown + 1) - f[i] / 2 - wide - narrow - (y * y - z[t] ** 2) / 4
            score = (grown - 1) / (grown + 1) / 2 - wide + narrow
            f[i] = min(max((1 - b) * f_c[i] + b * f[i] + a * score, -7.0), 7.0)
    return value


@compiled
def log_prior(shared: Array, w: Array) -> float:
    """Of a, b, nu and gamma, and of the log mixing variables given nu."""
    a, b, nu, gamma = shared
    if abs(a) > 0.5 or not 0 < b < 1 or nu <= 4:
        return -1e300
    mixing = (
        len(w) * (nu / 2 * math.log(nu / 2) - math.lgamma(nu / 2)) - nu / 2 * (w + np.exp(-w)).sum()
    )
    return math.log(nu - 4) - 0.4 * nu - gamma**2 / 2 + mixing


@compiled
def move_group(
    logits: Array,
    x: Array,
    path: Array,
    z: Array,
    w: Array,
    f_c: Array,
    shared: Array,
    steps: Array,
    rate: float,
) -> None:
    """One sweep of a group's unknowns, in place.

    The last of `steps` holds the margins' present term.
    """
    now = recursion(x, z, w, f_c, shared, path)
    trial = np.empty_like(path)
    count = len(f_c)
    moved = f_c + steps[4] * np.random.standard_normal(count)
    new = recursion(x, z, w, moved, shared, trial)
    taken = (np.log(np.random.random(count)) < new - now) & (np.abs(moved) < 5)
    f_c[:] = np.where(taken, moved, f_c)
    now = np.where(taken, new, now)
    steps[4] = steps[4] * math.exp(rate * (taken.mean() - 0.44))
    height = now.sum() + log_prior(shared, w) + steps[5]
    for k in range(4):
        proposal = shared.copy()
        proposal[k] += steps[k] * np.random.standard_normal()
        accepted = False
        prior = log_prior(proposal, w)
        if prior > -1e299:
            fresh, margins = (
                quantiles(logits, proposal[2], proposal[3]) if k >= 2 else (x, steps[5])
            )
            total = recursion(fresh, z, w, f_c, proposal, trial).sum() + prior + margins
            accepted = math.log(np.random.random()) < total - height
            if accepted:
                shared[:] = proposal
                x[:] = fresh
                steps[5] = margins
                height = total
        steps[k] *= math.exp(rate * (accepted - 0.44))
    recursion(x, z, w, f_c, shared, path)
    for t in range(len(z)):
        ends = w[t], w[t] + 2.4 * math.sqrt(2 / (shared[2] + count)) * np.random.standard_normal()
        gain = 0.0
        roots = math.exp(ends[0] / 2), math.exp(ends[1] / 2)
        for i in range(count):
            grown = math.exp(path[t, i] / 2)
            for side in range(2):
                y = x[t, i] / roots[side] - shared[3] * roots[side]
                gain += (1 - 2 * side) * ((y - z[t]) * grown + (y + z[t]) / grown) ** 2 / 8
        gain -= (count + shared[2]) / 2 * (ends[1] - ends[0]) + shared[2] / 2 * (
            roots[1] ** -2 - roots[0] ** -2
        )
        w[t] = ends[int(math.log(np.random.random()) < gain)]


@numba.njit(fastmath=True, error_model="numpy", parallel=True)
def sweep(
    logits: list,
    x: list,
    path: list,
    z: Array,
    w: Array,
    f_c: list,
    shared: Array,
    steps: Array,
    rate: float,
) -> None:
    """Every group's unknowns, and then the factor."""
    linear = np.zeros(w.shape)
    precision = np.zeros(w.shape)
    for number in numba.prange(len(w)):
        g = np.int64(number)
        move_group(logits[g], x[g], path[g], z, w[g], f_c[g], shared[g], steps[g], rate)
        for t in range(len(z)):
            root = math.exp(w[g, t] / 2)
            for i in range(len(f_c[g])):
                grown = math.exp(path[g][t, i])
                linear[g, t] += (grown - 1 / grown) / 4 * (x[g][t, i] / root - shared[g, 3] * root)
                precision[g, t] += (grown + 1 / grown - 2) / 4
    total = 1 + precision.sum(0)
    z[:] = (linear.sum(0) + np.sqrt(total) * np.random.standard_normal(len(z))) / total


def sample(uniforms: Array, group: Array, iterations: int) -> dict[str, Array]:
    """The second half's (1, draws, entries) values by parameter."""
    members = [np.flatnonzero(group == g) for g in range(group.max() + 1)]
    scores = special.ndtri(uniforms)
    z = scores.mean(1) / scores.mean(1).std()
    logits = numba.typed.List(
        np.ascontiguousarray(special.logit(uniforms[:, some])) for some in members
    )
    f_c = numba.typed.List(2 * np.arctanh(0.95 * z @ scores[:, some] / len(z)) for some in members)
    shared = np.tile([0.03, 0.95, 12.0, 0.0], (len(members), 1))
    first = [quantiles(part, 12.0, 0.0) for part in logits]
    x, path = (numba.typed.List(part.copy() for part, _ in first) for _ in range(2))
    steps = np.array([[0.01, 0.01, 0.5, 0.02, 0.1, margins] for _, margins in first])
    w = np.zeros((len(members), len(z)))
    draws = []
    for iteration in range(iterations):
        sweep(
            logits,
            x,
            path,
            z,
            w,
            f_c,
            shared,
            steps,
            (iteration + 4) ** -0.5 * (iteration < iterations // 2),
        )
        draws.append((*shared.T.copy(), np.concatenate(f_c)[np.argsort(np.concatenate(members))]))
    kept = zip(*draws[iterations // 2 :], strict=True)
    return {
        name: np.array(values)[None]
        for name, values in zip(("a", "b", "nu", "gamma", "f_c"), kept, strict=True)
    }
