"""Demand over successive periods, for stock that is carried from one to the next.

Without a forecast the periods are independent draws of the scenarios. With one, each period keeps its own scenarios,
and a Gaussian copula joins them as the forecast's past errors from one origin were joined. So an error that has
tended to last goes on lasting, and the periods that an order serves do not cancel more than they really would.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from jaxnv.demand.forecast.forecaster import Prediction
from jaxnv.demand.sampler import FRESH_SETS, Sampler
from jaxnv.demand.scenarios import Scenarios

# A series' correlation between periods is shrunk toward the pooled one, and that toward independence.
_BORROWED_ORIGINS = 60  # the weight of the pooled correlation, as a number of the series' own forecast origins
_INDEPENDENT_ORIGINS = 10  # the weight of independence, as a number of pooled forecast origins


@dataclass(frozen=True, eq=False)
class Paths:
    """A *cycle* is the run of periods that repeats: one period, or all of a forecast's.

    Draws are periods of the cycle × products × paths, and the paths are equally likely.
    """

    scenarios: Scenarios
    sampler: Sampler | None = None
    predictions: Sequence[Prediction] = ()

    @property
    def cycle(self) -> int:
        return len(self.predictions) or 1

    @property
    def is_forecast(self) -> bool:
        return bool(self.predictions)

    @cached_property
    def is_whole(self) -> bool:
        """Whether customers can be counted."""
        return not any((each.demand % 1).any() for each in self._periods)

    @cached_property
    def mean(self) -> np.ndarray:
        """Periods of the cycle × products."""
        return np.array([each.mean for each in self._periods])

    @property
    def _periods(self) -> list[Scenarios]:
        return [each.scenarios for each in self.predictions] or [self.scenarios]

    def only(self, rows: np.ndarray) -> "Paths":
        """Of some of a history's products."""

        def cut_down(scenarios: Scenarios) -> Scenarios:
            return replace(scenarios, demand=scenarios.demand[rows])

        errors = (None if each.past_errors is None else each.past_errors[rows] for each in self.predictions)
        own = zip(self.predictions, errors, strict=True)
        predictions = [replace(each, scenarios=cut_down(each.scenarios), past_errors=past) for each, past in own]
        return Paths(cut_down(self.scenarios), None, predictions)

    def drawn(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """From the problem's own scenarios, each about as often as its weight says, in a random order."""
        if not self.is_forecast:
            return self.scenarios.resampled(count, rng).demand[None]
        independent = np.stack([self._scores[:, rng.permutation(self._evenly(count))] for _ in self.predictions], 1)
        ranks = np.argsort(np.argsort(self._factors @ independent, axis=2), axis=2)
        levels = (ranks + rng.random((*ranks.shape[:2], 1))) / count
        return np.array([each.quantiles(levels[:, at]) for at, each in enumerate(self._periods)])

    def fresh(self, count: int, rng: np.random.Generator) -> Iterator[np.ndarray]:
        """Independent draws that no rule was trained on. A distribution gives new scenarios too."""
        if self.is_forecast:
            return (self.drawn(count, rng) for _ in range(FRESH_SETS))
        return (each.demand[None] for each in self.fresh_scenarios(count, rng))

    def fresh_scenarios(self, count: int, rng: np.random.Generator) -> Iterator[Scenarios]:
        """As `fresh` without a forecast, with any other random values."""
        if self.sampler is None:
            return (self.scenarios.resampled(count, rng) for _ in range(FRESH_SETS))
        each_state = 1 << (-(-count // len(self.sampler.regimes)) - 1).bit_length()
        return (scenarios.resampled(count, rng) for scenarios in self.sampler.fresh(each_state))

    def _evenly(self, count: int) -> np.ndarray:
        return np.resize(np.arange(len(self.scenarios)), count)

    @cached_property
    def _scores(self) -> np.ndarray:
        """The first period's scenarios as normal scores, which keep the products' correlation."""
        demand = self.scenarios.demand
        order = np.lexsort((np.random.default_rng(0).random(demand.shape), demand))
        return special.ndtri((np.argsort(order, axis=1) + 0.5) / len(self.scenarios))

    @cached_property
    def _factors(self) -> np.ndarray:
        """For each product, the Cholesky factor of the correlation between its errors in the cycle's periods."""
        alone, records = np.eye(self.cycle), [each.past_errors for each in self.predictions]
        errors = [each for each in records if each is not None]
        later = [each.ahead - self.predictions[0].ahead for each in self.predictions]
        if len(errors) < self.cycle or (origins := min(each.shape[1] for each in errors)) < 2:
            return alone
        # Every record ends at the same period, so the errors from one origin lie along a diagonal.
        aligned = np.full((len(errors[0]), self.cycle, origins), np.nan)
        for at, (record, shift) in enumerate(zip(errors, later, strict=True)):
            aligned[:, at, : max(origins - shift, 0)] = record[:, record.shape[1] - origins + shift :]
        seen, aligned = ~np.isnan(aligned), np.nan_to_num(aligned)
        counts = seen.sum(axis=2, keepdims=True)
        aligned = seen * (aligned - aligned.sum(axis=2, keepdims=True) / np.maximum(counts, 1))
        aligned *= np.sqrt(counts / np.maximum((aligned**2).sum(axis=2, keepdims=True), 1e-12))
        own = aligned @ aligned.mT
        pooled = _as_correlation(own.sum(axis=0) + _INDEPENDENT_ORIGINS * alone)
        return np.linalg.cholesky(_as_correlation(own + _BORROWED_ORIGINS * pooled))


def _as_correlation(covariance: np.ndarray) -> np.ndarray:
    scale = np.sqrt(np.diagonal(covariance, axis1=-2, axis2=-1))
    return covariance / scale[..., None] / scale[..., None, :]
