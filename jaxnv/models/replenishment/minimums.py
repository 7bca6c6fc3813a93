"""Each supplier's order in whole lots, in NumPy: at least its minimum, or nothing. Arrays end in rows × runs."""

import numpy as np

from jaxnv.models.replenishment.baskets import Basket
from jaxnv.models.replenishment.rule import SupplierTerms, Terms, in_lots

ROUNDING = 1e-12  # An order of exactly the minimum may add up to this part less.
_DOUBLINGS = 40
_HALVINGS_IN_LOTS, _HALVINGS = 11, 36
_GOLDEN = 0.618034


def filled_up(terms: Terms, basket: Basket, need: np.ndarray, fixed_value: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The orders, and the value that the lines that are not fixed had to reach."""
    suppliers = _suppliers(terms)
    is_placed = (basket.gain > 0) | (fixed_value > 0)
    orders = _in_lots(terms, need) * is_placed[suppliers.supplier]
    reached = np.zeros(is_placed.shape)
    # Where free delivery is out of reach, the minimum will do.
    for least in (basket.least_value, suppliers.min_value):
        aim = (least - fixed_value) * (is_placed & (reached == 0))
        is_short = value_of(suppliers, orders) < aim * (1 - ROUNDING)
        orders, fails = _reaching(terms, basket.pace, need, aim * is_short, orders)
        reached = np.where((aim > 0) & ~fails, aim, reached)
    return orders * ~(fails & (fixed_value == 0))[suppliers.supplier], reached


def admitted(
    terms: Terms,
    basket: Basket,
    need: np.ndarray,
    orders: np.ndarray,
    aims: tuple[np.ndarray, ...],
    room: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Where the resources are too few for all the orders: those that can be placed, and the part that each must keep.

    Suppliers take turns by their gain. Each gets the least order that reaches the first of its `aims` for which there
    is room, or else nothing.
    """
    suppliers, runs = _suppliers(terms), np.arange(orders.shape[1])
    assert terms.usage is not None
    is_tight = ((terms.usage * orders).sum(axis=1) > room).any(axis=0)
    aims = tuple(aim * is_tight for at, aim in enumerate(aims) if not at or (aim != aims[at - 1]).any())
    if not aims[0].any():
        return orders, 0 * orders
    capped = terms._replace(ceiling=orders)
    choices = [_reaching(capped, basket.pace, need, aim, 0 * orders)[0] for aim in aims]
    uses = [suppliers.members @ (terms.usage * each) for each in choices]
    room, chosen = room + 0 * runs, np.full(aims[0].shape, -1)
    for whose in np.argsort(np.where(aims[0] > 0, -basket.gain, np.inf), axis=0)[: (aims[0] > 0).sum(axis=0).max()]:
        for number, use in enumerate(uses):
            fits = (chosen[whose, runs] < 0) & (use[:, whose, runs] <= room).all(axis=0)
            chosen[whose[fits], runs[fits]] = number
            room = room - use[:, whose, runs] * fits
    floors = sum(each * (chosen == number)[suppliers.supplier] for number, each in enumerate(choices))
    return orders * ((chosen >= 0) | (aims[0] <= 0))[suppliers.supplier], np.asarray(floors)


def value_of(suppliers: SupplierTerms, orders: np.ndarray) -> np.ndarray:
    return suppliers.members @ (suppliers.unit_cost * orders)


def _reaching(
    terms: Terms, pace: np.ndarray, need: np.ndarray, aim: np.ndarray, others: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The least orders on the line need + periods × pace that are worth `aim`, and where there are none.

    Their value never falls along that line, so the periods are found by bisection, for all such orders at once. The
    `others` are kept where there is no aim, or it cannot be reached.
    """
    suppliers, fails = _suppliers(terms), np.zeros(aim.shape, bool)
    product, run = np.nonzero((aim > 0)[suppliers.supplier] & (pace > 0))
    cells, order = np.unique(suppliers.supplier[product] * aim.shape[1] + run, return_inverse=True)
    fails[aim > 0] = True
    if not len(cells):
        return others, fails

    def of_lines(values: np.ndarray) -> np.ndarray:
        return np.broadcast_to(values, need.shape)[product, run]

    lines = terms._replace(ceiling=of_lines(terms.ceiling), pack=of_lines(terms.pack), least=of_lines(terms.least))
    # Products that are just alike would all take their next lot at once, so their paces differ a little.
    start, step = need[product, run], of_lines(pace) * (1 + 0.02 * (product * _GOLDEN % 1))
    cost, wanted = of_lines(suppliers.unit_cost), aim.ravel()[cells] * (1 - ROUNDING)

    def is_enough(periods: np.ndarray) -> np.ndarray:
        return np.bincount(order, cost * _in_lots(lines, start + periods[order] * step)) >= wanted

    width = (wanted + np.bincount(order, cost * lines.least) / np.bincount(order)) / np.bincount(
        order, cost * step + 1e-300
    )
    low, high = -width, width
    can_reach = np.bincount(order, cost * np.minimum(lines.ceiling, 1e100)) >= wanted
    for _ in range(_DOUBLINGS):
        too_low, too_high = ~is_enough(high) & can_reach, is_enough(low)
        if not (too_low | too_high).any():
            break
        low, high = np.where(too_low, high, low * (1 + too_high)), np.where(too_high, low, high * (1 + too_low))
    for _ in range(_HALVINGS_IN_LOTS if lines.pack.all() else _HALVINGS):
        enough = is_enough(middle := (low + high) / 2)
        low, high = np.where(enough, low, middle), np.where(enough, middle, high)
    reaches, orders = is_enough(high), others.copy()
    orders[product, run] = np.where(reaches[order], _in_lots(lines, start + high[order] * step), others[product, run])
    fails.flat[cells] = ~reaches
    return orders, fails


def _in_lots(terms: Terms, amounts: np.ndarray) -> np.ndarray:
    return in_lots(np, terms, np.clip(amounts, 0, terms.ceiling))


def _suppliers(terms: Terms) -> SupplierTerms:
    assert terms.suppliers is not None
    return terms.suppliers
