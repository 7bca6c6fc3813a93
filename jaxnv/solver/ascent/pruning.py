"""Who goes on from a round of halving. It takes NumPy's arrays or JAX's, so the host and the device judge alike."""

from typing import Any, NamedTuple

import numpy as np

from jaxnv.solver import tuning
from jaxnv.solver.schedule import Round


class Brackets(NamedTuple):
    """For each row, the run of rows that it competes in. Those are one problem's candidates, or a share of them."""

    first: Any
    shares: Any  # the brackets that its problem has, which divide a round's `least` among them


def brackets_of(bracket: np.ndarray, shares: np.ndarray) -> Brackets:
    """From each row's number of bracket, in rising order."""
    return Brackets(np.searchsorted(bracket, bracket), shares)


def margins_of_error(deviations: Any, others: Any) -> Any:
    """How far sampling may have put each difference in profit from its value on all the scenarios."""
    return tuning.STANDARD_ERRORS * ((deviations - others) ** 2).sum(axis=-1) ** 0.5


def pruned(standing: Any, running: Any, brackets: Brackets, round_: Round, allowance: Any = 0.0) -> tuple[Any, Any]:
    """The rows in order of bracket and then of profit, and whether each of those goes on.

    `standing` has each row's `profit`, `deviations` and `profit_scale`. A row is dropped only if it is clearly behind
    its bracket's leader on the same scenarios.
    """
    xp = standing.profit.__array_namespace__()
    profit = xp.where(running & xp.isfinite(standing.profit), standing.profit, -xp.inf)
    order = xp.lexsort((-profit, brackets.first))
    leader = order[
        brackets.first
    ]  # Sorting keeps each bracket in its own run of rows, and its leader first among them.
    slack = allowance + round_.slack * xp.maximum(standing.profit_scale, standing.profit_scale[leader])
    error = margins_of_error(standing.deviations, standing.deviations[leader])
    is_near, rank = (
        (profit > -xp.inf) & (profit + slack + error >= profit[leader]),
        xp.arange(len(order)) - brackets.first,
    )
    return order, running[order] & (is_near[order] | (rank * brackets.shares < round_.least)) & (rank < round_.most)
