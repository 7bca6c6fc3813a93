"""One log-linear regression for each series, in which the series borrow from one another.

A series' coefficients are those of all the series, plus its store's departure from them, plus its own. Each departure
has a normal prior, with one variance for each block of columns. Those variances are estimated from the data by
MacKay's (1992) fixed-point rule, so a pattern that the data do not show is shrunk away, and nothing needs tuning.

The likelihood is a quasi-likelihood whose variance is a power of the mean, fitted by iteratively reweighted least
squares with Huber's weights. Each round's normal equations are solved exactly, by passing each series' information up
to its store and on to the whole, and the posterior means back down.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxnv.demand.forecast.panel import store_totals

_CELLS_AT_ONCE = 2**21
_HUBER = 1.5  # standard deviations, beyond which a period counts for less
_LARGEST_EFFECT = 12.0  # on the log scale
_PRIOR_PERIODS = 3  # A short series' noise is shrunk toward the median, which has the weight of this number of periods.
_QUIETEST = 1e-6  # the least squared relative noise, which keeps an exact pattern solvable
_FAINT = 0.1  # of a block's first guess: where its prior settles if the data show nothing


class Block(NamedTuple):
    """Columns that share a prior."""

    name: str
    columns: np.ndarray  # periods × columns, or series × periods × columns
    common: float  # a first guess at the spread of their coefficients
    own: float  # and of one series' departures from those
    learnt: bool = True  # or else the guesses stand


@dataclass(frozen=True, eq=False)
class Regression:
    coefficients: list[np.ndarray]  # for each block, series × columns
    freedom: list[np.ndarray]  # for each block, the degrees of freedom that each series spent on it
    variances: np.ndarray | None = None  # of the priors: for series, stores and the whole × blocks

    def effects(self, blocks: Sequence[Block]) -> list[np.ndarray]:
        """Each block's part of the log of the mean, as series × periods."""
        return [_effect(block.columns, each) for block, each in zip(blocks, self.coefficients, strict=True)]

    def factor(self, blocks: Sequence[Block]) -> np.ndarray:
        total = sum(_effect(block.columns, each) for block, each in zip(blocks, self.coefficients, strict=True))
        return np.exp(np.clip(total, -_LARGEST_EFFECT, _LARGEST_EFFECT))


def _effect(columns: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
    return coefficients @ columns.T if columns.ndim == 2 else (columns @ coefficients[:, :, None])[:, :, 0]


def regress(
    observed: np.ndarray,
    offset: np.ndarray,
    blocks: Sequence[Block],
    store: np.ndarray,
    *,
    rounds: int,
    emphasis: np.ndarray | float = 1.0,
    power: float = 1.25,
    start: Regression | None = None,
) -> Regression:
    """Fit mean = offset × exp(columns · coefficients) to the series × periods that are `observed` and not NaN.

    The variance goes as the mean to that `power`, and `emphasis` weighs the periods. It may go on from a `start`.
    """
    known = ~np.isnan(observed) & (offset > 0)
    observed, offset, emphasis = np.where(known, observed, 0), np.where(known, offset, 1), known * emphasis
    widths = [block.columns.shape[-1] for block in blocks]
    edges, block_of = np.cumsum(widths)[:-1], np.repeat(np.arange(len(blocks)), widths)
    common, own = (np.array([getattr(block, level) for block in blocks]) for level in ("common", "own"))
    guesses, learnt = np.array([own, own, common]) ** 2, np.array([block.learnt for block in blocks])
    result = start or Regression([np.zeros((len(observed), width)) for width in widths], [])
    variances = (guesses if result.variances is None else result.variances).copy()
    for _ in range(rounds):
        factor = result.factor(blocks)
        relative, weights, overlap = _working_errors(observed, offset * factor, emphasis, store, power)
        information, score = _normal_equations(blocks, weights, np.log(factor) + relative)
        coefficients, departures, freedom = _posterior(information, score, variances[:, block_of], store, overlap)
        for level, (departure, spent) in enumerate(zip(departures, freedom, strict=True)):
            # Departures from a mean that was fitted to them have one degree of freedom less.
            unbiased = 1 - 1 / len(spent) if level < 2 and len(spent) > 1 else 1
            squares, count = (np.bincount(block_of, part.sum(axis=0)) for part in (departure**2, spent * unbiased))
            estimate = (squares + 0.5 * _FAINT**2 * guesses[level]) / (count + 0.5)
            variances[level] = np.where(learnt, np.minimum(estimate, 25.0), guesses[level])
        # A full step overshoots where some periods are many times their mean, as e^x grows faster than 1 + x.
        before = np.hstack(result.coefficients)
        step = Regression(np.split(coefficients - before, edges, axis=1), []).factor(blocks)
        longest = np.log(np.where(known, step, 1).max(axis=1, keepdims=True, initial=np.e))
        coefficients = before + (coefficients - before) * (1 + np.log(longest)) / longest
        spent = freedom[0] + sum(each.sum(axis=0) for each in freedom[1:]) / len(store)
        result = Regression(
            np.split(coefficients, edges, axis=1),
            [each.sum(axis=1) for each in np.split(spent, edges, axis=1)],
            variances,
        )
    return result


def _working_errors(
    observed: np.ndarray, mean: np.ndarray, emphasis: np.ndarray, store: np.ndarray, power: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The relative errors and their weights; and for each series, how many of its store's say the same thing."""
    counts = np.maximum(emphasis.sum(axis=1, keepdims=True), 1e-9)
    size = np.maximum((mean * emphasis).sum(axis=1, keepdims=True) / counts, 1e-300)
    relative, precision = observed / mean - 1, (mean / size) ** (2 - power)
    # Errors in the square root are about symmetric even for small counts, so they say which periods are outliers.
    rooted = 2 * (np.sqrt(observed / mean) - 1) * np.sqrt(precision)
    spread = np.sqrt((rooted**2 * emphasis).sum(axis=1, keepdims=True) / counts) + _QUIETEST
    huber = np.minimum(1, _HUBER * spread / np.maximum(np.abs(rooted), 1e-12))
    huber = np.where(spread > 1, 1, huber)  # among mostly zeros, every sale would pass for an outlier
    errors = relative * np.sqrt(precision) * huber
    squares = (errors**2 * emphasis).sum(axis=1, keepdims=True)
    usual = np.median((squares / counts)[counts >= np.median(counts)])
    short = _PRIOR_PERIODS * (counts < 10 * _PRIOR_PERIODS)
    noise = (squares + short * usual) / (counts + short) + _QUIETEST
    standard = errors / np.sqrt(noise) * np.sqrt(emphasis)
    together = (store_totals(standard, store) ** 2).sum(axis=1)
    overlap = np.maximum(together / np.maximum(store_totals((standard**2).sum(axis=1), store), 1e-9), 1)
    return relative, emphasis * huber * precision / noise, overlap


def _normal_equations(
    blocks: Sequence[Block], weights: np.ndarray, target: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    (series, periods), width = weights.shape, sum(block.columns.shape[-1] for block in blocks)
    information, score = np.empty((series, width, width)), np.empty((series, width))
    step, roots = max(_CELLS_AT_ONCE // (periods * width), 1), np.sqrt(weights)
    for start in range(0, series, step):
        some = slice(start, start + step)
        parts = [block.columns if block.columns.ndim == 2 else block.columns[some] for block in blocks]
        design = np.concatenate([part * roots[some, :, None] for part in parts], axis=2)
        information[some] = design.transpose(0, 2, 1) @ design
        score[some] = ((roots[some] * target[some])[:, None, :] @ design)[:, 0]
    return information, score


def _posterior(
    information: np.ndarray, score: np.ndarray, variances: np.ndarray, store: np.ndarray, overlap: np.ndarray
) -> tuple[np.ndarray, list[np.ndarray], list[np.ndarray]]:
    """Each series' coefficients; and for series, stores and the whole, the departures and their degrees of freedom."""
    first = np.flatnonzero(np.diff(store, prepend=-1))
    members = [first, np.zeros(1, int), None]  # where each unit of the level above starts
    repeats = [overlap[first], np.full(1, np.sqrt(len(first))), None]  # shocks that units share are evidence only once
    if len(first) == 1:
        variances = variances * np.array([[1], [0], [1]])
    upward = []
    for variance, starts, repeated in zip(variances, members, repeats, strict=True):
        # With a departure of prior variance D marginalised out, information H and score g become (I + H D)⁻¹ (H, g).
        system = np.eye(len(variance)) + information * variance
        passed = np.linalg.solve(system, np.concatenate([information, score[:, :, None]], axis=2))
        upward.append(passed)
        if starts is not None and repeated is not None:
            summed = np.add.reduceat(passed, starts, axis=0) / repeated[:, None, None]
            information, score = summed[:, :, :-1], summed[:, :, -1]
    mean, departures, freedom = np.zeros((1, variances.shape[1])), [], []
    for variance, starts, passed in reversed(list(zip(variances, members, upward, strict=True))):
        mean = mean if starts is None else np.repeat(mean, np.diff(starts, append=len(passed)), axis=0)
        departures.append(variance * (passed[:, :, -1] - (passed[:, :, :-1] @ mean[:, :, None])[:, :, 0]))
        freedom.append(variance * np.diagonal(passed, axis1=1, axis2=2))
        mean = mean + departures[-1]
    return mean, departures[::-1], freedom[::-1]
