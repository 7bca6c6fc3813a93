"""The outlets' histories and the user's rates, as the sampler's arrays."""

from collections.abc import Callable
from typing import TypeVar

import jax
import numpy as np

from jaxnv.demand.estimation.density import Observed
from jaxnv.demand.estimation.stacked import Rates, Stacked
from jaxnv.demand.estimation.state import FACTORS, Prior
from jaxnv.demand.forecast.panel import store_totals
from jaxnv.demand.forecast.patterns import pattern_blocks
from jaxnv.demand.forecast.regression import Block
from jaxnv.matrices import Matrix

Tree = TypeVar("Tree")

_PADDING = 64  # periods; histories of about one length share a compilation
_USUAL_NOISE = 0.2
_STOCK = "stock"  # the name of its block in the regression
_OPEN_MIND = 0.1  # the part of a given matrix's prior that follows the market shares, so that its zeros can be learnt


def arrays(stacked: Stacked, rates: Rates, learn: np.ndarray) -> tuple[Observed, Prior]:
    """`learn` marks the periods that the parameters may learn from. The others' demand is only filled in."""
    sales, listed, seen = stacked.sales, stacked.listed, stacked.listed & learn
    on_sale = seen & ~(stacked.sold_out & (sales == 0))
    unit = _mean(sales, on_sale) + 0.5 / np.maximum(on_sale.sum(axis=1, keepdims=True), 1) * (
        _mean(sales, on_sale) == 0
    )
    # A model's substitutes may come in fractions, though the customers are whole.
    plain = seen & (stacked.sold_out | (store_totals(1.0 * stacked.sold_out, stacked.store) == 0))
    counted = _mean(sales % 1 > 0, np.where(_mean(plain & ~stacked.sold_out, seen) > 0.05, plain, seen)) <= 0.05
    relative = sales / unit
    half_step = np.where(counted, 0.5, _resolution(sales, seen) / 2) / unit
    noise = np.sqrt(np.minimum(_USUAL_NOISE**2 / 2 + counted / unit / 2, 9))
    blocks = _blocks(stacked, seen)
    design = np.concatenate(
        [np.broadcast_to(b.columns, (*sales.shape, b.columns.shape[-1])) for b in blocks], axis=2, dtype=np.float32
    )

    def padded(values: np.ndarray) -> np.ndarray:
        return np.pad(values, [(0, 0), (0, -sales.shape[1] % _PADDING), *[(0, 0)] * (values.ndim - 2)])

    stores = np.unique(stacked.store, return_inverse=True)[1]
    open_periods = np.add.reduceat(seen, np.flatnonzero(np.diff(stores, prepend=-1)), axis=0) > 0
    observed = _in_32_bits(
        Observed,
        sales=padded(relative),
        listed=padded(listed),
        sold_out=padded(stacked.sold_out & listed),
        part=padded(stacked.part * listed),
        unit=unit,
        half_step=np.maximum(half_step, 1e-3),
        counted=counted * 1.0,
        ceiling=2.5 * np.maximum((relative * seen).max(axis=1, keepdims=True), 1.5) + 2 * half_step,
        store=stores,
        product=stacked.product,
        learn=padded(open_periods * 1.0),
        design=padded(design),
    )
    widths = [*(block.columns.shape[-1] for block in blocks), *[1] * FACTORS]
    spreads = [(block.own / 3, block.common / 3) if block.learnt else (block.own, block.common) for block in blocks]
    spreads += [(0.05, 0.15), *[(0.04, 0.01)] * (FACTORS - 1)]
    learnt = [block.learnt for block in blocks] + [True] * FACTORS
    coupled = [True, *(block.name == _STOCK for block in blocks[1:]), *[True] * FACTORS]
    shares = np.bincount(stacked.product, unit[:, 0], len(rates.walk_away)) if rates.share is None else rates.share
    whole_store = rates.by_matrix or (rates.group is None and rates.price is None)
    prior = _in_32_bits(
        Prior,
        walk_away=rates.walk_away,
        share=None if rates.share is None else rates.share[stacked.product, None],
        destinations=destinations(rates, shares),
        peers=None if whole_store else rates.peers,
        affordable=None if whole_store else rates.affordable,
        noise=noise,
        # Large demands are usually near to lognormal, and small counts to normal in their square root.
        curvature_logit=1.5 - 2 * counted / (1 + unit / 10),
        block=np.repeat(np.arange(len(widths)), widths),
        spreads=np.transpose(spreads),
        learnt=np.array(learnt, float),
        coupled=np.flatnonzero(np.repeat(coupled, widths)),
    )
    return observed, prior


def destinations(rates: Rates, shares: np.ndarray) -> np.ndarray | None:
    """Under the matrix rule, where each product's substituting customers go, or are first thought to."""
    if not rates.by_matrix:
        return None
    by_share = _rows_to_one((shares + 1e-3 * shares.mean()) * np.asarray(rates.peers))
    if rates.matrix is None:
        return by_share
    given = _rows_to_one(rates.matrix)
    return _rows_to_one((1 - _OPEN_MIND) * given + _OPEN_MIND * by_share) if rates.learnt else given


def _rows_to_one(matrix: np.ndarray) -> np.ndarray:
    return matrix / np.maximum(matrix.sum(axis=1, keepdims=True), 1e-300)


def _in_32_bits(kind: Callable[..., Tree], **arrays: Matrix | None) -> Tree:
    types = {"b": bool, "i": np.int32, "f": np.float32}
    return kind(**jax.tree.map(lambda each: each.astype(types[each.dtype.kind]), arrays))


def _mean(values: np.ndarray, where: np.ndarray) -> np.ndarray:
    return np.where(where, values, 0).sum(axis=1, keepdims=True) / np.maximum(where.sum(axis=1, keepdims=True), 1)


def _resolution(sales: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """The last decimal that each series' sales are given to, or 0 if they have many."""
    finest = np.zeros((len(sales), 1))
    for step in (0.001, 0.01, 0.1):
        finest[_mean(np.abs(sales / step - np.round(sales / step)) > 1e-6, seen) <= 0.05] = step
    return finest


def _blocks(stacked: Stacked, seen: np.ndarray) -> list[Block]:
    """What the shop knew when it stocked: the forecast's own patterns, and the stock that it chose."""
    blocks = pattern_blocks(stacked.panel, seen, coarse=True)
    blocks[0] = blocks[0]._replace(own=0.6)
    blocks = blocks if stacked.dated else [block for block in blocks if block.name == blocks[0].name]
    stocked = seen & (stacked.stock > 0)
    known = _mean(~np.isnan(stacked.stock), seen) > 0.9
    logs = np.log(np.where(stacked.listed & (stacked.stock > 0), stacked.stock, np.nan))
    own = np.clip(np.nan_to_num(logs - _mean(logs, stocked)), -1.5, 1.5) * known
    if np.abs(own * seen).max() > 1e-6:
        whole_store = store_totals(own, stacked.store) / store_totals(np.ones((len(own), 1)), stacked.store)
        blocks.append(Block(_STOCK, np.stack([own, whole_store], axis=2), 0.15, 0.05))
    return blocks
