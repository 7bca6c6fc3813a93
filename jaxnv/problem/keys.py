"""A problem's settings, as the user gave them."""

from dataclasses import dataclass
from typing import Any

from jaxnv.core.constraints import Constraints, Risk
from jaxnv.core.settings import Settings
from jaxnv.demand.distribution import Distribution
from jaxnv.demand.forecast.forecaster import Prediction
from jaxnv.demand.forecast.keys import Forecast
from jaxnv.demand.history import History
from jaxnv.demand.periods import Periods
from jaxnv.models.own.decisions import Decision
from jaxnv.models.replenishment.keys import Replenishment
from jaxnv.models.replenishment.suppliers import Suppliers
from jaxnv.models.review.keys import Review
from jaxnv.models.simulation.keys import Simulation
from jaxnv.problem.substitution import Substitution
from jaxnv.tables.products import Products


@dataclass(eq=False, repr=False)
class Keys:
    """Each table is sound by itself. Nothing here has been read, drawn or fitted."""

    products: Products
    demand: Distribution | History | Periods | Prediction | None
    substitution: Substitution
    constraints: Constraints
    risk: Risk | None
    review: Review | None
    solver: Settings
    forecast: Forecast | None
    model: Any
    replenishment: Replenishment | None
    decisions: dict[str, Decision]
    random: dict[str, Any]
    suppliers: Suppliers

    @property
    def simulation(self) -> Simulation | None:
        """The model as the user gave it, if it is one of many periods."""
        given = getattr(self.model, "given", self.model)  # A model that has been traced keeps what it was made from.
        return given if isinstance(given, Simulation) else None

    @property
    def has_a_rule(self) -> bool:
        """Whether a plan is a rule for every period, and not one set of orders."""
        return self.replenishment is not None or self.simulation is not None

    @property
    def names(self) -> tuple[str, ...]:
        return self.products.names
