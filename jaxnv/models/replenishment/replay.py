"""Follow a rule through periods that really happened, for a backtest."""

from dataclasses import replace

import numpy as np

from jaxnv.core.instance import Instance
from jaxnv.core.plan import Rule
from jaxnv.models.replenishment.ordering import OrderingRule
from jaxnv.models.replenishment.runs import listed_now, substituting
from jaxnv.models.replenishment.simulation import Shelves
from jaxnv.models.replenishment.stock import Stock
from jaxnv.models.replenishment.today import todays_steps, with_todays_shift


class Replay:
    """One rule with shelves of its own. It starts with a mean period's demand due in each period of the lead time."""

    def __init__(self, expected: Instance, on_sale: np.ndarray) -> None:
        self._stock = Stock.delivering(expected.feasible.in_packs(expected.scenarios.mean) * on_sale, expected.products)
        self._periods = 0
        self._last_day: np.datetime64 | None = None

    def period(
        self,
        rule: Rule,
        expected: Instance,
        real: Instance,
        demand: np.ndarray,
        on_sale: np.ndarray,
        day: np.datetime64 | None,
    ) -> tuple[np.ndarray, float]:
        """What the rule orders on the forecast of `expected`, and the profit that this demand brings in `real`.

        A product that the shop did not have `on_sale` is not ordered or offered, and earns and costs nothing.
        """
        assert isinstance(rule, OrderingRule)
        details, orders = expected.details._replace(stock=self._stock, fixed=None), np.zeros(len(demand))
        sourcing = replace(details.timetable.sourcing, waits=0 * details.timetable.sourcing.waits)
        timetable = sourcing.later(self._periods, day, self._last_day).timetable(len(details.paths.predictions) or None)
        details, self._last_day = details._replace(timetable=timetable), day
        # The rule goes on seeing customers as it was trained to, and follows only the stock and the forecast.
        rule = replace(rule, shop=rule.shop.later(replace(rule.shop.instance, details=details)), barred=~on_sale)
        if timetable.ordering[0].any():
            orders = todays_steps(with_todays_shift(replace(rule, todays_shift=0.0)), None).orders
        real, wanted = replace(real, details=details), (demand * on_sale)[:, None]
        shelves, rng = (
            Shelves(real, rule.carried & on_sale, 1, self._stock, self._periods),
            np.random.default_rng([rule.shop.seed, 12, self._periods]),
        )
        customers = substituting(real, rule, listed_now(rule) & on_sale, rng, counted=not (wanted % 1).any())
        shelves.order(orders[:, None])
        period = shelves.trade(wanted if customers is None else customers.first_choices(wanted), customers)
        self._stock, self._periods = shelves.stock(), self._periods + 1
        return orders, float((period.profit[:, 0] - real.products["fixed_cost"] * rule.carried) @ on_sale)
