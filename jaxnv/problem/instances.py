"""From a problem to the instance that a solver is given, under the model that the problem chooses."""

from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from jaxnv import limits
from jaxnv.core.customers import Customers
from jaxnv.core.instance import Instance
from jaxnv.core.model import AbstractModel
from jaxnv.demand import random as random_values
from jaxnv.demand.paths import Paths
from jaxnv.demand.scenarios import Scenarios
from jaxnv.errors import InputError
from jaxnv.models.customer.model import CUSTOMER
from jaxnv.models.own import decisions as own_decisions
from jaxnv.models.replenishment.details import ReplenishmentDetails
from jaxnv.models.replenishment.model import REPLENISHMENT
from jaxnv.models.review.model import REVIEW
from jaxnv.models.seller.model import SELLER
from jaxnv.models.simulation import keys as simulation_keys
from jaxnv.models.simulation.details import SimulationDetails
from jaxnv.problem.problem import Problem, check_problem
from jaxnv.tables.products import LIMIT_COLUMNS, REPLENISHMENT_COLUMNS, Products

if TYPE_CHECKING:
    from jaxnv.models.own.model import OwnModel
    from jaxnv.models.simulation.model import SimulationModel

_TRACED_SCENARIOS = 3


def checked(problem: Problem, again: bool = False) -> Problem:
    """The problem, with any model of the user's checked and pinned to what its code computes now.

    Each public call does this once. A problem that has been through it, and any change of that, passes at no cost.
    """
    check_problem(problem)
    if problem.model is None or (isinstance(problem.model, AbstractModel) and not again):
        return problem
    model = _pinned(problem)
    if model.reads is not None:
        named = {problem.substitution.within or "", *(resource.column for resource in problem.constraints.shared)}
        only_if_read = (*LIMIT_COLUMNS, *REPLENISHMENT_COLUMNS, "holding_cost") if problem.simulation else ()
        problem.products.check_read(model.reads | named | columns_named(problem), model.name, only_if_read)
    return problem.with_keys(model=model)


def columns_named(problem: Problem) -> set[str]:
    """The product columns that a user's decisions, random values and simulation take their numbers from."""
    named = own_decisions.columns_of(problem.decisions) | random_values.columns_of(problem.random)
    return named | (simulation_keys.columns_of(problem.simulation) if problem.simulation else set())


def _pinned(problem: Problem) -> "OwnModel | SimulationModel":
    """JAX is imported only now, so that a built-in model's plan can be evaluated without it."""
    if problem.simulation is None:
        from jaxnv.models.own.pinning import pinned_model

        return pinned_model(problem.model, partial(_for_tracing, problem))
    from jaxnv.models.simulation.model import SimulationModel
    from jaxnv.models.simulation.pinning import traced

    return SimulationModel(traced(problem.simulation, _for_tracing(problem, CUSTOMER)))


def _for_tracing(problem: Problem, model: AbstractModel) -> Instance:
    """Only its shapes matter, so no forecast or estimate is fitted."""
    # With as many scenarios as products, a profit for each product would pass as one for each scenario.
    count, customers = _TRACED_SCENARIOS + (len(problem.names) == _TRACED_SCENARIOS), problem.given_customers
    scenarios = Scenarios.equally_likely(np.ones((len(problem.names), count)))
    scenarios = replace(scenarios, random=problem.sources.random.placeholders(count))
    products = _with_derived_columns(problem, problem.products, customers, scenarios.mean)
    details = _own_details(problem, products, scenarios)
    return Instance(model, products, customers, scenarios, details=details, decisions=_starts(problem))


def _own_details(problem: Problem, products: Products, scenarios: Scenarios) -> Any:
    if problem.terms is None:
        return problem.variables
    matrix = problem.given_customers.given_matrix
    columns = products.complete_columns() | ({} if matrix is None else {"matrix": np.asarray(matrix)})
    return SimulationDetails(problem.terms, Paths(scenarios, problem.sampler), columns)


def model_of(problem: Problem) -> AbstractModel:
    if problem.model is not None:
        return cast(AbstractModel, checked(problem).model)
    if problem.replenishment is not None:
        return REPLENISHMENT
    return REVIEW if problem.review else SELLER if problem.given_customers.seller else CUSTOMER


def refuse_a_rule(problem: Problem, what: str, remedy: str = "use sweep to vary its numbers") -> None:
    """For what needs profit to be a function of one set of orders."""
    check_problem(problem)
    if problem.has_a_rule:
        remedy = "solve, sweep or evaluate it" if problem.simulation and remedy.startswith("use compare") else remedy
        cause = f"{what} does not apply, as profit comes from a rule for every order, and not from one; {remedy}"
        raise InputError(cause, problem.source, "the Simulation" if problem.simulation else "[replenishment]")


def refuse_a_whole_shop(problem: Problem, what: str) -> None:
    """For what holds a table of every product against every other."""
    if len(problem.names) > limits.PRODUCTS:
        cause = f"{what} takes at most {limits.PRODUCTS:,} products, and there are {len(problem.names):,}"
        raise InputError(f"{cause}; use it on one category", problem.source)


def instance_of(problem: Problem) -> Instance:
    model, customers, scenarios = model_of(problem), problem.customers, problem.sources.with_random
    coming = problem.predictions[0].with_following if problem.predictions else []
    by_period = [each.priced(problem.products) for each in coming] or [problem.products]
    products, details = by_period[0], dict[str, Any]()
    if problem.periods is not None and problem.periods.dropped is not None:
        products = products.with_columns(max_order=np.where(problem.periods.dropped, 0, products["max_order"]))
    if problem.model is not None:
        products = _with_derived_columns(problem, products, customers, scenarios.mean)
        details = {"details": _own_details(problem, products, scenarios), "decisions": _starts(problem)}
        products = products.without_limits() if problem.simulation else products
    elif problem.review is not None:
        products, details = products.with_columns(on_hand=0 * products["on_hand"]), {"details": problem.review}
    elif problem.replenishment is not None and problem.stock is not None and (timetable := problem.sources.timetable):
        margins = np.array([each["price"] - each["cost"] for each in by_period])
        own = ReplenishmentDetails(
            problem.replenishment,
            problem.stock,
            Paths(scenarios, problem.sampler, coming),
            margins,
            timetable,
            problem.sources.fixed,
            None if problem.periods is None else problem.periods.has_sold,
        )
        products, details = (
            own.as_seen_by_a_rule(products, problem.constraints.max_products is not None),
            {"details": own},
        )
    elif (on_hand := products["on_hand"]).any():
        fixed_cost, required = products["fixed_cost"] - products["cost"] * on_hand, products["required"] | (on_hand > 0)
        products, details = products.with_columns(fixed_cost=fixed_cost, required=required), {"on_hand": on_hand}
    is_averse = problem.risk is not None and problem.risk.weight > 0 and problem.risk.tail < 1
    return Instance(
        model,
        products,
        customers,
        scenarios,
        risk=problem.risk if is_averse else None,
        constraints=problem.constraints,
        settings=problem.solver,
        most_at_stake=problem.substitution.most_at_stake if problem.model is None else None,
        **details,
    )


def _starts(problem: Problem) -> dict[str, np.ndarray]:
    return {name: variable.start for name, variable in problem.variables.items()}


def _with_derived_columns(problem: Problem, products: Products, customers: Customers, mean: np.ndarray) -> Products:
    """A user's model sees only columns, so the default shares and any rates that were estimated become columns."""
    if not products.has("share"):
        products = products.with_columns(share=mean / (mean.sum() or 1.0))
    if problem.substitution.estimate and customers.given_matrix is None:
        products = products.with_columns(walk_away=customers.walk_away)
    return products
