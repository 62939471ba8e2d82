"""One fit's chains, without a model around them."""

from jaxcop.core.schema import Inference
from jaxcop.inference.job import Job


def run(sampler, state, data, plan, seed=0, precision="float64"):
    return Job(Inference(seed=seed, precision=precision)).sample("test", sampler, state, data, plan)
