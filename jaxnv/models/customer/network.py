"""The form that bounds are proved on: known first-choice demand, and one fixed matrix between the products."""

from dataclasses import dataclass

import numpy as np

from jaxnv.core.constraints import Risk
from jaxnv.core.instance import Instance
from jaxnv.models.customer.assortment import Assortment


@dataclass(frozen=True, eq=False)
class Network:
    first: np.ndarray  # products × scenarios
    weights: np.ndarray
    risk: Risk | None
    alpha: np.ndarray
    sale: np.ndarray  # price − salvage
    overage: np.ndarray  # cost − salvage
    shortage: np.ndarray
    fixed: np.ndarray
    sunk: np.ndarray  # the shortage cost of the products outside the network, in each scenario
    forced: np.ndarray  # stocked whatever happens
    floors: np.ndarray  # if stocked
    ceilings: np.ndarray
    packs: np.ndarray
    on_hand: np.ndarray  # They are counted from it.
    usage: np.ndarray
    caps: np.ndarray
    most_products: int
    seller: bool

    @classmethod
    def of(cls, instance: Instance, assortment: np.ndarray | None = None) -> "Network":
        """One assortment, or else the whole of a problem in which leaving a product out is ordering none of it."""
        feasible, products = instance.feasible, instance.products
        within = np.ones(len(products), bool) if assortment is None else assortment
        chosen = Assortment(instance, within)
        return cls(
            first=np.hstack([arrivals.first for arrivals in chosen.arrivals()]),
            weights=instance.scenarios.weights,
            risk=instance.risk,
            alpha=chosen.alpha,
            sale=np.maximum(chosen.sale, 0),  # calling a sale below the salvage value worthless only raises a bound
            overage=chosen.overage,
            shortage=chosen.shortage,
            fixed=products["fixed_cost"][within],
            sunk=(products["shortage_cost"] * ~within) @ instance.scenarios.demand,
            forced=products["required"] if assortment is None else within[within],
            floors=feasible.floors(within[None])[0, within],
            ceilings=feasible.ceilings[within],
            packs=feasible.packs[within],
            on_hand=feasible.on_hand[within],
            usage=feasible.usage[:, within],
            caps=feasible.caps,
            most_products=feasible.most_products,
            seller=instance.customers.seller,
        )

    def most_substitutes(self) -> np.ndarray:
        """The customers who would try each product second if nothing else were ordered."""
        return self.alpha.T @ self.first
