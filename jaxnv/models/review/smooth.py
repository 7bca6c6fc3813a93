"""Periodic review as a differentiable sample average, at a cost that does not grow with the number of customers.

A product's sales are a Poisson process, whose rate rises as other products run out. On a clock that runs at that
rate, they are a process of rate one, independent of the others, so the Q-th sale comes at a Gamma(Q) time. A
simulated period is thus the fluid model with Gamma(Q) units in stock in place of Q. Its expected sales and stock
are exactly those of customers who arrive one by one, for a few units as for thousands, and it is smooth in Q.

The model's `demand` holds the standard normals behind those times.
"""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy import special

from jaxnv.arrays import Grid, PerProduct, PerScenario, Scalar, dot
from jaxnv.core.pytree import Guess, SmoothModel, SmoothProfit
from jaxnv.core.traits import Differentiation
from jaxnv.models.customer.flow import Flow
from jaxnv.models.customer.smooth import first_choices, newsvendor_guess
from jaxnv.models.customer.smooth import unit_profits as in_one_season
from jaxnv.models.review.keys import REVIEW_COLUMNS
from jaxnv.models.substituting import money_and_rates

_WIDEST = 4.0  # of the normals
_POWERS = (-1.5, -2.0)
_LEAST_LEVEL = 1e-4  # products that ran out together at the start would share one derivative


_PERIOD = "review.period"


class SmoothReview(NamedTuple):
    rate: PerProduct
    holding_cost: PerProduct
    substitution_cost: PerProduct
    period: Scalar
    salvaged: Scalar  # 1 if leftovers are salvaged, 0 if they are kept


def _corrections() -> list[list[float]]:
    """Wilson and Hilferty's cube root of a gamma variable is nearly normal. These two polynomials in the normal,
    over two powers of the shape, are what it misses: exactly at shapes of 1 and 3, and nearly at all the rest."""
    shapes, normals = np.array([[1.0], [3.0]]), _WIDEST * np.cos(np.linspace(0, np.pi, 64))
    roots = np.cbrt(special.gammainccinv(shapes, special.ndtr(-normals)) / shapes)
    missed = roots - (1 - 1 / (9 * shapes) + normals / (3 * np.sqrt(shapes)))
    return [np.polyfit(normals, part, 6).tolist() for part in np.linalg.solve(shapes ** np.array(_POWERS), missed)]


_CORRECTIONS = _corrections()


def gamma_times(levels: PerProduct, normals: Grid) -> Grid:
    """Quantiles of Gamma(level) at the normals' probabilities. Below one unit, they shrink in proportion."""
    shape, normals = jnp.where(levels < 1, 1, levels)[:, None], jnp.clip(normals, -_WIDEST, _WIDEST)
    root = 1 - 1 / (9 * shape) + normals / (3 * jnp.sqrt(shape))
    for power, polynomial in zip(_POWERS, _CORRECTIONS, strict=True):
        root += shape**power * jnp.polyval(jnp.array(polynomial, normals.dtype), normals, unroll=8)
    return levels[:, None] * jnp.maximum(root, 1e-2) ** 3


def streams(model: SmoothModel, stocked: PerProduct) -> tuple[PerProduct, PerProduct, Flow]:
    """In a period: who tries each product first, the substitution costs that they carry, and where they go next."""
    wanted = model.review.rate * model.review.period
    both = jnp.stack([wanted, wanted * model.review.substitution_cost], axis=1)
    first, flow = first_choices(dataclasses.replace(model, demand=both), stocked)
    return first[:, 0], first[:, 1], flow


def period(model: SmoothModel, levels: PerProduct, stocked: PerProduct) -> tuple[PerScenario, Grid]:
    """Profit in each simulated period, and the part of it for which each product is in stock."""
    review, (first, carried, flow) = model.review, streams(model, stocked)
    wanted, salvage = review.rate * review.period, jnp.where(review.salvaged > 0, model.salvage, model.cost)
    sale, holding = model.price - salvage, review.holding_cost
    own = sale * first + stocked * model.shortage_cost * first - (carried - wanted * review.substitution_cost)

    def until_the_next_runs_out(state: tuple[Array, ...], _: None) -> tuple[tuple[Array, ...], None]:
        stock, present, now, available, profit = state
        overflow, costs = (present * flow.send((1 - present) * each[:, None]) for each in (first, carried))
        rate = present * first[:, None] + overflow
        selling = rate > 1e-9
        lasts = jnp.where(selling, stock / jnp.where(selling, rate, 1), 2)
        span = jnp.minimum(lasts.min(axis=0), 1 - now)
        earning = (
            dot(own, present) + dot(sale, overflow) - costs.sum(axis=0) + dot(holding, rate) * (1 - now - span / 2)
        )
        after = (stock - rate * span, present * (lasts > span), now + span, available + present * span)
        return (*after, profit + span * earning), None

    least = levels + jax.lax.stop_gradient(jnp.maximum(_LEAST_LEVEL - levels, 0))
    stock, nothing = gamma_times(least, model.demand), jnp.zeros_like(model.demand)
    start: tuple[Array, ...] = (stock, nothing + stocked[:, None], nothing[0], nothing, nothing[0])
    (*_, available, profit), _ = jax.lax.scan(until_the_next_runs_out, start, length=len(levels))
    outlay = stocked * ((model.cost - salvage + holding) * levels + model.fixed_cost)
    return profit - jnp.sum(outlay + model.shortage_cost * jnp.where(stocked > 0, first, wanted)), available


def shortfall(model: SmoothModel, stocked: PerProduct, available: Grid) -> PerProduct:
    """The customers that each product must yet serve to meet its fill rate; negative if it has some to spare."""
    assert model.min_fill_rate is not None
    return stocked * streams(model, stocked)[0] * dot(model.min_fill_rate[:, None] - available, model.weights)


def unit_profits(model: SmoothModel) -> PerProduct:
    """A unit that is kept loses only its holding cost, and a sliver of its cost keeps this above zero."""
    kept = (1 - 1e-3) * (1 - model.review.salvaged) * (model.cost - model.salvage)
    return in_one_season(model) - kept + model.review.holding_cost


def first_guess(model: SmoothModel, stocked: PerProduct) -> Guess:
    """A period's customers are about normal, with the Poisson's variance."""
    wanted = (model.review.rate * model.review.period)[:, None]
    overage = model.review.salvaged * (model.cost - model.salvage) + model.review.holding_cost
    as_one_season = dataclasses.replace(model, demand=wanted + jnp.sqrt(wanted) * model.demand)
    return newsvendor_guess(as_one_season, stocked, overage, unit_profits(model))


def _with_shortfall(
    model: SmoothModel, levels: PerProduct, stocked: PerProduct, bandwidth: PerProduct | None
) -> tuple[PerScenario, PerProduct | None]:
    """Other products' customers take a product's stock too, so a fill rate is no floor on its own level."""
    profits, available = period(model, levels, stocked)
    return profits, None if model.min_fill_rate is None else shortfall(model, stocked, available)


def _parameters(model: SmoothModel) -> dict[str, Array]:
    own = {name: getattr(model.review, name) for name in REVIEW_COLUMNS}
    return money_and_rates(model) | own | {_PERIOD: model.review.period}


def _moved(model: SmoothModel, changes: Mapping[str, Array], share_follows_demand: Any) -> SmoothModel:
    own = {name: getattr(model.review, name) + changes[name] for name in REVIEW_COLUMNS}
    review = model.review._replace(**own, period=model.review.period + changes[_PERIOD])
    share = jnp.where(share_follows_demand, review.rate, model.share)
    return dataclasses.replace(model.moved_by(changes), review=review, share=share)


PROFIT = SmoothProfit(
    "review",
    key="review",
    in_scenarios=lambda model, levels, stocked, bandwidth: period(model, levels, stocked)[0],  # It needs no smoothing.
    parameters=_parameters,
    moved=_moved,
    first_guess=first_guess,
    with_shortfall=_with_shortfall,
    differentiation=Differentiation(secant_reach=3.0, cold_temperature=0.03),
    reads_demand=False,
)
