"""How many independent draws the draws of a Markov chain are worth."""

import numpy as np


def effective_size(trace: np.ndarray) -> np.ndarray:
    """For each column, by Geyer's (1992) initial monotone sequence. It is NaN for a column that never changes."""
    count, varies = len(trace), np.ptp(trace, axis=0) > 0
    if not varies.any():
        return np.full(varies.shape, np.nan)
    spectrum = np.fft.rfft(trace - trace.mean(axis=0), 2 * count, axis=0)
    covariances = np.fft.irfft(np.abs(spectrum) ** 2, axis=0)[: count - count % 2]
    # The sums of neighbouring lags should be positive and falling. From where they are not, they are only noise.
    pairs = np.minimum.accumulate(np.maximum(covariances[::2] + covariances[1::2], 0))
    draws_for_one = 2 * pairs.sum(axis=0) / np.where(varies, covariances[0], np.nan) - 1
    return count / np.maximum(draws_for_one, 1)
