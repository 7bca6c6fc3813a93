"""Choose one option for each product, within the resources, when their gains simply add up."""

import itertools

import numpy as np

from jaxnv.solver import tuning


def net_of_resources(gains: np.ndarray, uses: np.ndarray, room: np.ndarray, direction: np.ndarray) -> np.ndarray:
    """Gains less resources used, at the lowest multiple of the multipliers `direction` where the best options fit.

    `gains` is products × options, with -inf for no such option, and `uses` has a further axis of resources.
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


def best_exchanges(
    products: np.ndarray, gains: np.ndarray, uses: np.ndarray, room: np.ndarray, scales: np.ndarray
) -> np.ndarray:
    """Rows that mark sets of changes which fit, best first. Each change is to one product, and a set has one for each.

    It meets in the middle (Horowitz and Sahni, 1974). The products are dealt into two halves, each half lists its
    sets with the most gain net of resources, and every pair of those is tried against the room. `scales` say how large
    the resources' multipliers might be.
    """
    net_gains = gains - uses @ _clearing(products, gains, uses, room, scales)
    ranked = list(dict.fromkeys(products[np.argsort(-net_gains, kind="stable")].tolist()))[: tuning.EXCHANGE_CORE]
    halves = []
    for half in (ranked[::2], ranked[1::2]):
        sets, totals = np.zeros((1, len(gains)), bool), np.zeros(1)
        for product in half:
            own = np.flatnonzero(products == product)
            extended = (totals[:, None] + np.append(net_gains[own], 0)).ravel()
            kept = np.argsort(-extended, kind="stable")[: tuning.EXCHANGE_BEAM]
            (rows, option), totals = np.divmod(kept, len(own) + 1), extended[kept]
            sets = sets[rows]
            sets[np.flatnonzero(option < len(own)), own[option[option < len(own)]]] = True
        halves.append((sets, sets @ np.column_stack([gains, uses])))
    (first, first_sums), (second, second_sums) = halves
    fitting = np.ones((len(first), len(second)), bool)
    for resource, left in enumerate(room, start=1):
        fitting &= first_sums[:, resource, None] <= left - second_sums[:, resource]
    rows, columns = np.nonzero(fitting)
    losses = -(first_sums[rows, 0] + second_sums[columns, 0])
    best = (
        np.argpartition(losses, tuning.EXCHANGES_TRIED)[: tuning.EXCHANGES_TRIED]
        if len(rows) > tuning.EXCHANGES_TRIED
        else np.arange(len(rows))
    )
    best = best[np.argsort(losses[best], kind="stable")]
    return first[rows[best]] | second[columns[best]]


def _clearing(
    products: np.ndarray, gains: np.ndarray, uses: np.ndarray, room: np.ndarray, scales: np.ndarray
) -> np.ndarray:
    """The multipliers of the knapsack's linear relaxation. They minimise its Lagrangian, which is convex."""
    order, limited = np.argsort(products, kind="stable"), np.isfinite(room) & (scales > 0)
    gains, uses, firsts = gains[order], uses[order], np.flatnonzero(np.diff(products[order], prepend=-1))
    steps = np.linspace(-1, 1, 7)
    if limited.sum() <= 3:
        grid = np.array(list(itertools.product(*(steps if each else [0] for each in limited))))
    else:  # A full grid would grow exponentially, so the multipliers move singly or all together.
        grid = np.kron(np.vstack([np.eye(len(room))[limited], limited]), steps[:, None])
    best, reach = scales * limited, scales
    for _ in range(tuning.KNAPSACK_HALVINGS if len(gains) else 0):
        trials = np.maximum(best + grid * reach, 0)
        surplus = np.maximum(np.maximum.reduceat(gains - trials @ uses.T, firsts, axis=1), 0).sum(axis=1)
        best, reach = trials[(surplus + trials @ np.where(limited, room, 0)).argmin()], 0.65 * reach
    return best
