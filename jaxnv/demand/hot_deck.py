"""Fill a product's unknown periods with its own known ones.

This is hot-deck imputation (Andridge and Little, 2010). The donors are a systematic sample of the product's own
periods, so its distribution stays what it was on those. They are matched to the unknown periods by how busy the rest
of the shop was, so it keeps its tie to the other products. Products with the same periods share their donors.
"""

import numpy as np

_SAMPLES_TRIED = 32


def filled_in(demand: np.ndarray, unknown: np.ndarray, weights: np.ndarray | None) -> np.ndarray:
    """`demand` and `unknown` are products × periods. A product that is never known has no demand."""
    weights = np.ones(demand.shape[1]) if weights is None else weights
    known = ~unknown
    means = (demand * known).sum(axis=1) / np.maximum(known.sum(axis=1), 1)
    sold, usual = (demand * known).sum(axis=0), means @ known
    alike: dict[bytes, list[int]] = {}
    for product in np.flatnonzero(unknown.any(axis=1) & (known @ weights > 0)):
        alike.setdefault(unknown[product].tobytes(), []).append(int(product))
    filled = demand * known
    for products in alike.values():
        own, missing = np.flatnonzero(known[products[0]]), np.flatnonzero(unknown[products[0]])
        others_sold = sold - (demand[products] * known[products]).sum(axis=0)
        others_usual = usual - means[products] @ known[products]
        busy = np.divide(others_sold, others_usual, out=np.ones(len(sold)), where=others_usual > 1e-9 * usual)
        donors = own[_systematic_sample(demand[products][:, own], weights[own], len(missing))]
        donors, missing = (periods[np.argsort(busy[periods], kind="stable")] for periods in (donors, missing))
        filled[np.array(products)[:, None], missing] = demand[products][:, donors]
    return filled


def _systematic_sample(demand: np.ndarray, weights: np.ndarray, count: int) -> np.ndarray:
    """Evenly spaced from the lowest period to the highest, with the offset that best keeps each product's mean."""
    means = np.average(demand, axis=1, weights=weights)
    relative = demand / np.where(means > 0, means, 1)[:, None]
    order = np.argsort(relative.sum(axis=0), kind="stable")
    reached = np.concatenate([[0], np.cumsum(weights[order])]) / weights.sum()
    offsets = (np.arange(_SAMPLES_TRIED) + 0.5) / _SAMPLES_TRIED
    copies = np.diff(np.floor(reached * count + offsets[:, None]), axis=1)
    errors = ((copies @ relative[:, order].T / count - (means > 0)) ** 2).sum(axis=1)
    return np.repeat(order, copies[errors.argmin()].astype(int))
