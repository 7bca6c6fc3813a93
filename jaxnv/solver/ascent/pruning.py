"""Who goes on from a rung of a race. It takes NumPy's arrays or JAX's, so the host and the device judge alike."""

from typing import Any, NamedTuple

import numpy as np

from jaxnv.solver import tuning
from jaxnv.solver.schedule import Rung


class Heats(NamedTuple):
    """For each row, the run of rows that it competes in. Those are one problem's candidates, or a share of them."""

    first: Any
    before: Any  # the first rows of the heats on either side, or its own where there is none
    after: Any
    shares: Any  # the heats that its problem has, which divide a rung's `least` among them


def heats_of(heat: np.ndarray, shares: np.ndarray) -> Heats:
    """From each row's number of heat, in rising order."""
    first, end = np.searchsorted(heat, heat), np.searchsorted(heat, heat, "right")
    return Heats(first, first[np.maximum(first - 1, 0)], np.where(end < len(heat), end, first), shares)


def margins_of_error(deviations: Any, others: Any) -> Any:
    """How far sampling may have put each difference in profit from its value on all the scenarios."""
    return tuning.STANDARD_ERRORS * ((deviations - others) ** 2).sum(axis=-1) ** 0.5


def pruned(stocked: Any, standing: Any, running: Any, heats: Heats, rung: Rung) -> tuple[Any, Any]:
    """The rows in order of heat and then of profit, and whether each of those goes on.

    `standing` has each row's `profit`, `deviations` and `profit_scale`. A row is dropped only if it is clearly behind
    its heat's leader on the same scenarios. The points of a study are in order, and neighbours mostly share their
    best assortment. So one that leads in the heat before or after has more slack, which lets all the rest have less.
    """
    xp, rows = stocked.__array_namespace__(), len(stocked)
    profit = xp.where(running & xp.isfinite(standing.profit), standing.profit, -xp.inf)
    order = xp.lexsort((-profit, heats.first))
    # Sorting keeps each heat in its own run of rows, so its leader comes to stand in the first of them.
    places = xp.stack([heats.first, heats.before, heats.after])
    figures = xp.column_stack([profit, standing.profit_scale, standing.deviations, stocked])[order[places]]
    leader, products = figures[0], stocked.shape[1]
    favoured = ((figures[1:, :, -products:] == stocked[None]).all(axis=-1) & (places[1:] != heats.first)).any(axis=0)
    slack = (
        rung.slack * xp.where(favoured, tuning.NEIGHBOURS_SLACK, 1) * xp.maximum(standing.profit_scale, leader[:, 1])
    )
    near = (profit > -xp.inf) & (
        profit + slack + margins_of_error(standing.deviations, leader[:, 2:-products]) >= leader[:, 0]
    )
    rank, state = xp.arange(rows) - heats.first, (1 * running + near)[order]  # It is 0 if out, and 2 if near.
    return order, (state + (rank * heats.shares < rung.least) >= 2) & (rank < rung.most)
