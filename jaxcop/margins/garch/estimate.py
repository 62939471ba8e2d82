"""Fit a GARCH-family margin to every series of a panel."""

from collections.abc import Sequence
from functools import partial

import jax
import numpy as np

from jaxcop import diagnostics, estimates
from jaxcop.errors import InputError, listed
from jaxcop.estimates import Axis, Estimates
from jaxcop.job import Job
from jaxcop.margins.base import Filtered, pack
from jaxcop.margins.garch import mle
from jaxcop.margins.garch.fitted import GarchFit, state_arrays
from jaxcop.margins.garch.form import Form
from jaxcop.margins.garch.spec import Garch
from jaxcop_kernels import garch


@partial(jax.jit, static_argnums=0)
def _first_states(
    form: Form, vectors: jax.Array, packed: jax.Array, seen: jax.Array
) -> garch.State:
    return jax.lax.map(
        lambda v: garch.start(form.split(v)[0], packed, seen, form.exponential)[0], vectors
    )


def estimate(
    spec: Garch, returns: np.ndarray, names: Sequence[str], job: Job
) -> tuple[GarchFit, Filtered, Estimates]:
    """Series are estimated with mean 0 and variance 1, so no result depends on their units."""
    form, axis = Form.of(spec), Axis("series", names)
    centre, scale = np.nanmean(returns, 0), np.nanstd(returns, 0)
    packed, seen = pack((returns - centre) / scale)
    likelihood = mle.Likelihood(form, packed, seen)
    optimum = likelihood.maximise()
    if not (finite := np.isfinite(optimum.value)).all():
        raise InputError(
            f"The margin's likelihood is not finite for {listed(np.array(names)[~finite])}."
        )

    if spec.method == "mle":
        if not optimum.converged.all():
            job.warn(
                f"The margin's optimiser did not settle for {listed(np.array(names)[~optimum.converged])}. "
                "Look for stale prices or errors in them, or choose a simpler margin."
            )
        standard = likelihood.parameters(optimum.position)
        vectors = form.in_units(standard, centre, scale)[None]
        shifted = [
            form.in_units(standard + unit[:, None], centre, scale) for unit in np.eye(len(standard))
        ]
        jacobian = (np.stack(shifted) - vectors).transpose(2, 1, 0)
        variance = np.einsum("sij,sjk,sik->is", jacobian, likelihood.covariance(standard), jacobian)
        rows = zip(form.names, vectors[0], np.sqrt(np.abs(variance)), strict=True)
        report = estimates.from_optimum("margins", {name: (axis, *row) for name, *row in rows})  # type: ignore[misc]
    else:
        from jaxcop.margins.garch import mcmc

        chains = mcmc.sample(form, optimum.position, packed, seen, job)
        draws = form.in_units(
            np.moveaxis(chains.draws["vector"], -1, 0).astype(float), centre, scale
        )
        named = {name: (axis, values) for name, values in zip(form.names, draws, strict=True)}
        report = estimates.from_draws("margins", named, chains.stats)
        job.warn(
            *diagnostics.verdicts("margins", report.table, {"diverging": chains.stats["diverging"]})
        )
        flat = draws.reshape(len(draws), -1, len(names)).swapaxes(0, 1)
        kept = np.unique(np.linspace(0, len(flat) - 1, job.plan(0, 1).kept).astype(int))
        vectors = np.concatenate([flat.mean(0)[None], flat[kept]])

    first = _first_states(form, vectors, *pack(returns))
    return *GarchFit(spec, names, {"vectors": vectors} | state_arrays(first)).train(returns), report
