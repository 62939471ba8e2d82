"""The prices on a fit's last day, where its run has kept them."""

import numpy as np

from jaxcop.data.checks import day_text
from jaxcop.model.fitted import FittedModel


def last_prices(fit: FittedModel) -> dict[str, float]:
    """Those of the last file that was read, moved on by any days added since in Python."""
    source, returns = fit.info.get("source", {}), fit.history.data
    if not (prices := source.get("last_prices")):
        return {}
    days = list(map(day_text, returns.index))
    if source.get("last_date") not in days[:-1]:
        return dict(prices)
    growth = np.exp(returns.iloc[days.index(source["last_date"]) + 1 :].sum())
    return {name: price * float(growth.get(name, 1)) for name, price in prices.items()}
