"""Plan one store of a chain on the products that it sells, and give the results for the chain's whole list."""

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from jaxnv.core.choices import Choices
from jaxnv.core.customers import Customers
from jaxnv.core.evaluator import Evaluator, Outcome
from jaxnv.core.instance import Instance, Job
from jaxnv.core.plan import Found, StockAhead
from jaxnv.models.replenishment.exact import RuleEvaluator
from jaxnv.models.replenishment.ordering import OrderingRule
from jaxnv.models.replenishment.stock import Stock

_SIZES = (4, 16, 64, 128, 256, 512, 1024)  # A range is padded to one of these, so that stores share compiled code.


@dataclass(frozen=True, eq=False)
class Range:
    """`rows` are the products that are planned, of `count` in all. Those that are not `is_sold` only pad them."""

    rows: np.ndarray
    is_sold: np.ndarray
    count: int

    @classmethod
    def of(cls, instance: Instance) -> "Range | None":
        """None unless it is a store that lacks some of the products."""
        details, required = instance.details, instance.products["required"]
        if details.has_sold is None:
            return None
        is_sold = details.has_sold | required | details.stock.on_shelf.any(axis=1) | details.stock.on_order.any(axis=1)
        is_sold |= False if details.fixed is None else details.fixed > 0
        size = next((size for size in _SIZES if size >= is_sold.sum()), len(is_sold))
        rows = np.sort(np.argsort(~is_sold, kind="stable")[:size])
        return None if is_sold.all() else cls(rows, is_sold[rows], len(is_sold))

    def job(self, job: Job) -> Job:
        instance = self.instance(job.instance)
        choices = {field.name: getattr(job.choices, field.name)[self.rows] & self.is_sold for field in fields(Choices)}
        return Job(instance, instance.feasible, Choices(**choices))

    def instance(self, whole: Instance) -> Instance:
        rows, details, products = self.rows, whole.details, whole.products.rows(self.rows)
        on_shelf, on_order = (each[rows] for each in details.stock)
        paths = details.paths.only(rows)
        details = details._replace(
            stock=Stock(on_shelf[:, : Stock.empty(products).on_shelf.shape[1]], on_order),
            paths=paths,
            margins=details.margins[:, rows],
            timetable=details.timetable.only(rows),
            fixed=None if details.fixed is None else details.fixed[rows],
            has_sold=np.ones(len(rows), bool),
        )
        customers = self._customers(whole.customers)
        return replace(whole, products=products, customers=customers, scenarios=paths.scenarios, details=details)

    def _customers(self, whole: Customers) -> Customers:
        own, matrix = whole.only(self.rows, self.is_sold), whole.given_matrix
        return own if matrix is None else replace(own, matrix=matrix[np.ix_(self.rows, self.rows)] * self.is_sold)

    def found(self, own: Found) -> Found:
        assert isinstance(own.rule, OrderingRule)
        return own._replace(
            stocked=self.wide(own.stocked), orders=self.wide(own.orders), rule=StoreRule(own.rule, self)
        )

    def wide(self, values: Any, others: float = 0) -> np.ndarray:
        """With an entry for every product on its last axis."""
        every = np.full((*np.shape(values)[:-1], self.count), others, np.asarray(values).dtype)
        every[..., self.rows] = values
        return every


@dataclass(frozen=True, eq=False, repr=False)
class StoreRule:
    """A store's rule, which is called with all the products and never orders those that it does not sell."""

    own: OrderingRule
    range: Range

    def __call__(self, on_shelf: Any, on_order: Any = None, period: int = 0) -> np.ndarray:
        slots, due = (each.shape[1] for each in Stock.empty(self.own.shop.instance.products))
        on_order = None if on_order is None else np.asarray(on_order)[..., self.range.rows, :due]
        return self.range.wide(self.own(np.asarray(on_shelf)[..., self.range.rows, :slots], on_order, period))

    def __repr__(self) -> str:
        return f"<Ordering rule for {self.range.is_sold.sum()} of {self.range.count} products>"

    @property
    def carried(self) -> np.ndarray:
        return self.range.wide(self.own.carried)

    @property
    def spans(self) -> np.ndarray:
        return self.range.wide(self.own.spans, 1)

    @property
    def curve(self) -> tuple[tuple[str, np.ndarray], ...]:
        return self.own.curve

    @property
    def parameters(self) -> dict[str, np.ndarray]:
        return {}

    def saved(self) -> None:
        """As for any rule of this model."""


class StoreEvaluator(Evaluator):
    def __init__(self, instance: Instance, stocked: np.ndarray) -> None:
        super().__init__(instance, stocked)
        assert isinstance(instance.rule, StoreRule)
        self._range, own = instance.rule.range, instance.rule.own
        self._own = RuleEvaluator(replace(self._range.instance(instance), rule=own), stocked[self._range.rows])

    def profit(self, orders: np.ndarray) -> float:
        return self._own.profit(orders[self._range.rows])

    def scenario_profits(self, orders: np.ndarray) -> np.ndarray:
        return self._own.scenario_profits(orders[self._range.rows])

    def outcome(self, orders: np.ndarray) -> Outcome:
        own, wide = self._own.outcome(orders[self._range.rows]), self._range.wide

        def widened(record: Outcome | StockAhead) -> dict[str, Any]:
            arrays = {name: each for name, each in vars(record).items() if isinstance(each, np.ndarray)}
            return {name: wide(each, name == "fill_rate") for name, each in arrays.items() if name != "weights"}

        assert own.ahead is not None
        ahead, figures = replace(own.ahead, names=self.instance.products.names, **widened(own.ahead)), widened(own)
        figures["sales_matrix"] = wide(figures["sales_matrix"].T).T
        return replace(own, ahead=ahead, **figures)
