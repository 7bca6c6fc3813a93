"""The `similar` rule: a customer who misses a product tries another of its group, but seldom a much dearer one.

    α_ij = (1 − walk_away_i) × share_j / Σ_{k≠i} share_k × min(1, price_i / price_j)²

Here j and k run over the group of i. Put the products in order of group, and then of price. The last factor is then 1
for each product of the group before i, and price_i² × 1 / price_j² for each after it. Both are of rank one, so the
matrix needs no more than the blocks of a `BlockMatrix`. `xp` is NumPy or `jax.numpy`.
"""

from typing import Any

import numpy as np

from jaxnv.matrices import Array, BlockMatrix, Matrix, scaled

_DENSE_UP_TO = 96  # products. One matrix product is then quicker than the several that blocks need.
# A block has these products, or more in a whole shop, so that the work across blocks is no more than that within them.
_BLOCK, _LARGE_BLOCK, _SMALL_BLOCKS_UP_TO = 16, 64, 4096
_LEAST_PRICE = 1e-15  # A product that is given away is as good as this cheap.


def similar_matrix(xp: Any, group: Array, price: Array, share: Array, walk_away: Array) -> Matrix:
    """The fraction of those who miss the row's product that try the column's. Few products may have leading axes."""
    rivals = peers(xp, group) @ share
    trying = xp.where(rivals > 0, (1 - walk_away) / xp.where(rivals > 0, rivals, 1), 0)
    return scaled(affordable(xp, group, price), trying, share)


def peers(xp: Any, group: Array) -> Matrix:
    """1 between two different products of one group, and 0 elsewhere."""
    return affordable(xp, group, xp.ones_like(group, dtype=float))


def affordable(xp: Any, group: Array, price: Array) -> Matrix:
    """min(1, the row's price / the column's)² between two different products of one group, and 0 elsewhere."""
    count, price = len(group), xp.maximum(price, _LEAST_PRICE)
    if count <= _DENSE_UP_TO:
        return _between(xp, group, price, group, price) * (1 - xp.eye(count, dtype=price.dtype))
    size = _BLOCK if count <= _SMALL_BLOCKS_UP_TO else _LARGE_BLOCK
    order, padding = xp.lexsort((price, group)), (0, -count % size)
    at, place = xp.pad(order, padding, mode="edge").reshape(-1, size), xp.argsort(order)
    group, price, blocks = group[at], price[at], len(at)
    each, first, last = (group, price), (group[:, :1], price[:, :1]), (group[:, -1:], price[:, -1:])
    firsts, lasts = ((group[:, end], price[:, end]) for end in (0, -1))
    # A customer who goes to a later block passes the last product of their own, and the first of the other. The
    # factors of those three steps multiply to the whole. For an earlier block, first and last change places.
    left = xp.concatenate([_between(xp, *each, *last), _between(xp, *each, *first)], axis=2)
    across = xp.stack([xp.triu(_between(xp, *lasts, *firsts), 1), xp.tril(_between(xp, *firsts, *lasts), -1)])
    right = xp.concatenate([_between(xp, *first, *each), _between(xp, *last, *each)], axis=1)
    within = _between(xp, *each, *each) * (1 - xp.eye(size, dtype=price.dtype))
    real = np.arange(blocks * size).reshape(blocks, size) < count
    return BlockMatrix(
        scaled(within, real, real), scaled(left, real), across, scaled(right, 1.0, real), at, at, place, place
    )


def _between(xp: Any, group: Array, price: Array, other_group: Array, other_price: Array) -> Array:
    """From each of some products to each of some others. Products are on the last axis."""
    other_price = other_price[..., None, :]
    ratio = xp.minimum(price[..., None], other_price) / other_price
    return (group[..., None] == other_group[..., None, :]) * ratio**2
