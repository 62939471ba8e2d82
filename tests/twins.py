"""The papers' formulas as they are printed, in plain NumPy, SciPy and mpmath."""

import mpmath as mp
import numpy as np
from scipy import integrate, optimize, signal, special, stats


@mp.workdps(150)  # at a large order, mpmath's Bessel function loses many digits by cancellation
def mp_skew_t_density(x, nu, gamma):
    x, nu, gamma = map(mp.mpf, (x, nu, gamma))
    order = (nu + 1) / 2
    t = mp.gamma(order) / mp.gamma(nu / 2) / mp.sqrt(mp.pi * nu) * (1 + x**2 / nu) ** -order
    if gamma == 0:
        return t
    r = abs(gamma) * mp.sqrt(nu + x**2)
    return (
        t * mp.besselk(order, r) * r**order * mp.exp(gamma * x) / 2 ** (order - 1) / mp.gamma(order)
    )


def mp_skew_t_cdf(x, nu, gamma):
    """Conditional on the normal, not on the mixing variable as the kernel is."""
    x, nu, gamma = map(mp.mpf, (x, nu, gamma))
    assert x < 0 and gamma < 0

    def given(normal):
        root = (normal + mp.sqrt(normal**2 + 4 * gamma * x)) / (-2 * gamma)
        return mp.npdf(normal) * mp.gammainc(nu / 2, 0, nu / 2 / root**2, regularized=True)

    return mp.quad(given, mp.linspace(-16, 12, 15))


def skew_t_log_density(x, nu, gamma):
    t = stats.t.logpdf(x, nu)
    if gamma == 0:
        return t
    order = (nu + 1) / 2
    r = abs(gamma) * np.sqrt(nu + x**2)
    bessel = np.log(special.kve(order, r)) - r + order * np.log(r / 2) + np.log(2)
    return t + bessel - special.gammaln(order) + gamma * x


def skew_t_cdf(x, nu, gamma):
    def density(y):
        return np.exp(skew_t_log_density(y, nu, gamma))

    return integrate.quad(density, -np.inf, x, epsabs=0, epsrel=1e-12)[0]


def skew_t_quantile(u, nu, gamma):
    if gamma == 0:
        return stats.t.ppf(u, nu)
    return optimize.brentq(lambda x: skew_t_cdf(x, nu, gamma) - u, -100, 25, xtol=1e-12)


def gas(scores, group, f_c, a, b, nu, gamma, z, zeta):
    """Equations (8), (9) and (11): each series' log density, and the states.

    nu=None is Gaussian.
    """
    f = np.array(f_c, float)
    total = np.zeros(len(group))
    path = []
    for t, day in enumerate(scores):
        path.append(f.copy())
        for i, g in enumerate(group):
            rho = np.tanh(f[i] / 2)
            score = 0.0
            if not np.isnan(day[i]):
                y = day[i]
                margin = stats.norm.logpdf(day[i])
                if nu is not None:
                    x = skew_t_quantile(special.ndtr(day[i]), nu[g], gamma[g])
                    y = (x - gamma[g] * zeta[t, g]) / np.sqrt(zeta[t, g])
                    margin = skew_t_log_density(x, nu[g], gamma[g]) + np.log(zeta[t, g]) / 2
                total[i] += stats.norm.logpdf(y, rho * z[t], np.sqrt(1 - rho**2)) - margin
                quadratic = (y**2 + z[t] ** 2 - 2 * rho * y * z[t]) / (2 * (1 - rho**2))
                score = y * z[t] / 2 + rho / 2 - rho * quadratic
            f[i] = (1 - b[g]) * f_c[i] + a[g] * score + b[g] * f[i]
    return total, np.array([*path, f])


def garch(returns, mu, phi, omega, alpha, leverage, beta, exponential=False):
    """Shocks and variances of one series with no gaps."""
    lagged = [returns.mean()] * len(phi)
    shocks = []
    for value in returns:
        shocks.append(value - mu - np.dot(phi, lagged))
        lagged = [value, *lagged][: len(phi)]
    start = np.mean(np.square(shocks))
    size = [0 if exponential else start] * len(alpha)
    sign = [0 if exponential else start / 2] * len(leverage)
    levels = [np.log(start) if exponential else start] * len(beta)
    variances = []
    for shock in shocks:
        level = omega + np.dot(alpha, size) + np.dot(leverage, sign) + np.dot(beta, levels)
        variances.append(np.exp(level) if exponential else level)
        z = shock / np.sqrt(variances[-1])
        news = (
            (abs(z) - np.sqrt(2 / np.pi), z) if exponential else (shock**2, shock**2 * (shock < 0))
        )
        size = [news[0], *size][: len(alpha)]
        sign = [news[1], *sign][: len(leverage)]
        levels = [level, *levels][: len(beta)]
    return np.array(shocks), np.array(variances)


def t_pair(x, y, rho, nu):
    """The t copula's log density at quantiles x and y, and the CDF of x given y."""
    scale = np.sqrt((1 - rho**2) * (nu + y**2) / (nu + 1))
    given = stats.t.logpdf(x, nu + 1, rho * y, scale)
    return given - stats.t.logpdf(x, nu), special.stdtr(nu + 1, (x - rho * y) / scale)


def graphical(uniforms, pairs):
    """Chan, Chu and So's (pairs, days) log densities, with a window of 2 days and no gaps.

    `pairs` maps labels such as "S,B|A" to a, b, rho and nu, each after those that it needs.
    """
    known = {name: [(set(), np.asarray(uniforms[name]))] for name in uniforms}
    terms = []
    for label, (a, b, long_run, nu) in pairs.items():
        left, right, *given = label.replace("|", ",").split(",")
        x, y = (
            special.stdtrit(nu, [u for on, u in known[name] if on <= set(given)][-1])
            for name in (left, right)
        )
        xy, xx, yy = (part[1:] + part[:-1] for part in (x * y, x * x, y * y))
        news = np.r_[0, 0, xy[:-1] / np.sqrt(xx * yy)[:-1] - long_run]
        term, u = t_pair(x, y, long_run + signal.lfilter([a], [1, -b], news), nu)
        known[left].append(({right, *given}, u))
        terms.append(term)
    return np.array(terms)
