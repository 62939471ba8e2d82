"""Short runs of three kinds, printed as JSON.

`test_devices` runs this with several device counts.
"""

import json

import jax
import numpy as np

import jaxcop as jc
from jaxcop.copulas.stochastic import likelihood

likelihood.runs = lambda *_: np.zeros((2, 1))  # slow to compile, and not on trial
SHORT = {"warmup": 2, "draws": 4, "kept": 1}

static = jc.Model(None, jc.copulas.StaticFactor(family="gaussian"))
uniforms = np.random.default_rng(0).random((30, 8))
results = {
    "chains": static.fit(uniforms, chains=5, progress=False, **SHORT)
    .posterior["copula.f_c"]
    .values.tolist(),
    "replications": static.study(3, 30, 8, inference=SHORT | {"chains": 5}, progress=False)
    .estimates["estimate"]
    .tolist(),
}
moving = jc.Model(None, jc.copulas.StochasticFactor(family="gaussian"))
results["series"] = (
    moving.fit(uniforms[:, :7], chains=2, progress=False, **SHORT)
    .posterior["copula.mu"]
    .values.tolist()
)
print(json.dumps(results | {"devices": jax.local_device_count()}))
