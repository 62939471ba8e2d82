"""All the settings of a command, gathered from a TOML file and `--set` options."""

import tomllib
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from jaxcop.copulas.registry import COPULAS
from jaxcop.copulas.settings import Copula
from jaxcop.core import presets
from jaxcop.core.errors import InputError, suggest
from jaxcop.core.schema import Backtesting, Inference, Portfolio, Replications, Simulation
from jaxcop.core.section import Values
from jaxcop.data.settings import DataSettings
from jaxcop.margins.registry import MARGINS
from jaxcop.margins.settings import Margin

_SECTIONS = ("data", "margins", "copula", "inference", "simulate", "portfolio", "backtest", "study")
_DEEPEST = 20


@dataclass(frozen=True)
class Settings:
    """The checked sections."""

    data: DataSettings
    margins: Margin
    copula: Copula
    inference: Inference
    simulate: Simulation
    portfolio: Portfolio
    backtest: Backtesting
    study: Replications
    preset: str | None = None
    from_prior: bool = False
    """Whether `simulate.parameters` is "prior"."""


def _too_deep(tree: object, room: int = _DEEPEST) -> bool:
    parts = tree.values() if isinstance(tree, dict) else tree if isinstance(tree, list) else ()
    return any(room == 0 or _too_deep(part, room - 1) for part in parts)


def _parsed(text: str, source: object) -> Values:
    with suppress(RecursionError):
        if not _too_deep(tree := tomllib.loads(text)):
            return tree
    raise InputError(f"{source} nests its values far too deeply to be settings.")


def _read_config(path: Path) -> Values:
    try:
        tree = _parsed(path.read_text(encoding="utf-8-sig"), path)
    except OSError as error:
        raise InputError(f"Cannot read the settings file {path}: {error.strerror}.") from None
    except (tomllib.TOMLDecodeError, UnicodeDecodeError) as error:
        raise InputError(f"{path} is not valid TOML: {error}.") from None
    data = tree.get("data")
    for key in ("groups", "covariates"):
        if (
            isinstance(data, dict)
            and isinstance(data.get(key), str)
            and (path.parent / data[key]).exists()
        ):
            data[key] = str(path.parent / data[key])
    return tree


def parse_assignment(text: str) -> tuple[str, object]:
    """Split `section.key=value`, where the value is TOML or a bare word."""
    key, equals, value = text.partition("=")
    if not equals or "." not in key:
        raise InputError(f"--set {text!r} is not of the form section.key=value.")
    try:
        return key.strip(), _parsed(f"value = {value}", f"--set {key}")["value"]
    except tomllib.TOMLDecodeError:
        return key.strip(), value.strip()


def _assign(tree: Values, key: str, value: object) -> None:
    *parents, last = key.split(".", 6 if key.startswith("study.estimators.") else 3)
    for parent in parents:
        tree = tree.setdefault(parent, {})
        if not isinstance(tree, dict):
            raise InputError(f"Cannot set {key}: {parent} already has a single value.")
    tree[last] = value


def _dotted(tree: object) -> object:
    """TOML reads `copula.nu = 8` as nested tables; parameter names want it flat."""
    if not isinstance(tree, dict):
        return tree
    flat: Values = {}
    for outer, inner in tree.items():
        nested = isinstance(inner, dict)
        flat |= {f"{outer}.{name}": v for name, v in inner.items()} if nested else {outer: inner}
    return flat


def _merged(base: object, top: object) -> object:
    """`top` on `base`, table by table. An empty table clears a setting."""
    if not (isinstance(base, dict) and isinstance(top, dict) and top):
        return top
    return base | {key: _merged(base.get(key), value) for key, value in top.items()}


def _on_preset(name: str, tree: Values) -> Values:
    """The user's settings on a preset's, less those that belong to a model they have replaced."""
    for part, base in presets.settings(name).items():
        own = tree.get(part, {})
        if not isinstance(own, dict):
            continue
        if own.get("model", base.get("model")) != base.get("model"):
            continue
        if own.get("dynamics", base.get("dynamics")) != base.get("dynamics"):
            base.pop("fixed", None)
        if own.get("family") == "gaussian":
            base.get("fixed", {}).pop("nu", None)
        tree[part] = _merged(base, own or base)
    return tree


def _on_default(tree: Values) -> Values:
    """Settings with none of a copula's get the default preset's copula, and its margins too.

    Margins' settings that name no model mean GARCH, unless only the preset's margins have them.
    """
    if tree.get("copula"):
        return tree
    usual = presets.settings(presets.DEFAULT)
    own = tree.get("margins", {})
    if isinstance(own, dict) and "model" not in own:
        garch, preset = type(MARGINS.settings({})), type(MARGINS.settings(usual["margins"]))
        if not own or own.keys() & (preset.model_fields.keys() - garch.model_fields.keys()):
            tree["margins"] = usual["margins"] | own
    return {"copula": usual["copula"]} | {name: part for name, part in tree.items() if part != {}}


def gather(
    config: Path | None = None,
    overrides: Iterable[tuple[str, object]] = (),
    preset: str | None = None,
) -> Settings:
    """Read `config`, apply the dotted overrides in order, fill in the preset's, and check all."""
    tree = _read_config(config) if config else {}
    for key, value in overrides:
        _assign(tree, key, value)
    tree = _on_default(tree) if preset is None else _on_preset(preset, tree)
    for name, values in tree.items():
        if name not in _SECTIONS or not isinstance(values, dict):
            raise InputError(f"Unknown settings section {name!r}. {suggest(name, _SECTIONS)}")
    part = {name: tree.get(name, {}) for name in _SECTIONS}
    parameters = part["simulate"].get("parameters", {})
    part["simulate"]["parameters"] = {} if parameters == "prior" else _dotted(parameters)
    part["study"]["grid"] = _dotted(part["study"].get("grid", {}))
    return Settings(
        DataSettings(**part["data"]),
        MARGINS.settings(part["margins"]),
        COPULAS.settings(part["copula"]),
        Inference(**part["inference"]),
        Simulation(**part["simulate"]),
        Portfolio(**part["portfolio"]),
        Backtesting(**part["backtest"]),
        Replications(**part["study"]),
        preset,
        parameters == "prior",
    )
