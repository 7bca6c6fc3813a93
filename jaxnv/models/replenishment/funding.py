"""Two ways to fit whole lots into the resources, in NumPy. Arrays end in products × runs."""

from typing import NamedTuple

import numpy as np

from jaxnv.models.replenishment.rule import Reading, Terms, Weights, in_lots, rationed, rooms

_ROUNDING = 1e-12
_TOP_UPS = 3


class Turns(NamedTuple):
    """Each has a column for each run, or one for all."""

    priority: np.ndarray  # The highest is funded first.
    extra: np.ndarray  # what each product takes beyond its need, in a second round, if anything is left


def funded_in_turn(turns: Turns, terms: Terms, reading: Reading, need: np.ndarray) -> np.ndarray:
    """Each product gets as many of its lots as fit into what those before it have left."""
    assert terms.usage is not None
    room, usage, runs = room_for_lots(terms, reading), terms.usage, np.arange(need.shape[1])
    queue, orders = np.argsort(-turns.priority, axis=0, kind="stable"), np.zeros(need.shape)
    for amounts in (need, need + turns.extra):
        wanted = np.minimum(in_lots(np, terms, np.clip(amounts, 0, terms.ceiling)), terms.ceiling)
        while True:
            spare = np.maximum(room - (usage * orders).sum(axis=1), 0)[:, None]
            most = np.divide(spare, usage, out=np.full((len(usage), *need.shape), np.inf), where=usage > 0).min(axis=0)
            fitting = in_lots(np, terms, np.minimum(orders + most, wanted), 0)
            more = np.maximum(np.where(wanted - orders <= most, wanted, fitting) - orders, 0)
            if not more.any():
                break
            # The first in the queue that can take any is sure to fit, and so may some after it.
            used = (usage * more)[:, queue, runs].cumsum(axis=1)
            is_first = (more[queue, runs] > 0).cumsum(axis=0) <= 1
            served = np.empty(need.shape, bool)
            served[queue, runs] = (used <= spare).all(axis=0) | is_first
            orders += more * served
            wanted = np.where(served, orders, wanted)
    return orders


def shared_out(weights: Weights, terms: Terms, reading: Reading, need: np.ndarray) -> np.ndarray:
    """The nearest lots if they fit. If not, the rationed orders rounded down, and then up while there is room."""
    assert terms.usage is not None
    room, usage, wanted = room_for_lots(terms, reading), terms.usage, np.clip(need, 0, terms.ceiling)
    nearest = in_lots(np, terms, wanted)
    fits = ((usage * nearest).sum(axis=1) <= room).all(axis=0)
    if fits.all():
        return nearest
    shares = rationed(np, weights, terms, reading, wanted)
    orders = in_lots(np, terms, shares * (1 - 10 * _ROUNDING), rounding=0)
    runs = np.arange(orders.shape[1])
    for _ in range(_TOP_UPS):
        spare = room - (usage * orders).sum(axis=1)
        step = np.where(orders > 0, terms.pack, terms.least)
        step *= (orders + step <= nearest * (1 + _ROUNDING)) & (usage * step <= spare[:, None]).all(axis=0)
        if not step.any():
            break
        # Those that rounding took the most from come first.
        queue = np.argsort(np.divide(orders - shares, step, out=np.full(step.shape, np.inf), where=step > 0), axis=0)
        taken = ((usage * step)[:, queue, runs].cumsum(axis=1) <= spare[:, None]).all(axis=0)
        orders[queue, runs] += step[queue, runs] * taken
    orders[:, fits] = nearest[:, fits]
    return orders


def room_for_lots(terms: Terms, reading: Reading) -> np.ndarray:
    """Whole lots may fit to the cent, and other amounts must fit however their costs are added up."""
    assert terms.caps is not None
    room, whole = rooms(np, terms, reading), (terms.pack > 0) | (terms.ceiling == 0)
    return np.maximum(
        room + _ROUNDING * (1 if whole.all() else -1) * np.minimum(terms.caps.reshape(len(room), -1), 1e15 * room), 0
    )
