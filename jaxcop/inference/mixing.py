"""Effective sample sizes and R-hat (Vehtari, Gelman, Simpson, Carpenter and Bürkner, 2021), and
nested R-hat (Margossian, Hoffman, Sountsov, Riou-Durand, Vehtari and Gelman, 2024).

They give ArviZ's numbers, for all the entries at once. ArviZ loops over them in Python, which for a
study of small fits takes longer than the sampling.
"""

from functools import lru_cache, partial

import numpy as np
from jaxtyping import Float
from scipy import fft, special

Draws = Float[np.ndarray, "entries chains draws"]
Figures = Float[np.ndarray, " entries"]


def _halves(draws: Draws) -> Draws:
    half = draws.shape[2] // 2
    return np.concatenate([draws[..., :half], draws[..., -half:]], 1)


@lru_cache(4)
def _quantiles(count: int) -> np.ndarray:
    """The normal scores of the ranks 0, 1/2, 1 and so on."""
    return special.ndtri((np.arange(2 * count - 1) / 2 + 5 / 8) / (count + 1 / 4))


def _normal_scores(draws: Draws) -> Draws:
    """Each entry's ranks as normal quantiles. Ties share their mean rank."""
    count = draws[0].size
    starts = np.arange(0, draws.size, count)[:, None]
    order = (np.argsort(draws.reshape(-1, count)) + starts).ravel()
    ordered = draws.ravel()[order]
    rises = np.r_[True, ordered[1:] != ordered[:-1]]
    rises[starts] = True
    first = np.flatnonzero(rises)
    ties = np.diff(first, append=draws.size)
    doubled_ranks = 2 * (first - first // count * count) + ties - 1  # NumPy's % is slower
    scores = np.empty(draws.size)
    scores[order] = np.repeat(_quantiles(count)[doubled_ranks], ties)
    return scores.reshape(draws.shape)


def _r_hat(draws: Draws) -> Figures:
    length = draws.shape[2]
    between = draws.mean(2).var(1, ddof=1)
    return np.sqrt(between / draws.var(2, ddof=1).mean(1) + 1 - 1 / length)


def _nested_r_hat(halves: Draws, superchains: int) -> Figures:
    """It compares the superchains' means, and so needs no long chain. Theirs are side by side."""
    grouped = halves.reshape(len(halves), 2, superchains, -1, halves.shape[2]).swapaxes(1, 2)
    means = grouped.mean(4).reshape(len(halves), superchains, -1)
    within = means.var(2, ddof=1).mean(1) + halves.var(2, ddof=1).mean(1)
    return np.sqrt(1 + means.mean(2).var(1, ddof=1) / within)


def _effective_size(draws: Draws) -> Figures:
    """By Geyer's initial monotone sequence of the autocorrelations, summed in pairs."""
    _, chains, length = draws.shape
    size = fft.next_fast_len(2 * length)
    spectra = fft.rfft(draws - draws.mean(2, keepdims=True), size)
    covariances = fft.irfft((spectra.real**2 + spectra.imag**2).mean(1), size)[:, :length] / length
    within = covariances[:, :1] * length / (length - 1)
    total = covariances[:, :1] + draws.mean(2).var(1, ddof=1, keepdims=True)
    correlations = 1 - (within - covariances) / total
    correlations[:, 0] = 1
    most = max((length - 3) // 2, 0)
    pairs = correlations[:, : 2 * most + 2].reshape(len(draws), -1, 2).sum(2)
    used = np.cumprod(pairs[:, :most] > 0, 1).sum(1, keepdims=True)
    falling = np.where(np.arange(most + 1) < used, np.minimum.accumulate(pairs, 1), 0)
    # The next even lag counts once, which steadies the estimate for antithetic chains.
    even = np.take_along_axis(correlations, 2 * used, 1)
    tail = np.where((even > 0) | (np.take_along_axis(pairs, used, 1) >= 0), even, 0)
    time = np.maximum(2 * falling.sum(1) - 1 + tail[:, 0], 1 / np.log10(chains * length))
    return chains * length / np.where(np.ptp(draws, axis=(1, 2)) > 0, time, 1)


def bulk_and_r_hat(draws: Draws, superchains: int | None = None) -> list[Figures]:
    """The bulk ESS, and the larger of the R-hats of the ranks and of the folded ranks."""
    scores = _normal_scores(halves := _halves(draws))
    size = _effective_size(scores)
    if draws.shape[1] == 1:  # its halves stand for two chains
        scores = _normal_scores(halves := _halves(halves))
    folded = _normal_scores(np.abs(halves - np.median(halves, (1, 2), keepdims=True)))
    r_hat = partial(_nested_r_hat, superchains=superchains) if superchains else _r_hat
    return [size, np.fmax(r_hat(scores), r_hat(folded))]


def tail_size(draws: Draws) -> Figures:
    """The smaller of the ESS of the 5% and the 95% quantile."""
    ends = np.quantile(draws, [0.05, 0.95], (1, 2), keepdims=True)
    return np.min([_effective_size(_halves(draws <= end).astype(float)) for end in ends], 0)
