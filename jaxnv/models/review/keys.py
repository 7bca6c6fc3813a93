"""Periodic review: customers arrive one by one, and stock is raised to a level at each review."""

import dataclasses
from typing import Annotated, Literal

import numpy as np
import pydantic
from scipy import special

from jaxnv import limits
from jaxnv.core.constraints import Constraints
from jaxnv.errors import InputError
from jaxnv.options import Positive, Seed, options
from jaxnv.tables.products import Products

REVIEW_COLUMNS = ("rate", "holding_cost", "substitution_cost")


@options("review")
class Review:
    """Makes a problem one of periodic review. Each product needs a `rate` of customers in a unit of time.

    Attributes:
        period: the time between reviews.
        leftovers: "kept" for the next period, or "salvaged" at each review.
        service_level: sets the budget to what the baseline spends on giving every product this fill rate.
        pricing: "markov-chain" is exact, and "simulation" suits any size. "auto" takes the chain if it is small.
        periods: how many to simulate. By default, as many as hold about four million customers.
        seed: for the simulated customers.
    """

    period: Positive
    leftovers: Literal["kept", "salvaged"] = "kept"
    service_level: Annotated[float, pydantic.Field(gt=0, lt=1)] | None = None
    pricing: Literal["auto", "markov-chain", "simulation"] = "auto"
    periods: Annotated[int, pydantic.Field(ge=2, le=limits.SIMULATED_PERIODS)] | None = None
    seed: Seed = 0


def under_review(constraints: Constraints, review: Review, products: Products) -> Constraints:
    """The constraints that hold, once the products are known to suit."""
    customers = (
        products.need("rate", "periodic review needs each product's customers in a unit of time").sum() * review.period
    )
    if customers > limits.CUSTOMERS:
        cause = f"{customers:,.0f} customers in a period is past the limit of {limits.CUSTOMERS:,}; count in cases"
        raise InputError(cause, place="[review] period")
    cause = "no level meets a min_fill_rate of 1, as any number of customers may come; use 0.999 or less"
    products.forbid((products["min_fill_rate"] == 1) & (products["rate"] > 0), "min_fill_rate", cause)
    products.forbid(products["pack"] % 1 > 0, "pack", "a pack of {pack:g} is not whole, but customers buy whole units")
    if review.service_level is not None:
        if constraints.limit_of("budget") is not None:
            raise InputError(
                "sets the budget, and [constraints] gives one too; keep one", place="[review] service_level"
            )
        levels = baseline_levels(products["rate"] * review.period, review.service_level)
        budget = float(products["cost"] @ levels * (1 + 1e-13))  # however that sum is rounded
        constraints = dataclasses.replace(constraints, budget=budget)
    return dataclasses.replace(constraints, integer=True)


def baseline_levels(mean: np.ndarray, service_level: float) -> np.ndarray:
    """Helvacıoğlu's Appendix E: each product's level for a fill rate, with normal demand and no substitution."""
    std = np.sqrt(mean)
    loss = (1 - service_level) / service_level * std
    factor = -loss  # Newton's method, from below on the convex normal loss function
    for _ in range(60):
        tail = special.ndtr(-factor)
        step = (np.exp(-(factor**2) / 2) / np.sqrt(2 * np.pi) - factor * tail - loss) / np.maximum(tail, 1e-300)
        factor += step * (mean > 0)
        if np.abs(step * std).max() < 1e-10:
            break
    return np.maximum(np.ceil(mean + factor * std - 1e-9), 0) + 0.0
