"""A Lagrangian bound on a network's profit, valid for any multipliers and tightened by descent on them.

Let product j buy its substitute customers in scenario s at a price λ_js between 0 and price − salvage, as many
as could ever come, and let each product sell its own turned-away customers at those prices. No plan earns less
that way, and each product is left with a piecewise-linear problem in its own order, which is solved exactly.
Of the constraints it keeps only `max_products`.
"""

from collections.abc import Callable

import numpy as np

from jaxnv.models.customer.network import Network

# The step length falls geometrically from the first to the last. Both are fractions of a multiplier's range.
_FIRST_STEP = 0.15
_LAST_STEP = 0.002


def dual_bound(network: Network, enough: float, steps: int, stop: Callable[[], bool]) -> float:
    """The least bound found in `steps`, or sooner once it is down to `enough` or `stop` says so."""
    relaxation = _Relaxation(network)
    ceiling = network.sale[:, None]
    # A customer is worth about the margin where the product has stock, which it has when demand is low.
    margin = np.clip(network.sale - network.overage, 0, None)[:, None]
    prices = np.clip(margin * 2 * (1 - relaxation.ranks), 0, ceiling)
    best, drift, size = np.inf, 0.0, 0.0
    for step, length in enumerate(np.geomspace(_FIRST_STEP, _LAST_STEP, steps), start=1):
        value, surplus = relaxation.solve(prices)
        best = min(best, value)
        if best <= enough or stop():
            break
        drift = 0.7 * drift + 0.3 * surplus
        size += (np.mean(surplus**2, axis=1, keepdims=True) - size) / min(step, 20)
        prices = np.clip(prices - length * ceiling * drift / np.sqrt(size + 1e-300), 0, ceiling)
    return best


class _Relaxation:
    def __init__(self, network: Network) -> None:
        self._network, self._most = network, network.most_substitutes()
        kinks = np.hstack([network.first, network.first + self._most])
        order = np.argsort(kinks, axis=1)
        self._kinks = np.hstack([np.zeros((len(kinks), 1)), np.take_along_axis(kinks, order, axis=1)])
        self._gaps = np.diff(self._kinks, axis=1)
        self._order = order + kinks.shape[1] * np.arange(len(kinks))[:, None]
        scenarios = network.first.shape[1]
        self.ranks = (np.argsort(order[order < scenarios].reshape(-1, scenarios), axis=1) + 0.5) / scenarios

    def solve(self, prices: np.ndarray) -> tuple[float, np.ndarray]:
        """The bound at these prices, and how many more substitute customers are sold than bought."""
        network = self._network
        turned_away = network.alpha @ prices - network.shortage[:, None]
        # In each scenario a further unit goes to a direct customer, then to a substitute, then to nobody.
        to_direct = (network.sale[:, None] - turned_away) * network.weights
        to_substitute = (network.sale[:, None] - prices) * network.weights
        changes = np.hstack([to_substitute - to_direct, -to_substitute]).ravel()[self._order]
        slopes = (to_direct.sum(axis=1) - network.overage)[:, None] + np.cumsum(changes, axis=1) - changes
        values = np.cumsum(slopes * self._gaps, axis=1)
        top, rows = values.argmax(axis=1), np.arange(len(values))
        gains = np.maximum(values[rows, top], 0) - network.fixed
        ranks = np.argsort(np.argsort(-np.where(network.forced, np.inf, gains)))
        stocked = network.forced | (gains > 0) & (ranks < network.most_products)
        spare = np.where(stocked & (values[rows, top] > 0), self._kinks[rows, top + 1], 0)[:, None] - network.first
        bound = gains @ stocked + ((turned_away * network.first).sum(axis=0) - network.sunk) @ network.weights
        return float(bound), network.alpha.T @ np.maximum(-spare, 0) - np.clip(spare, 0, self._most)
