"""The dynamic-correlation copula's likelihood and posterior, over a flat unconstrained vector."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.special import logit

from jaxcop import diagnostics, estimates
from jaxcop.bounded import Bounded
from jaxcop.copulas.dcc import sample, structure
from jaxcop.copulas.dcc.fitted import DccFit
from jaxcop.copulas.dcc.spec import Dcc
from jaxcop.copulas.dcc.structure import Form
from jaxcop.errors import InputError
from jaxcop.estimates import Estimates
from jaxcop.job import Job
from jaxcop_kernels import circle, dcc
from jaxcop_kernels.compilation import jit

_START = {"b": 0.96, "a": 0.012, "g": 0.01, "nu": 12.0}
# Keeps the long-run correlation matrix invertible when two series are near copies.
_LARGEST_PARTIAL = 0.9999


class Data(NamedTuple):
    """Filled scores and their mask, and the constants of the estimator. `offsets` is None for the full likelihood."""

    scores: Any
    seen: Any
    parameters: dict[str, Bounded]
    shrinkage: Any
    asymmetry_share: Any
    offsets: Any
    first: Any = None


def _correlations(free: Array, series: int) -> tuple[Array, Array]:
    """Pairs' correlations from atanh of a vine's partial ones, and the log density that makes the matrix uniform."""
    rows, columns = np.triu_indices(series, 1)
    partial = _LARGEST_PARTIAL * jnp.tanh(free)
    upper = jnp.eye(series, dtype=free.dtype).at[rows, columns].set(partial)
    left = jnp.zeros_like(upper).at[rows, columns].set(jnp.log1p(-(partial**2)))
    root = upper * jnp.exp((np.tri(series, k=-1, dtype=free.dtype) @ left) / 2)
    log_density = (
        (series - 2 - rows) / 2 * jnp.log1p(-(partial**2)) - 2 * jnp.logaddexp(free, -free)
    ).sum()
    return (root.T @ root)[rows, columns], log_density.astype(free.dtype)


def _partials(matrix: np.ndarray) -> np.ndarray:
    root = np.linalg.cholesky(matrix).T
    return np.arctanh(
        (root / np.sqrt(1 + root**2 - np.cumsum(root**2, 0)).clip(1e-9))[
            np.triu_indices(len(root), 1)
        ].clip(-0.99, 0.99)
    )


@dataclass(frozen=True)
class Posterior:
    """The target for NUTS. The position holds b, a, g and nu (those that are free), and then rho."""

    form: Form
    span: int = 0
    """If not 0, only this many days from `Data.first` on count."""

    def unpack(self, position: Array, data: Data) -> tuple[dict[str, Array], Array]:
        """The parameters, and the log prior density of the position."""
        found, values, log_prior, at = data.parameters, {}, jnp.zeros((), position.dtype), 0
        shares, series = {"b": 1, "a": 1, "g": data.asymmetry_share}, data.scores.shape[1]
        if "rho" in found:
            values["rho"] = jnp.asarray(found["rho"].fixed)
            if found["rho"].free:
                values["rho"], uniform = _correlations(position[-len(found["rho"].free) :], series)
                log_prior += uniform + found["rho"].log_prior(values["rho"]).sum()
            if "g" in found:
                target, negative = structure.implied_targets(values["rho"], series)
                whiten = jnp.linalg.inv(jnp.linalg.cholesky(target))
                shares["g"] = jnp.linalg.eigvalsh(whiten @ negative @ whiten.T)[-1]
        room = structure.room(found, shares["g"])
        for name in (name for name in _START if name in found):
            parameter = found[name]
            if (
                name in shares and parameter.free
            ):  # each takes its part of what the others have left
                parameter = replace(
                    parameter, high=jnp.minimum(parameter.high, parameter.low + room / shares[name])
                )
            values[name], terms = parameter.constrain(position[at : at + len(parameter.free)])
            if parameter.free:
                log_prior, at = (
                    log_prior + (terms + jnp.log(parameter.high - parameter.low)).sum(),
                    at + 1,
                )
                room = room - shares.get(name, 0) * (values[name] - parameter.low)
        return values, log_prior

    def by_day(
        self, values: dict[str, Array], data: Data, nudge: Any = (0, 0)
    ) -> tuple[Array, Array]:
        """Each day's log copula density (summed over pairs, if composite), and x. `nudge` is added to the sample moments."""
        form, nu = self.form, values["nu"][0] if "nu" in values else None
        x, margins = form.quantiles(values, data.scores)
        target, negative = form.targets(values, x, data.seen.max(1), data.shrinkage, nudge)
        recursion = form.recursion(values, target, negative)
        if self.span:
            day, start = jnp.arange(len(x)), jnp.minimum(data.first, len(x) - self.span)
            part = dcc.span_log_density(recursion, form.window, x, data.seen, nu, start, self.span)
            uses: Any = (day >= data.first) & (day < data.first + self.span)
            joint = uses * lax.dynamic_update_slice(jnp.zeros(len(x), x.dtype), part, (start,))
        elif data.offsets is None:
            joint, uses = dcc.log_density(recursion, form.window, x, data.seen, nu), 1
        else:
            joint = dcc.pairwise_log_density(recursion, form.window, x, data.seen, nu, data.offsets)
            uses = 2 * circle.shares(data.offsets, x.shape[1]).sum()
        return joint + uses * (data.seen * margins).sum(1), x

    def log_density(self, position: Array, data: Data, scores: Array | None = None) -> Array:
        """The log posterior density, with `scores` in place of the observed cells if they are given."""
        values, log_prior = self.unpack(position, data)
        data = (
            data
            if scores is None
            else data._replace(scores=jnp.where(data.seen > 0, scores, data.scores))
        )
        return log_prior + self.by_day(values, data)[0].sum()

    def describe(self, position: Array, data: Data) -> tuple[dict[str, Array], dict[str, Array]]:
        """The parameters."""
        return self.unpack(position, data)[0], {}


class Problem:
    """A copula's settings applied to a panel: the target, its data, a starting point, and the way to a fit."""

    def __init__(self, asked: Dcc, scores: np.ndarray, names: Sequence[str], job: Job) -> None:
        (days, series), self.asked, self.names = scores.shape, asked, names
        self.spec = spec = asked.settled(series, job.inference.method or "nuts")
        found = structure.parameters(spec, names)
        self.precision = sample.static_precision(scores)
        self.scores, x = scores, sample.filled(scores, self.precision, 0)
        shrinkage = (
            (sample.shrinkage(x, ~np.isnan(scores)) if spec.shrinkage is None else spec.shrinkage)
            if spec.targeting
            else 0.0
        )
        estimated = spec.targeting or bool(found["rho"].free)
        if (
            estimated
            and shrinkage < 1e-6
            and (days <= series or (spec.targeting and np.linalg.matrix_rank(x) < series))
        ):
            raise InputError(
                f"The correlation matrix of {series} series over {days} days is not of full rank. Add days, "
                "drop duplicate series, or use copula.targeting=true with some copula.shrinkage."
            )
        offsets = circle.offsets(series, spec.pairs) if spec.likelihood == "composite" else None
        self.pairs = 1 if offsets is None else circle.pairs(offsets, series)
        share = sample.asymmetry_share(x) if "g" in found else 0.5
        structure.require_room(found, share)
        if "rho" in spec.priors and job.inference.method == "mle":
            raise InputError("copula.priors.rho needs inference.method=nuts.")
        self.target, self._previous = Posterior(Form.of(spec)), job.previous.get("copula", {})
        self.data = Data(
            x,
            (~np.isnan(scores)).astype(float),
            found,
            np.array(shrinkage),
            np.array(share),
            offsets,
        )
        job.note(
            f"The dcc copula uses {'maximum likelihood' if job.inference.method == 'mle' else 'NUTS'}, with "
            + (
                "the full likelihood"
                if offsets is None
                else f"the composite likelihood of {self.pairs} pairs"
            )
            + (
                f" and correlation targeting (shrinkage {shrinkage:.3f})."
                if spec.targeting
                else " and no targeting."
            )
        )

    def start(self) -> tuple[np.ndarray, np.ndarray]:
        """A position, and a guess at each coordinate's posterior standard deviation."""
        found, position = self.data.parameters, []
        room = float(np.min(structure.room(found, self.data.asymmetry_share)))
        for name in (name for name in _START if name in found and found[name].free):
            parameter = found[name]
            low, high = (
                parameter.low[0],
                min(parameter.high[0], np.inf if name == "nu" else parameter.low[0] + room),
            )
            guess = np.median(self._previous.get(name, _START[name]), keepdims=True).ravel()
            value = parameter.heed_prior(guess, guess / 10)[0][0]
            share = np.clip((value - low) / (high - low), 1e-4, 0.97 if name == "b" else 0.5)
            position.append(logit(share))
            room -= (name != "nu") * share * (high - low)
        scale = [0.4] * len(position)
        if "rho" in found and found["rho"].free:
            series, low, high = len(self.names), found["rho"].low, found["rho"].high
            rho = 0.99 * np.corrcoef(self.data.scores.T)[np.triu_indices(series, 1)]
            rho = rho.clip(low + (high - low) / 200, high - (high - low) / 200)
            structure.require_definite(
                rho, series, "The sample correlation, within the limits of copula.priors.rho,"
            )
            position += list(_partials(structure.matrix(rho, series)))
            scale += [3 / np.sqrt(len(self.scores))] * len(found["rho"].free)
        return np.array(position), np.array(scale)

    def fitted(
        self,
        kept: dict[str, np.ndarray],
        point: dict[str, np.ndarray],
        own_scores: np.ndarray | None = None,
    ) -> DccFit:
        """The fit with these draws. `own_scores` are each draw's scores, where the margins were sampled too."""
        arrays = kept | {
            "scores": self.scores,
            "filled": self.data.scores,
            "precision": self.precision,
            "trained": np.array(len(self.scores)),
        }
        arrays |= {"shrinkage": self.data.shrinkage} | (
            {"point_nu": point["nu"]} if "nu" in point else {}
        )
        return DccFit(
            self.asked,
            self.names,
            arrays | ({} if own_scores is None else {"own_scores": own_scores}),
        )

    def count(self) -> int:
        """The number of parameters, targeted correlations included."""
        series = len(self.names)
        return (
            sum(len(p.free) for p in self.data.parameters.values())
            + bool(self.spec.targeting) * series * (series - 1) // 2
        )

    def from_draws(
        self,
        draws: dict[str, np.ndarray],
        stats: dict[str, np.ndarray],
        rows: np.ndarray,
        job: Job,
        own_scores: np.ndarray | None = None,
    ) -> tuple[DccFit, Estimates]:
        """The fit and the report of (chain, draw, entry) draws, of which each chain's `rows` are kept."""
        found = self.data.parameters
        draws = {
            name: np.where(found[name].is_free, draws[name], found[name].fixed) for name in found
        }
        named = {name: (structure.axis(name, self.names), value) for name, value in draws.items()}
        report = estimates.from_draws(
            "copula", named, stats, {name: ~found[name].is_free for name in found}
        )
        job.warn(*diagnostics.verdicts("copula", report.table, stats))
        # The median, since the mean of nu need not exist.
        point = {
            name: (np.median if name == "nu" else np.mean)(value, axis=(0, 1))
            for name, value in draws.items()
        }
        fit = self.fitted(
            {name: np.concatenate(value[:, rows]) for name, value in draws.items()},
            point,
            own_scores,
        )
        value = float(jit(self.target.by_day)(point, self.data)[0].sum())
        return fit.with_criteria(value, self.count(), composite=False), fit.with_targets(
            report
        ) if self.spec.targeting else report
