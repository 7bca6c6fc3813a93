"""Who goes on from a rung of a race. It takes NumPy's arrays or JAX's, so the host and the device judge alike."""

from typing import Any, NamedTuple

import numpy as np

from jaxnv.solver import tuning
from jaxnv.solver.schedule import Rung


class Heats(NamedTuple):
    """For each row, the run of rows that it competes in. Those are one problem's candidates, or a share of them."""

    first: Any
    end: Any  # one past the last
    shares: Any  # the heats that its problem has, which divide a rung's `least` among them


def heats_of(heat: np.ndarray, shares: np.ndarray) -> Heats:
    """From each row's number of heat, in rising order."""
    return Heats(np.searchsorted(heat, heat), np.searchsorted(heat, heat, "right"), shares)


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
    leader, rank = order[heats.first], xp.arange(rows) - heats.first
    neighbours = (leader[xp.maximum(heats.first - 1, 0)], leader[xp.minimum(heats.end, rows - 1)])
    favoured = (stocked[order] == stocked[xp.stack(neighbours)]).all(axis=-1) & (xp.stack(neighbours) != leader)
    slack = rung.slack * xp.where(favoured.any(axis=0), tuning.NEIGHBOURS_SLACK, 1)
    allowance = margins_of_error(standing.deviations[order], standing.deviations[leader])
    allowance += slack * xp.maximum(standing.profit_scale[order], standing.profit_scale[leader])
    near = xp.isfinite(profit[order]) & (profit[order] + allowance >= profit[leader])
    return order, running[order] & (near | (rank * heats.shares < rung.least)) & (rank < rung.most)
