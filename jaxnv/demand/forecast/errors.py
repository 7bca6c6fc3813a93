"""A forecast's own past errors, as the distribution of its next ones.

Each series has a curve of errors, drawn toward that of all the series while its history is short. For most, an error
is a difference of cube roots, which is nearly symmetric, over a scale that is itself regressed on the kind of period.
For a slow seller, it is the place of its sales within a negative binomial, so that its scenarios stay whole and its
zeros follow its mean. The curves are then joined by the ranks of the errors on the latest periods, which keeps the
products' correlation: the Schaake shuffle of Clark et al. (2004).
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from jaxnv.demand.forecast.panel import store_totals
from jaxnv.demand.forecast.regression import Block, Regression, regress

SCENARIOS = 512  # The number is fixed, so that a longer history needs no new compilation.
_LEVELS = (np.arange(SCENARIOS) + 0.5) / SCENARIOS
_SLOW = 3.0  # units a period, below which whole units matter
_LONGEST_TABLE = 2000  # units; a slow seller's distribution is listed no further
# A series has few errors of its own, so their distribution is shrunk toward the pooled one, and that toward a normal.
_BORROWED_ERRORS = 30  # the weight of the pooled distribution, as a number of the series' own errors
_NORMAL_ERRORS = 8  # the weight of the normal distribution, as a number of pooled errors
_FREAK = 4.0  # scales; one error beyond this must not decide a correlation
_FEW = 30  # errors, below which a series' scale is drawn toward the usual one
_OUT_OF_SAMPLE = (
    1.03  # how much wider errors are than in the periods fitted, beyond what the degrees of freedom explain
)


@dataclass(frozen=True, eq=False)
class Errors:
    size: np.ndarray  # each series' usual mean
    usual_scale: np.ndarray
    scale: Regression
    slow: np.ndarray
    dispersion: np.ndarray  # of the slow series: the variance over the mean
    curves: np.ndarray  # series × scenarios: errors in scales, or for a slow series probabilities
    past: np.ndarray  # series × the latest periods fitted: errors in about standard deviations, or NaN

    @classmethod
    def of(
        cls,
        observed: np.ndarray,
        mean: np.ndarray,
        blocks: Sequence[Block],
        store: np.ndarray,
        whole: np.ndarray,
        emphasis: np.ndarray,
        freedom: np.ndarray,
        level: np.ndarray,
    ) -> "Errors":
        """`blocks` give each period's kind, `freedom` is the fit's degrees of freedom, and `level` is the latest."""
        seen = ~np.isnan(observed) & (mean > 0)
        count, weights = seen.sum(axis=1), seen * emphasis
        errors = np.where(seen, np.cbrt(observed) - np.cbrt(mean), np.nan)
        size = np.where(count > 0, (mean * seen).sum(axis=1) / np.maximum(count, 1), level) + 1e-300
        usual_scale = _usual_scale(errors, size, whole)
        blocks = _scale_blocks(mean, size, blocks)
        offset = np.broadcast_to(usual_scale[:, None], mean.shape)
        scale = regress(np.abs(errors), offset, blocks, store, rounds=2, emphasis=emphasis, power=2)
        scores = errors / (offset * scale.factor(blocks))
        widening = _OUT_OF_SAMPLE * np.sqrt((count + freedom + 1) / np.maximum(count - freedom, count / 2 + 1))

        slow = whole & (np.maximum(size, level) < _SLOW)
        pooled = _pooled_curve(scores[~slow], weights[~slow])
        squares, means = ((part * weights).sum(axis=1) for part in (np.nan_to_num(observed - mean) ** 2, mean))
        dispersion = np.maximum((squares * widening**2 + 2 * 1.3) / (means + 2), 1.001)
        curves, rng = np.empty((len(mean), SCENARIOS)), np.random.default_rng(0)
        for series, own in enumerate(seen):
            if slow[series]:
                below, within = (
                    _cumulative(observed[series, own].round() - less, mean[series, own], dispersion[series])
                    for less in (1, 0)
                )
                curves[series] = _calibrated_levels(below, within, weights[series, own])
                scores[series, own] = special.ndtri(
                    np.clip(rng.uniform(below, np.maximum(within, below)), 1e-9, 1 - 1e-9)
                )
            else:
                trust = count[series] / (count[series] + _BORROWED_ERRORS)
                curve = trust * _curve(scores[series, own], weights[series, own]) + (1 - trust) * pooled
                curves[series] = curve.mean() + (curve - curve.mean()) * widening[series]
        curves = np.take_along_axis(curves, _ranks(scores, store, rng), axis=1)
        past = np.clip(scores[:, -SCENARIOS:], -_FREAK, _FREAK).astype(np.float32)
        return cls(size, usual_scale, scale, slow, dispersion, curves, past)

    def scenarios(self, mean: np.ndarray, blocks: Sequence[Block], widening: np.ndarray) -> np.ndarray:
        """Periods × series × scenarios, for these series × periods of means."""
        scale = self.usual_scale[:, None] * self.scale.factor(_scale_blocks(mean, self.size, blocks)) * widening
        demand = np.maximum(np.cbrt(mean.T)[:, :, None] + scale.T[:, :, None] * self.curves, 0) ** 3
        for series in np.flatnonzero(self.slow):
            largest, dispersion = mean[series].max(), self.dispersion[series]
            units = np.arange(min(largest + 5 * np.sqrt(largest * dispersion) + 12 * dispersion, _LONGEST_TABLE))
            for period, table in enumerate(_cumulative(units, mean[series, :, None] + 1e-12, dispersion)):
                beyond = mean[series, period] * (largest > _LONGEST_TABLE / 2)
                demand[period, series] = beyond or np.searchsorted(table, self.curves[series])
        return demand * (mean.T > 0)[:, :, None]


def _scale_blocks(mean: np.ndarray, size: np.ndarray, others: Sequence[Block]) -> list[Block]:
    busy = np.log(np.clip(mean / size[:, None], 0.02, 50))[:, :, None]
    constant = np.ones((mean.shape[1], 1))
    return [Block("", constant, 0.2, 0.2, learnt=False), Block("", busy, 0.3, 0.1, learnt=False), *others]


def _usual_scale(errors: np.ndarray, size: np.ndarray, whole: np.ndarray) -> np.ndarray:
    """Each series' mean absolute error. A new product's comes from a Poisson's noise and the others' on top of it."""
    count, total = (~np.isnan(errors)).sum(axis=1), np.nansum(np.abs(errors), axis=1)
    # A relative error of r is one of about r ∛mean / 3 in the cube root, and a normal's mean size is 0.8 of its spread.
    to_scale, counting = 0.8 * np.cbrt(size) / 3, whole / np.maximum(size, 0.1)
    relative = (total / np.maximum(count, 1) / to_scale) ** 2
    seasoned = (count >= max(np.median(count), 1)) & (size > 1e-200)
    beyond_counting = np.median((relative - counting)[seasoned]) if seasoned.any() else 0.1
    borrowed = 3 * (count < _FEW)
    usual = to_scale * np.sqrt(np.maximum(counting + beyond_counting, 0))
    return np.maximum((total + borrowed * usual) / np.maximum(count + borrowed, 1), 1e-9 * to_scale)


def _curve(scores: np.ndarray, weights: np.ndarray) -> np.ndarray:
    if not weights.any():
        return np.zeros(SCENARIOS)
    order = np.argsort(scores)
    return np.interp(_LEVELS, (np.cumsum(weights[order]) - weights[order] / 2) / weights.sum(), scores[order])


def _pooled_curve(scores: np.ndarray, weights: np.ndarray) -> np.ndarray:
    count = int((weights > 0).sum())
    normal = special.ndtri(_LEVELS) / 0.8
    return (count * _curve(scores[weights > 0], weights[weights > 0]) + _NORMAL_ERRORS * normal) / (
        count + _NORMAL_ERRORS
    )


def _cumulative(units: np.ndarray, mean: np.ndarray, dispersion: float) -> np.ndarray:
    """The negative binomial's chance that demand is at most `units`."""
    return special.betainc(mean / (dispersion - 1), np.maximum(units, 0) + 1, 1 / dispersion) * (units >= 0)


def _calibrated_levels(below: np.ndarray, within: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The nominal probabilities that past sales fell below at each true one (Czado, Gneiting and Held, 2009)."""
    nominal = special.ndtr(np.linspace(-4, 4, 65))
    reached = np.clip((nominal[:, None] - below) / np.maximum(within - below, 1e-12), 0, 1) @ weights
    borrowed = _BORROWED_ERRORS * (weights.mean() if len(weights) else 1)
    return np.interp(_LEVELS, (reached + borrowed * nominal) / (weights.sum() + borrowed), nominal)


def _ranks(scores: np.ndarray, store: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Series × scenarios: each scenario is one of its store's latest periods, and has that period's ranks."""
    seen, ranks = ~np.isnan(scores), np.empty((len(scores), SCENARIOS), int)
    together = store_totals(np.nan_to_num(scores), store) / np.maximum(store_totals(seen * 1.0, store), 1)
    for series in np.split(np.arange(len(store)), np.flatnonzero(np.diff(store)) + 1):
        periods = np.flatnonzero(seen[series].any(axis=0))[-SCENARIOS:]
        noise, latest = rng.standard_normal((len(series), SCENARIOS)), np.resize(periods[::-1], SCENARIOS)
        own = np.where(seen[series][:, latest], scores[series][:, latest], together[series][:, latest] + noise)
        # A few periods show correlations that are only chance, and the noise blurs those.
        ranks[series] = np.argsort(np.argsort(own + noise * np.sqrt(4 / max(len(periods), 1)), axis=1), axis=1)
    return ranks
