"""What a price cut or a promotion does besides raising its own product's sales, as columns of the regression.

It takes sales from the product's rivals, which are the others of its store and category. And it may be followed by a
dip, as customers have stocked up. Each effect has a prior of its own, so one that the data do not show is shrunk away.
"""

import numpy as np

from jaxnv.demand.forecast.panel import Panel
from jaxnv.demand.forecast.regression import Block

RIVALS, AFTER_A_CUT = "rivals' offers", "after a price cut"

_ELASTICITY = 3.0  # A rival pulls in proportion to its price to minus this power, so one deep cut counts for most.
_DIPS = {"day": (1, 3, 7, 14), "week": (1, 2, 4), "month": (1,)}  # the periods that a dip may last


def promotion_blocks(panel: Panel, seen: np.ndarray) -> list[Block]:
    """`seen` marks the series × periods that are learnt from."""
    if panel.rivals is None or not panel.features:
        return []
    rivals, blocks = _Rivals(panel, seen), []
    flags = {
        name: np.nan_to_num(feature.values)
        for name, feature in panel.features.items()
        if name != panel.price and _is_a_promotion(feature.values, feature.is_category, rivals)
    }
    for flag in flags.values():
        theirs = rivals.mean(flag)
        blocks.append(_block(RIVALS, theirs - theirs[seen].mean(), 0.3))
    if panel.price is None:
        return blocks
    prices = np.broadcast_to(panel.features[panel.price].values, seen.shape)
    known, logs = prices > 0, np.log(np.where(prices > 0, prices, 1))
    usual = (logs * (known & seen)).sum(axis=1) / np.maximum((known & seen).sum(axis=1), 1)
    change = (logs - usual[:, None]) * known * (known & seen).any(axis=1, keepdims=True)
    if np.abs(change[seen]).max(initial=0) < 1e-9:
        return blocks
    if rivals.exist:
        blocks.append(_block(RIVALS, np.log1p(rivals.mean(np.expm1(-_ELASTICITY * change))) / _ELASTICITY, 1.0))
    blocks += [_block(name, flag * change, 0.5) for name, flag in flags.items()]  # A cut does more if it is advertised.
    return [*blocks, Block(AFTER_A_CUT, _rises(change, _DIPS[panel.unit]), 0.3, 0.15)]


def _block(name: str, column: np.ndarray, common: float) -> Block:
    return Block(name, column[:, :, None], common, common / 2)


class _Rivals:
    def __init__(self, panel: Panel, seen: np.ndarray) -> None:
        assert panel.rivals is not None
        self._group = np.unique(panel.rivals, return_inverse=True)[1]
        self.exist = self._group.max() + 1 < len(self._group)
        # A large rival matters more than a small one, but not in full proportion.
        self._size = np.sqrt(np.where(seen, panel.demand, 0).sum(axis=1) / np.maximum(seen.sum(axis=1), 1))[:, None]

    def mean(self, values: np.ndarray) -> np.ndarray:
        """For each series, that of its rivals' rows; 0 if it has none."""
        total, size = self._of_the_others(values * self._size), self._of_the_others(self._size)
        return np.divide(total, size, out=np.zeros(total.shape), where=size > 1e-9 * self._size)

    def _of_the_others(self, values: np.ndarray) -> np.ndarray:
        totals = np.zeros((self._group.max() + 1, values.shape[1]))
        np.add.at(totals, self._group, values)
        return totals[self._group] - values


def _is_a_promotion(values: np.ndarray, is_category: bool, rivals: _Rivals) -> bool:
    """A flag, or the part of a period that it was on for, in which rivals differ."""
    if len(values) == 1 or not rivals.exist or not ((flags := np.nan_to_num(values)) >= 0).all() or flags.max() > 1:
        return False
    return not is_category and bool((np.abs(rivals.mean(flags) - flags) * (rivals.mean(flags) > 0) > 1e-6).any())


def _rises(change: np.ndarray, spans: tuple[int, ...]) -> np.ndarray:
    """Series × periods × spans: how far the price has risen from its lowest over each span of earlier periods."""
    lowest, rises = change.copy(), []
    for lag in range(1, max(spans) + 1):
        lowest[:, lag:] = np.minimum(lowest[:, lag:], change[:, :-lag])
        if lag in spans:
            rises.append(change - lowest)
    return np.stack(rises, axis=2)
