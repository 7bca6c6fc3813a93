"""Choose one option for each product, within two resources, when their gains simply add up."""

import numpy as np

from jaxnv.solver import tuning


def net_of_resources(gains: np.ndarray, uses: np.ndarray, room: np.ndarray, direction: np.ndarray) -> np.ndarray:
    """Gains less resources used, at the lowest multiple of the multipliers `direction` where the best options fit.

    `gains` is products × options, with -inf for no such option, and `uses` has a further axis of two.
    """
    charges, products = uses @ direction, np.arange(len(gains))

    def fits(multiple: float) -> bool:
        return bool((uses[products, (gains - multiple * charges).argmax(axis=1)].sum(axis=0) <= room).all())

    if fits(0.0):
        return gains
    low, high = 1e-3, 1e3
    for _ in range(tuning.KNAPSACK_HALVINGS):
        middle = np.sqrt(low * high)
        low, high = (low, middle) if fits(middle) else (middle, high)
    return gains - high * charges


def best_choices(gains: np.ndarray, net_gains: np.ndarray, uses: np.ndarray, room: np.ndarray, most: int) -> np.ndarray:
    """Up to `most` choices that fit, best first, by a beam search over the products that are nearest to a tie."""
    products, options = np.arange(len(gains)), gains.shape[1]
    regrets = net_gains.max(axis=1, keepdims=True) - net_gains
    choices, regret = net_gains.argmax(axis=1)[None], np.zeros(1)
    for product in np.argsort(np.sort(regrets, axis=1)[:, 1])[: tuning.KNAPSACK_CORE]:
        extended = (regret[:, None] + regrets[product]).ravel()
        kept = np.argsort(extended)[: max(tuning.KNAPSACK_BEAM, 4 * most)]
        kept = kept[np.isfinite(extended[kept])]
        choices, regret = choices[kept // options], extended[kept]
        choices[:, product] = kept % options
    choices = choices[(uses[products, choices].sum(axis=1) <= room).all(axis=1)]
    return choices[np.argsort(-gains[products, choices].sum(axis=1))[:most]]
