"""A portfolio's limits as linear constraints, and a plain-word account of any that conflict."""

from collections.abc import Mapping, Sequence
from decimal import ROUND_FLOOR, Context

import numpy as np
import scipy

from jaxcop.core.errors import InputError, suggest
from jaxcop.core.schema import Limit, Portfolio
from jaxcop.data.groups import assign_groups

WIDEST = 10.0
"""A long-short weight with no limit of its own stays within this, so that every problem has a
solution.
"""
_HELD = 1e-7


def _by_name(
    key: str, given: Limit, names: Sequence[str], default: float, ignored: Sequence[str] = ()
) -> np.ndarray:
    if not isinstance(given, Mapping):
        return np.full(len(names), default if given is None else given, float)
    for name in given.keys() - {*names, *ignored}:
        raise InputError(f"portfolio.{key} names {name!r}, which it lacks. {suggest(name, names)}")
    return np.array([given.get(name, default) for name in names], float)


def _rounded_down(value: float) -> float:
    """To four digits, so that a target copied from a message is in reach."""
    return float(Context(4, ROUND_FLOOR).create_decimal_from_float(value + 1e-13))


class Limits:
    """`rows @ x >= ends`, where x is the weights and then the sizes that a penalty or a cost
    charges for.

    `charge @ x` is added to the risk. The first row is an equality: the weights sum to 1. Then come
    their bounds `low` and `high`, and then `other_rows` with their `other_ends`.
    `frozen` weights cannot be traded, so the limits on them give way, and their groups' if need be.
    """

    def __init__(
        self,
        spec: Portfolio,
        assets: Sequence[str],
        means: np.ndarray,
        groups: Mapping[str, str] | None,
        previous: np.ndarray | None,
        penalty: float = 0.0,
        absent: Sequence[str] = (),
        frozen: Mapping[str, float] | None = None,
    ) -> None:
        self.spec = spec
        self.assets = list(assets)
        count = len(assets)
        self.low = _by_name(
            "min_weight", spec.min_weight, assets, 0 if spec.long_only else -WIDEST, absent
        )
        self.high = _by_name("max_weight", spec.max_weight, assets, WIDEST, absent)
        self._frozen = np.zeros(count, bool)
        for name, weight in (frozen or {}).items():
            at = self.assets.index(name)
            self.low[at], self.high[at], self._frozen[at] = weight, weight, True
        self._check_bounds()
        centres = [(np.zeros(count), penalty)] if penalty > 0 else []
        if previous is not None and spec.turnover_cost:
            centres.append((previous, spec.turnover_cost))
        self.charge = np.concatenate(
            [np.zeros(count), *(np.full(count, price) for _, price in centres)]
        )
        self._centres = centres
        size = len(self.charge)
        cost = self.charge * (np.arange(size) >= count * (1 + (penalty > 0)))
        self.mean = np.append(means, np.zeros(size - count)) - cost
        """The mean return net of trading costs, as a row."""
        self.other_rows, self.other_ends = np.zeros((0, size)), np.zeros(0)
        for number, (centre, _) in enumerate(centres, 1):
            unit, sizes = np.eye(count, size), np.eye(count, size, number * count)
            self._add(np.concatenate([sizes - unit, sizes + unit]), np.r_[-centre, centre])
        if spec.min_group is not None or spec.max_group is not None:
            self._add_groups(groups)
        if spec.target_mean is not None:
            if (most := self.highest_mean()) < spec.target_mean - 1e-12:
                raise InputError(
                    f"portfolio.target_mean = {spec.target_mean:g} is out of reach: within the "
                    f"limits on weights, the highest mean is {_rounded_down(most):g}."
                )
            self._add(self.mean[None], [spec.target_mean])

    def _add(self, rows: np.ndarray, ends: np.ndarray | list[float]) -> None:
        self.other_rows = np.concatenate([self.other_rows, rows])
        self.other_ends = np.r_[self.other_ends, ends]

    @property
    def rows(self) -> np.ndarray:
        """All of them, as a dense matrix."""
        unit = np.eye(len(self.low), len(self.charge))
        return np.vstack([unit.sum(0), unit, -unit, self.other_rows])

    @property
    def ends(self) -> np.ndarray:
        """Those of all the `rows`."""
        return np.r_[1, self.low, -self.high, self.other_ends]

    def _check_bounds(self) -> None:
        if self.spec.long_only and self.low.min() < 0:
            raise InputError(
                "A negative portfolio.min_weight conflicts with portfolio.long_only. Set that to "
                "false."
            )
        if (crossed := self.low > self.high).any():
            raise InputError(
                "portfolio.min_weight is above portfolio.max_weight for "
                f"{self.assets[crossed.argmax()]}."
            )
        for key, total, side in ("max", self.high.sum(), -1), ("min", self.low.sum(), 1):
            if side * (total - 1) > 1e-9:
                raise InputError(
                    f"portfolio.{key}_weight sums to {total:g} over the {len(self.low)} assets, "
                    "which conflicts with being fully invested."
                )

    def _add_groups(self, groups: Mapping[str, str] | None) -> None:
        if groups is None:
            raise InputError(
                "portfolio.min_group and portfolio.max_group need groups (fit with data.groups, "
                "or give groups= in Python)."
            )
        labels, group = assign_groups(groups, self.assets)
        member = 1.0 * (np.arange(len(labels))[:, None] == group)
        others = list(groups.values()) if isinstance(groups, Mapping) else []
        low = np.maximum(
            _by_name("min_group", self.spec.min_group, labels, -np.inf, others), member @ self.low
        )
        high = np.minimum(
            _by_name("max_group", self.spec.max_group, labels, np.inf, others), member @ self.high
        )
        stuck = member @ self._frozen > 0
        low = np.where(stuck, np.minimum(low, member @ self.high), low)
        high = np.where(stuck, np.maximum(high, member @ self.low), high)
        if (crossed := low > high + 1e-9).any():
            at = int(crossed.argmax())
            raise InputError(
                f"The group {labels[at]} must hold at least {low[at]:g} (portfolio.min_group, "
                f"min_weight) but at most {high[at]:g} (portfolio.max_group, max_weight)."
            )
        if not low.sum() - 1e-9 <= 1 <= high.sum() + 1e-9:
            raise InputError(
                "portfolio.min_group and max_group, with the limits on weights, allow a total "
                f"from {low.sum():g} to {high.sum():g}, which conflicts with being fully invested."
            )
        member = np.pad(member, ((0, 0), (0, len(self.charge) - len(self.low))))
        self._add(np.concatenate([member, -member]), np.r_[low, -high])

    def highest_mean(self) -> float:
        """The most that a portfolio within the limits can earn."""
        if not len(self.other_ends):  # the best assets are filled in turn
            order = np.argsort(-self.mean)
            room = (self.high - self.low)[order]
            bought = (1 - self.low.sum() - (np.cumsum(room) - room)).clip(0, room)
            return float(self.mean @ self.low + self.mean[order] @ bought)
        scale = np.abs(self.mean).max() or 1.0
        count, size = len(self.low), len(self.charge)
        bounds = np.tile([-np.inf, np.inf], (size, 1))
        bounds[:count] = np.c_[self.low, self.high]
        total = 1.0 * (np.arange(size) < count)
        solution = scipy.optimize.linprog(
            -self.mean / scale, -self.other_rows, -self.other_ends, total[None], [1], bounds
        )
        if not solution.success:
            raise InputError(
                f"The highest mean within the limits was not found: {solution.message} "
                "Look for extreme returns, or loosen the limits."
            )
        return float(-solution.fun * scale)

    def scaled(self) -> tuple[np.ndarray, np.ndarray]:
        """`rows` and `ends`, in units that make each row's largest entry 1."""
        rows = self.rows
        norms = np.abs(rows).max(1).clip(1e-300)
        return rows / norms[:, None], self.ends / norms

    def missed_by(self, weights: np.ndarray) -> float:
        """The most that some weights break any limit by, as a weight."""
        gaps = self.other_ends - self.other_rows @ self.extended(weights)
        gaps /= np.abs(self.other_rows).max(1).clip(1e-300)
        parts = [abs(weights.sum() - 1)], self.low - weights, weights - self.high, gaps
        return float(np.concatenate(parts).max())

    def swept(self, weights: np.ndarray) -> np.ndarray:
        """A solver's weights without its dust."""
        weights = np.where(np.abs(weights) < _HELD, 0, weights).clip(self.low, self.high)
        return weights / weights.sum()

    def stopped(self, weights: np.ndarray) -> np.ndarray:
        """Which weights are at the widest size, for want of a limit of their own."""
        if np.abs(weights).max() < WIDEST - 1e-6:
            return np.zeros(len(weights), bool)

        def unset(limit: Limit) -> np.ndarray:
            named = limit if isinstance(limit, Mapping) else () if limit is None else self.assets
            return ~np.isin(self.assets, list(named))

        low = unset(self.spec.min_weight) & (weights < 1e-6 - WIDEST)
        return ~self._frozen & (low | (unset(self.spec.max_weight) & (weights > WIDEST - 1e-6)))

    def extended(self, weights: np.ndarray) -> np.ndarray:
        """The x of some weights."""
        return np.concatenate([weights, *(np.abs(weights - centre) for centre, _ in self._centres)])
