"""Runs that were saved in an earlier format, converted in memory to today's.

| Format | Written by | Differs from the next in |
|---|---|---|
| 1 | 0.1.0 | Particles for every stochastic copula, the sample's DCC target, no stale prices |
| 2 | 0.2.0 | Arrays whose names are not their fields', and flat priors for DCC |

The tables of backtests and studies are the same in every format.
"""

from collections.abc import Mapping

import numpy as np

from jaxcop.core.errors import listed
from jaxcop.data import trading
from jaxcop.inference.component import Arrays
from jaxcop.storage.manifest import Manifest

# Format 2's name of an array, or the start of it where that ends in "_", and today's.
_CRITERIA = {"criteria": "criteria_values"}
_REGIMES = {"regime_": "regimes/"}
_GARCH = _REGIMES | {"lagged_": "state/", "first_lagged_": "first_state/"}
_MAX = _CRITERIA | {"sandwich_": "sandwich_errors/", "bootstrap_": "bootstrap_errors/"}
_STOCHASTIC = _CRITERIA | {
    "cloud": "filtered/cloud",
    "state_": "filtered/state_",
    "loadings": "paths",
}
_GRAPHICAL = _CRITERIA | {
    "edges_": "edge_states/",
    "stocks_": "stock_states/",
    "graph_scores": "search/graph_scores",
    "graph_probabilities": "search/graph_probabilities",
    "edge_": "search/edge_",
    "score_trace": "search/score_trace",
}
_RENAMED = {
    "garch": _GARCH,
    "gjr": _GARCH,
    "egarch": _GARCH,
    "pooled": _REGIMES | {"state_": "state/"},
    "sv": _REGIMES,
    "gas": _CRITERIA,
    "static": _CRITERIA,
    "dcc": _CRITERIA | {"states_": "states/"},
    "graphical": _GRAPHICAL,
    "max": _MAX,
    "mixture": _MAX,
    "stochastic": _STOCHASTIC,
    "equicorrelation": _STOCHASTIC,
}
# Later settings that ask for more or other results, with the value that a run without them had.
_LATER_SETTINGS: Manifest = {
    "margins": {"ma": 0, "fixed": {}, "priors": {}},
    "inference": {"log_likelihood": False},
    "study": dict.fromkeys(
        ("learn_graph", "grid", "estimators", "statistics", "truth", "accuracy")
    ),
    "backtest": {"baselines": [], "capital": None},
    "portfolio": {"replay": 0},
}


def _models(settings: Manifest) -> dict[str, str]:
    """The name of the model whose arrays are in each section of `state.npz`."""
    models = {"copula": settings["copula"]["model"]}
    margins = settings["margins"]
    if margins and margins["model"] == "mixed":
        parts = margins["default"], *margins["by"].values()
        models |= {f"margins/{number}": part["model"] for number, part in enumerate(parts)}
    elif margins:
        models["margins"] = margins["model"]
    return models


def _new_name(key: str, models: Mapping[str, str]) -> str:
    section, _, name = key.rpartition("/")
    for old, new in _RENAMED.get(models.get(section, ""), {}).items():
        if name == old or (old.endswith("_") and name.startswith(old)):
            return f"{section}/{new}{name.removeprefix(old)}"
    return key


def _moments(cloud: np.ndarray) -> Arrays:
    """The moment filter's state that matches (draws, components, particles, series) particles."""
    mean = cloud.mean(2)
    centred = cloud - mean[:, :, None]
    covariance = np.einsum("dips,djps->dsij", centred, centred) / (cloud.shape[2] - 1)
    return {
        "copula/filtered/state_mean": mean,
        "copula/filtered/state_root": np.moveaxis(np.linalg.cholesky(covariance), 1, -1),
        "copula/filtered/state_skew": np.zeros_like(mean),
    }


def _stale_prices(manifest: Manifest, returns: np.ndarray) -> Manifest:
    """The manifest's new fields, for a fit that took its days without a trade as returns of 0."""
    names = np.array(manifest["series"])[trading.find(returns).stale.any(0)].tolist()
    if not names:
        return {"flagged": {}}
    warning = (
        f"Stale prices: this run was fitted with the days without a trade in {listed(names)} as "
        "returns of 0, so their risk may be far too low. Fit it again, to count them as missing."
    )
    return {
        "warnings": [*manifest["warnings"], warning],
        "flagged": {name: [warning] for name in names},
    }


def upgraded(manifest: Manifest, state: Arrays) -> tuple[Manifest, Arrays]:
    """A fit's `run.json` and `state.npz` as today's format would have them.

    0.2.0 saved a fit of format 1 again with its manifest as it was. So what tells those two
    formats apart is what a run holds, and not its number.
    """
    if manifest["format_version"] > 2:
        return manifest, state
    settings = manifest["settings"]
    copula = settings["copula"]
    models = _models(settings)
    state = {_new_name(key, models): value for key, value in state.items()}
    if copula["model"] == "dcc" and copula["dynamics"] != "shrunk":
        copula = {"target": "sample", "regularised": False} | copula
    if copula["model"] == "stochastic" and copula["dynamic"] and "copula/filtered/cloud" in state:
        state |= _moments(state.pop("copula/filtered/cloud"))
    if settings["margins"] and "flagged" not in manifest:
        manifest = manifest | _stale_prices(manifest, state["history/data"])
    return manifest | {"settings": settings | {"copula": copula}}, state


def settings_of(manifest: Manifest, wanted: Manifest) -> object:
    """The settings in a manifest, with those of `wanted` that jaxcop has gained since.

    A finished run keeps its numbers under a later setting, unless that asks for results it lacks.
    """
    stored = manifest.get("settings")
    if "format_version" not in manifest or not isinstance(stored, dict):
        return stored
    filled = dict(stored)
    for name, section in wanted.items():
        if isinstance(section, dict) and isinstance(stored.get(name), dict):
            earlier = _LATER_SETTINGS.get(name, {})
            filled[name] = {key: earlier.get(key, section[key]) for key in section} | stored[name]
    return filled
