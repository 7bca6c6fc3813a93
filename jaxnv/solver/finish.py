"""From the last float32 candidates to one plan that the float64 reference has checked."""

import numpy as np

from jaxnv.reference.optimality import residuals
from jaxnv.reference.season import Season, Shelf, expected_profit
from jaxnv.solver.candidates import Candidates
from jaxnv.solver.choices import Choices
from jaxnv.solver.engine import Engine
from jaxnv.solver.race import FINE, POLISH, POLISH_COLD, contenders

BLUR = 0.01  # in spreads: how near an order must be to a kink to count as on it
_TOLERANCE = 0.01  # on equation 14's residual, a probability
_ROUNDING = 1e-12
_TOKEN = 1e-9  # in spreads
_FINALISTS = 4
_CLOSE = 1e-4  # of the stake: the most that polishing gains
_ATTEMPTS = 3


def finish(engine: Engine, season: Season, choices: Choices, field: Candidates) -> tuple[np.ndarray, np.ndarray, bool]:
    """The assortment, its orders, and whether they satisfy equation 14."""
    if np.isfinite(field.profit[0]) and not engine.coarse:
        field = contenders(engine, field, FINE._replace(slack=_CLOSE))
    # Warming a coarse problem up again would blur the kinks that its plans were chosen between.
    field, schedule = field[:_FINALISTS], POLISH_COLD if engine.coarse else POLISH
    for _ in range(_ATTEMPTS):
        field = Candidates.joined(engine.run(field, schedule, "Polishing").ranked(), field[:1])
        exact = [expected_profit(season, *plan) for plan in zip(field.stocked, field.orders, strict=True)]
        field = field[[int(np.argmax(exact))]]
        stocked, spread = field.stocked[0], engine.fluid.spread(field.stocked, field.orders)[0]
        stocked, orders = _pruned(season, choices, stocked, _snapped(season, stocked, field.orders[0], spread))
        converged = is_stationary(season, stocked, orders, spread)
        if converged or engine.clock.expired():
            break
        field = Candidates.unpriced(stocked[None], orders[None])
        schedule = schedule._replace(
            steps=3 * schedule.steps, chunks_per_step=2 * schedule.chunks_per_step, first_step=0.2
        )
    return stocked, orders, converged


def is_stationary(season: Season, stocked: np.ndarray, orders: np.ndarray, spread: np.ndarray) -> bool:
    off = residuals(Shelf(season, stocked), orders[stocked], BLUR * spread[stocked])
    return bool((np.abs(off) <= _TOLERANCE).all())


def _snapped(season: Season, stocked: np.ndarray, orders: np.ndarray, spread: np.ndarray) -> np.ndarray:
    """Move orders onto the kinks beside them, where the exact optimum lies: 56 units, not 55.998."""
    shelf, reach = Shelf(season, stocked), 2 * BLUR * spread[stocked]
    best = orders[stocked]
    best_profit = shelf.profit(best)
    for with_substitutes in (False, True):
        nearest, distance = np.zeros_like(best), best.copy()  # an order of zero is a kink too
        for arrivals in shelf.arrivals():
            kinks = (
                np.hstack([arrivals.first, shelf.customers(best, arrivals)[1]]) if with_substitutes else arrivals.first
            )
            closest = np.take_along_axis(kinks, np.abs(kinks - best[:, None]).argmin(axis=1)[:, None], axis=1)[:, 0]
            nearest = np.where(np.abs(closest - best) < distance, closest, nearest)
            distance = np.abs(nearest - best)
        trial = np.where(distance <= reach, nearest, best)
        if (profit := shelf.profit(trial)) >= best_profit - _ROUNDING * abs(best_profit):
            best, best_profit = trial, profit
    snapped = np.zeros_like(orders)
    snapped[stocked] = best
    return snapped


def _pruned(season: Season, choices: Choices, stocked: np.ndarray, orders: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Leave out the free products that have no order, if that loses nothing."""
    empty = np.flatnonzero(stocked & choices.free & (orders == 0))
    if not len(empty):
        return stocked, orders
    best = expected_profit(season, stocked, orders)
    for group in [empty, *empty[:, None]]:
        without = stocked.copy()
        without[group] = False
        if (without != stocked).any() and (
            profit := expected_profit(season, without, orders)
        ) >= best - _ROUNDING * abs(best):
            stocked, best = without, profit
    return stocked, orders


def told_by_orders(season: Season, stocked: np.ndarray, orders: np.ndarray) -> np.ndarray:
    """Orders that tell the assortment too: a product is stocked if it is ordered or required.

    Under the market-share rule an empty shelf is not a missing product, because it still draws its share of other
    products' customers. A product that is stocked but starved to nothing therefore keeps a token order.
    """
    customers = season.customers
    if customers.matrix is not None or customers.never_substitute:
        return orders
    token = stocked & (orders == 0) & ~season.products["required"] & (customers.share + season.scenarios.mean > 0)
    return np.where(token, _TOKEN * season.scenarios.mean.mean(), orders)
