"""Follow a rule through periods that really happened, for a backtest."""

from dataclasses import replace

import numpy as np

from jaxnv.core.instance import Instance
from jaxnv.core.plan import Rule
from jaxnv.models.replenishment.ordering import OrderingRule
from jaxnv.models.replenishment.polish import todays_orders
from jaxnv.models.replenishment.runs import listed_now, substituting
from jaxnv.models.replenishment.simulation import Shelves
from jaxnv.models.replenishment.stock import Stock


class Replay:
    """One rule with shelves of its own. It starts with a mean period's demand due in each period of the lead time."""

    def __init__(self, expected: Instance, on_sale: np.ndarray) -> None:
        self._stock = Stock.delivering(expected.feasible.in_packs(expected.scenarios.mean) * on_sale, expected.products)
        self._periods = 0

    def period(
        self, rule: Rule, expected: Instance, real: Instance, demand: np.ndarray, on_sale: np.ndarray
    ) -> tuple[np.ndarray, float]:
        """What the rule orders on the forecast of `expected`, and the profit that this demand brings in `real`.

        A product that the shop did not have `on_sale` is not ordered or offered, and earns and costs nothing.
        """
        assert isinstance(rule, OrderingRule)
        details, orders = expected.details._replace(stock=self._stock), np.zeros(len(demand))
        # The rule goes on seeing customers as it was trained to, and follows only the stock and the forecast.
        rule = replace(rule, shop=rule.shop.later(replace(rule.shop.instance, details=details)), barred=~on_sale)
        if self._periods % details.keys.every == 0:
            orders = todays_orders(rule)
        real, wanted = replace(real, details=details), (demand * on_sale)[:, None]
        shelves, rng = Shelves(real, 1, self._stock), np.random.default_rng([rule.shop.seed, 12, self._periods])
        customers = substituting(real, rule, listed_now(rule) & on_sale, rng, counted=not (wanted % 1).any())
        shelves.order(orders[:, None])
        period = shelves.trade(wanted if customers is None else customers.first_choices(wanted), customers)
        self._stock, self._periods = shelves.stock(), self._periods + 1
        return orders, float((period.profit[:, 0] - real.products["fixed_cost"] * rule.carried) @ on_sale)
