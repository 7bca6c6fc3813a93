"""The plan that Helvacıoğlu compares with: one fill rate for every product, as if nobody substituted."""

import numpy as np

from jaxnv.core.instance import Instance
from jaxnv.models.review.keys import baseline_levels

_NEARLY_ALL = 0.98


def baseline(instance: Instance, best: np.ndarray) -> np.ndarray:
    """The levels of the highest fill rate that the budget buys. If the `best` leave some unspent, so do these."""
    mean, cost = instance.products["rate"] * instance.details.period, instance.products["cost"]
    rate, budget, spent = instance.details.service_level, instance.constraints.limit_of("budget"), cost @ best
    if rate is None:
        budget = budget if budget is not None and spent >= _NEARLY_ALL * budget else spent * (1 + 1e-13)
        rate, too_high = 1e-6, 1 - 1e-9
        for _ in range(40):
            middle = (rate + too_high) / 2
            rate, too_high = (middle, too_high) if cost @ baseline_levels(mean, middle) <= budget else (rate, middle)
    return baseline_levels(mean, rate)
