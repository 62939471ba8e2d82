"""The simulated design of Nguyen, Ausin and Galeano (2017, section 5), in NumPy and SciPy alone.

It shares no code with jaxcop, so recovering its parameters checks the model as well as the
sampler. Run it to write the panel for another program:

    python -m bench.designs.gas skew-t design.csv
"""

import sys
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special, stats


@dataclass(frozen=True)
class Design:
    """A simulated panel of uniforms, each series' group, and the parameters behind it."""

    uniforms: pd.DataFrame
    groups: dict[str, str]
    truth: dict[str, np.ndarray]


def skew_t_cdf(x: np.ndarray, nu: float, gamma: float) -> np.ndarray:
    """The GH skew-t CDF, by the trapezoid rule over the log of the mixing variable."""
    log_mixing = np.linspace(-5.0, 12.0, 1200)
    mixing = np.exp(log_mixing)
    weight = stats.invgamma.pdf(mixing, nu / 2, scale=nu / 2) * mixing
    return special.ndtr((x[..., None] - gamma * mixing) / np.sqrt(mixing)) @ (weight / weight.sum())


def simulate(
    family: str, seed: int = 0, series: int = 100, days: int = 1000, groups: int = 10
) -> Design:
    """Draw one panel; group sizes are random, as in the paper."""
    rng = np.random.default_rng(seed)
    group = np.sort(
        np.r_[np.repeat(np.arange(groups), 2), rng.integers(groups, size=series - 2 * groups)]
    )
    group = rng.permutation(group)
    a = np.full(groups, 0.05)
    b = np.full(groups, 0.98)
    nu = np.linspace(6.0, 24.0, groups)
    gamma = np.linspace(-0.5, 0.4, groups) * (family == "skew-t")
    f_c = 2 * np.arctanh(np.linspace(0.1, 0.9, series))

    f = f_c.copy()
    x = np.empty((days, series))
    for day in range(days):
        rho = np.tanh(f / 2)
        z = rng.standard_normal()
        x[day] = now = rho * z + np.sqrt(1 - rho**2) * rng.standard_normal(series)
        quadratic = (now**2 + z**2 - 2 * rho * now * z) / (2 * (1 - rho**2))
        score = now * z / 2 + rho / 2 - rho * quadratic
        f = (1 - b[group]) * f_c + a[group] * score + b[group] * f

    truth = {"a": a, "b": b, "f_c": f_c}
    if family == "gaussian":
        u = special.ndtr(x)
    else:
        mixing = (nu / rng.chisquare(nu, size=(days, groups)))[:, group]
        x = gamma[group] * mixing + np.sqrt(mixing) * x
        u = np.column_stack([skew_t_cdf(x[:, i], nu[g], gamma[g]) for i, g in enumerate(group)])
        truth |= {"nu": nu} | ({"gamma": gamma} if family == "skew-t" else {})
    names = [f"S{i + 1:03d}" for i in range(series)]
    labels = {name: f"G{g + 1:02d}" for name, g in zip(names, group, strict=True)}
    return Design(pd.DataFrame(u, columns=names), labels, truth)


if __name__ == "__main__":
    design = simulate(sys.argv[1])
    design.uniforms.to_csv(sys.argv[2], index=False)
    pd.Series(design.groups, name="group").to_csv(sys.argv[2] + ".groups", index_label="name")
