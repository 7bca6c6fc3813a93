"""A shop as the `Numbers` that its simulation in JAX needs, with the length of a run."""

import numpy as np

from jaxnv.models.replenishment.rule import Expiring
from jaxnv.models.replenishment.shop import Shop
from jaxnv.models.replenishment.smooth import Numbers

_BANDWIDTH = 0.08  # of a period's spread
_BANDWIDTH_IF_WHOLE = 0.25  # units
LARGE_RANGE = 400  # products
_LATENESS_DRAWS = 1021
_LONGEST_RUN = 2**17, 72, 240  # products × periods in a run that waits for suppliers' cycles, and limits on the periods


def numbers_of(shop: Shop) -> Numbers:
    products, paths, timetable, money = shop.instance.products, shop.details.paths, shop.timetable, shop.money
    perishes, slots, waits = shop.ageing > 0, np.maximum(shop.ageing, 1), shop.details.keys.customers_wait
    entry = np.arange((shop.lead + slots).max())[:, None]

    def places(entries: np.ndarray) -> np.ndarray:
        return (np.clip(entries, 0, entry.max()) * len(slots) + np.arange(len(slots))).astype(np.int32)

    counted, spread = _counted(shop, len(entry)), np.sqrt(shop.certain.var(axis=2).mean(axis=0))
    bandwidth = np.maximum(_BANDWIDTH * spread, 1e-3 * shop.rate + 1e-9)
    if paths.is_whole:
        bandwidth = np.maximum(bandwidth, _BANDWIDTH_IF_WHOLE / shop.unit * (shop.feasible.packs > 0))
    worth = shop.at_stake + shop.overage + len(counted) * (shop.holding_cost + waits * products["shortage_cost"])
    columns = {
        "steepest": (worth + worth.mean()) / money / counted.sum(),
        "margin": shop.details.margins / money,
        "overage": shop.overage / money,
        "holding_cost": shop.holding_cost / money,
        "shortage_cost": (products["shortage_cost"] * ~(waits & shop.carried) + shop.penalty) / money,
        "waiting_cost": products["shortage_cost"] / money,
        "bandwidth": bandwidth,
        "perishes": perishes,
        "on_shelf": entry < slots,
        "first_entries": timetable.leads.swapaxes(0, 1) + slots - 1,
        "at_stake": shop.at_stake / money * shop.expected.spread.mean(axis=0)[:, 0],
    }
    lateness = arriving = None
    if timetable.varies.any():
        lateness, in_all = _lateness(shop), timetable.expected_due.cumsum(axis=0)
        arriving = np.take_along_axis(in_all, np.clip(entry - slots, 0, len(in_all) - 1), axis=0)
        arriving = np.where(timetable.varies & (entry >= slots), arriving, -1)[..., None]
    return Numbers(
        demand=shop.first_choices,
        terms=shop.terms,
        expected=shop.expected,
        counted=counted / counted.sum(),
        lateness=lateness,
        arriving=arriving,
        freshest=places(slots - 1),
        arrived=places(slots - 1 + np.maximum(shop.stage_bounds[:, 1:] - 1, 0)),
        expiring=Expiring._make(places(dates - 1) for dates in shop.expiry_dates) if perishes.any() else None,
        charges=None,
        coins=None,
        timed=None,
        customer=np.array(1 / shop.unit),
        one=np.ones(()),
        lasting=_lasting(shop, shop.rate, spread, money),
        **{name: values[..., None] for name, values in columns.items()},
    )


def longest_cycle(shop: Shop) -> float:
    """Of a supplier's orders, that a run is made long enough to learn from."""
    cells, least, most = _LONGEST_RUN
    return float(np.clip(cells / len(shop.lead), least, most)) / 3


def _counted(shop: Shop, entries: int) -> np.ndarray:
    """A period counts only once the orders that made it what it is are in the simulation too."""
    timetable, cycle = shop.timetable, shop.timetable.cycle
    learnt = shop.order_cycle[shop.carried & (shop.order_cycle <= longest_cycle(shop))]
    memory, rounds = entries + int(max(timetable.covers.max(), learnt.max(initial=0))), timetable.rounds
    # In a large range, each supplier's many products make up for fewer periods that count.
    times = 2 if shop.has_thresholds and len(shop.lead) > LARGE_RANGE else 3
    periods = -(-max(times * memory, memory + rounds, 16) // cycle) * cycle
    if not shop.has_thresholds:
        return 1.0 * (np.arange(periods) >= periods - (periods - memory) // rounds * rounds)
    # The weights fade in and out, so that it matters little on which side of an end an order's fee falls.
    periods = -(-periods // 8) * 8 if cycle == 1 else periods  # Like shops then share their compiled code.
    full = max((periods - memory) * 3 // 5 // rounds, 1) * rounds
    return np.append(np.zeros(memory), np.convolve(np.ones(full), np.ones(periods - memory - full + 1))) / full


def _lateness(shop: Shop) -> np.ndarray:
    sourcing, rng = shop.timetable.sourcing, np.random.default_rng([shop.seed, 14])
    levels = np.tile((np.arange(_LATENESS_DRAWS) + 0.5) / _LATENESS_DRAWS, (len(sourcing.suppliers), 1))
    return (rng.permuted(levels, axis=1)[sourcing.supplier] > sourcing.chances.cumsum(axis=0)[:-1, :, None]).sum(axis=0)


def _lasting(shop: Shop, mean: np.ndarray, spread: np.ndarray, money: float) -> np.ndarray | None:
    """A life that is too long to follow is a charge on the stock, for the waste that it will bring.

    If the oldest sell first, E(stock − a life's demand)⁺ is taken to expire in each life. Chazan and Gal (1977) prove
    that to be a lower bound, and the true waste may be several times as much, so the charge errs toward more stock.
    If the newest sell first, it is what even the busiest period leaves.
    """
    lasts = np.isfinite(shop.life) & (shop.ageing == 0)
    if not lasts.any():
        return None
    life, options = np.where(lasts, shop.life, 1), shop.details.keys
    sells, doubt = life * mean, np.sqrt(life) * spread
    if options.sold_first == "newest":
        sells, doubt = shop.order_cycle * mean + 2 * shop.expected.spread.mean(axis=0)[:, 0], spread
    return np.array([lasts * shop.overage / life / money, sells, 0.6 * doubt + 1e-9])[..., None]
