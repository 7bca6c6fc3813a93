"""Who goes on from a rung of a race. It takes NumPy's arrays or JAX's, so the host and the device judge alike."""

from typing import Any, NamedTuple

import numpy as np

from jaxnv.solver import tuning
from jaxnv.solver.schedule import Rung


class Heats(NamedTuple):
    """For each row, the run of rows that it competes in. Those are one problem's candidates, or a share of them."""

    first: Any
    shares: Any  # the heats that its problem has, which divide a rung's `least` among them


def heats_of(heat: np.ndarray, shares: np.ndarray) -> Heats:
    """From each row's number of heat, in rising order."""
    return Heats(np.searchsorted(heat, heat), shares)


def margins_of_error(deviations: Any, others: Any) -> Any:
    """How far sampling may have put each difference in profit from its value on all the scenarios."""
    return tuning.STANDARD_ERRORS * ((deviations - others) ** 2).sum(axis=-1) ** 0.5


def pruned(standing: Any, running: Any, heats: Heats, rung: Rung) -> tuple[Any, Any]:
    """The rows in order of heat and then of profit, and whether each of those goes on.

    `standing` has each row's `profit`, `deviations` and `profit_scale`. A row is dropped only if it is clearly behind
    its heat's leader on the same scenarios.
    """
    xp = standing.profit.__array_namespace__()
    profit = xp.where(running & xp.isfinite(standing.profit), standing.profit, -xp.inf)
    order = xp.lexsort((-profit, heats.first))
    leader = order[heats.first]  # Sorting keeps each heat in its own run of rows, and its leader first among them.
    slack = rung.slack * xp.maximum(standing.profit_scale, standing.profit_scale[leader])
    error = margins_of_error(standing.deviations, standing.deviations[leader])
    is_near, rank = (profit > -xp.inf) & (profit + slack + error >= profit[leader]), xp.arange(len(order)) - heats.first
    return order, running[order] & (is_near[order] | (rank * heats.shares < rung.least)) & (rank < rung.most)
