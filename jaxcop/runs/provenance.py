"""What a run records about where it came from."""

import functools
import hashlib
import platform
from collections.abc import Mapping
from importlib import metadata

import numpy as np
import pandas as pd

from jaxcop.core.schema import Inference
from jaxcop.core.section import Values
from jaxcop.core.version import VERSION
from jaxcop.inference.job import Job
from jaxcop.model.specification import Specification
from jaxcop.storage.manifest import Manifest
from jaxcop_kernels.numerics import backend

_LIBRARIES = ("jax", "jaxlib", "blackjax", "numpyro", "numpy", "scipy", "pandas")
_version = functools.cache(metadata.version)


def fingerprint(frame: pd.DataFrame, covariates: Mapping[str, np.ndarray]) -> str:
    """A hash of a panel's names, dates, values and covariates."""
    digest = hashlib.sha256(repr((list(frame.columns), list(frame.index.astype(str)))).encode())
    digest.update(np.nan_to_num(frame.to_numpy(), nan=np.inf).astype("<f8").tobytes())
    for values in covariates.values():
        digest.update(values.astype("<f8").tobytes())
    return digest.hexdigest()


def settings_of(model: Specification, inference: Inference) -> Values:
    """A fit's settings, by section."""
    preset = {"preset": model.preset_name} if model.preset_name else {}
    return preset | {
        "data": {"flip": list(model.flip)},
        "margins": None if model.margins is None else model.margins.to_dict(),
        "copula": model.copula.to_dict(),
        "inference": inference.to_dict(),
    }


def identity(
    model: Specification,
    inference: Inference,
    frame: pd.DataFrame,
    covariates: Mapping[str, np.ndarray],
) -> Manifest:
    """The data and settings that determine a run's numbers."""
    return {
        "settings": settings_of(model, inference),
        "data_fingerprint": fingerprint(frame, covariates),
    }


def environment() -> Manifest:
    """The libraries' versions and the device."""
    versions = {"jaxcop": VERSION, "python": platform.python_version()}
    return {
        "versions": versions | {name: _version(name) for name in _LIBRARIES},
        "device": backend.devices()[0].device_kind,
    }


def describe_run(
    model: Specification, job: Job, frame: pd.DataFrame, covariates: Mapping[str, np.ndarray]
) -> Manifest:
    """The contents of `run.json`, less the format's own fields."""
    return identity(model, job.inference, frame, covariates) | {
        "seed": job.inference.seed,
        **environment(),
        "warnings": list(job.warnings),
        "notes": list(job.notes),
        "seconds": dict(job.seconds),
    }
