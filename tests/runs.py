"""Continuing a run's data, without a model."""

from jaxcop.data import overlap, panel, prices


def unseen(old, new):
    """The rows that an update adds to a fit of `old`."""
    return overlap.merged(old, overlap.placed(old, new), len(old)).data.iloc[len(old) :]


def run_of(reading):
    """What a fit of this reading tells the reader of later files."""
    last = prices.recorded(reading.source.get("last_prices", {}), reading.returns)
    return panel.Earlier(reading.source, reading.returns, last)
