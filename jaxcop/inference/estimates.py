"""What an estimation reports: summary rows, posterior draws and the sampler's statistics."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxcop.inference import diagnostics
from jaxcop.inference.job import Job
from jaxcop.inference.parameters import Axis, Parameter

COLUMNS = [
    "parameter",
    "label",
    "estimate",
    "sd",
    "lower",
    "upper",
    "ess_bulk",
    "ess_tail",
    "r_hat",
]
NORMAL_975 = 1.959963984540054


@dataclass(frozen=True)
class Estimates:
    """What an estimation reports: the rows of the summary and, for a sampler, its draws.

    `from_optimum` and `from_draws` build one.

    Parameters
    ----------
    table : pandas.DataFrame
        A row for each entry of each parameter, with the columns `parameter`, `label`, `estimate`,
        `sd`, `lower`, `upper`, `ess_bulk`, `ess_tail`, `r_hat` and `fixed`.
    draws : mapping of str to (Axis, numpy.ndarray), optional
        Each parameter's labels and (chain, draw, label) draws, by its full name, such as
        `"copula.nu"`.
    stats : mapping of str to numpy.ndarray, optional
        The sampler's (chain, draw) statistics, by name.
    kept : numpy.ndarray, optional
        The draws of each chain that the fit holds, if its draws are the chains' end to end.
    """

    table: pd.DataFrame
    draws: Mapping[str, tuple[Axis, np.ndarray]] = field(default_factory=dict)
    stats: Mapping[str, np.ndarray] = field(default_factory=dict)
    kept: np.ndarray | None = None


@lru_cache(8)
def _names(labels: tuple[tuple[str, tuple[str, ...]], ...]) -> tuple[pd.Index, pd.Index]:
    """The rows' parameters and labels. A batch's tables share them, as pandas is slow with text."""
    parameter = [name for name, entries in labels for _ in entries]
    label = [entry for _, entries in labels for entry in entries]
    return pd.Index(np.array(parameter, object)), pd.Index(np.array(label, object))


def _table(
    labels: Mapping[str, Sequence[str]], fixed: np.ndarray, *columns: np.ndarray
) -> pd.DataFrame:
    """A row for each label of each parameter. A model may have none to estimate."""
    shared = _names(tuple((name, tuple(entries)) for name, entries in labels.items()))
    parameter, label = (names.array.copy() for names in shared)
    return pd.DataFrame(
        dict(zip([*COLUMNS, "fixed"], (parameter, label, *columns, fixed), strict=True)), copy=False
    )


def _joined(
    axes: Mapping[str, Axis], values: Mapping[str, ArrayLike], absent: float | bool
) -> np.ndarray:
    """Each parameter's entries, end to end."""
    parts = [np.full(len(axis.labels), values.get(name, absent)) for name, axis in axes.items()]
    return np.concatenate([np.zeros(0, type(absent)), *parts])


def from_draws(
    section: str,
    draws: Mapping[str, tuple[Axis, np.ndarray]],
    stats: Mapping[str, np.ndarray],
    fixed: Mapping[str, np.ndarray] | None = None,
    chained: bool = True,
) -> Estimates:
    """Summarise posterior draws by their means, central 95% intervals and diagnostics.

    Parameters
    ----------
    section : {"copula", "margins"}
        The part of the model, which prefixes each parameter's name, as in `"copula.rho"`.
    draws : mapping of str to (Axis, numpy.ndarray)
        Each parameter's labels and (chain, draw, label) draws, by name.
    stats : mapping of str to numpy.ndarray
        The sampler's (chain, draw) statistics, such as `diverging`. It may be empty.
    fixed : mapping of str to numpy.ndarray, optional
        For any parameter, a boolean for each label that says whether the entry was held. By default
        none was. A held entry has the `sd` 0 and no diagnostics.
    chained : bool, default True
        Whether the draws come from Markov chains. Only then are effective sample sizes and R-hat
        computed.

    Returns
    -------
    Estimates
        The rows of the summary, with the draws and the statistics.
    """
    named = {f"{section}.{name}": (axis, np.asarray(v, float)) for name, (axis, v) in draws.items()}
    held = _joined({name: axis for name, (axis, _) in draws.items()}, fixed or {}, False)
    every = np.concatenate([values for _, values in named.values()] or [np.zeros((1, 1, 0))], -1)
    flat = np.concatenate(every)
    checks = np.full((3, len(held)), np.nan)
    if chained:
        checks[:, ~held] = diagnostics.convergence(
            every[..., ~held], diagnostics.superchains_in(stats)
        )
    table = _table(
        {name: axis.labels for name, (axis, _) in named.items()},
        held,
        np.where(held, flat[0], flat.mean(0)),
        np.where(held, 0, flat.std(0)),
        *np.quantile(flat, [0.025, 0.975], 0),
        *checks,
    )
    return Estimates(table, named, stats)


def from_chains(
    parameters: Mapping[str, Parameter],
    axes: Mapping[str, Axis],
    draws: Mapping[str, np.ndarray],
    stats: Mapping[str, np.ndarray],
    job: Job,
    used: Mapping[str, np.ndarray] | None = None,
    kept: np.ndarray | None = None,
) -> tuple[dict[str, np.ndarray], Estimates]:
    """A copula's draws with the fixed entries exact, and the report of the `used` entries.

    Warnings go to `job`.
    """
    exact = {}
    named = {}
    held = {}
    for name, parameter in parameters.items():
        exact[name] = np.where(parameter.is_free, draws[name], parameter.fixed)
        shown = slice(None) if used is None else used[name]
        labels = np.array(axes[name].labels, object)[shown].tolist()
        named[name] = Axis(axes[name].name, labels), exact[name][..., shown]
        held[name] = ~parameter.is_free[shown]
    chained = job.inference.method != "variational"
    report = from_draws("copula", named, stats, held, chained)
    if chained:
        job.warn(*diagnostics.verdicts("copula", report.table, report.draws, stats))
    return exact, replace(report, kept=kept)


def from_optimum(
    section: str,
    values: Mapping[str, tuple[Axis, np.ndarray, np.ndarray]],
    fixed: Mapping[str, np.ndarray] | None = None,
    intervals: Mapping[str, tuple[np.ndarray, np.ndarray]] | None = None,
) -> Estimates:
    """Summarise point estimates by their standard errors and normal 95% intervals.

    Parameters
    ----------
    section : {"copula", "margins"}
        The part of the model, which prefixes each parameter's name, as in `"copula.rho"`.
    values : mapping of str to (Axis, numpy.ndarray, numpy.ndarray)
        Each parameter's labels, estimates and standard errors, by name.
    fixed : mapping of str to numpy.ndarray, optional
        For any parameter, a boolean for each label that says whether the entry was held. By default
        none was.
    intervals : mapping of str to (numpy.ndarray, numpy.ndarray), optional
        For any parameter, the lower and upper ends of intervals to give in place of normal ones.

    Returns
    -------
    Estimates
        The rows of the summary, with NaN for the convergence diagnostics, and no draws.

    Examples
    --------
    >>> rho = jc.extend.Axis("single", [""]), np.array([0.5]), np.array([0.05])
    >>> table = jc.extend.from_optimum("copula", {"rho": rho}).table
    >>> table[["parameter", "estimate", "lower", "upper"]].round(2)
        parameter  estimate  lower  upper
    0  copula.rho       0.5    0.4    0.6
    """
    axes = {name: axis for name, (axis, *_) in values.items()}
    ends = {
        name: (estimate - NORMAL_975 * error, estimate + NORMAL_975 * error)
        for name, (_, estimate, error) in values.items()
    } | dict(intervals or {})
    figures = {name: (*values[name][1:], *ends[name]) for name in values}
    columns = [
        _joined(axes, {name: own[column] for name, own in figures.items()}, np.nan)
        for column in range(4)
    ]
    labels = {f"{section}.{name}": axis.labels for name, axis in axes.items()}
    held = _joined(axes, fixed or {}, False)
    return Estimates(_table(labels, held, *columns, *np.full((3, len(held)), np.nan)))


def pooled(
    draws: Mapping[str, np.ndarray], rows: np.ndarray | slice = slice(None)
) -> dict[str, np.ndarray]:
    """Each chain's `rows` of (chain, draw, ...) values, end to end."""
    return {name: np.concatenate(value[:, rows]) for name, value in draws.items()}
