"""What the best plan's profit and orders depend on."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxnv.core.plan import Plan
from jaxnv.core.pytree import in_default_precision
from jaxnv.core.runtime import Clock, Progress
from jaxnv.demand.slopes import DemandSlopes, shift_and_stretch
from jaxnv.devices import on_device
from jaxnv.problem.differentiable import smooth_model
from jaxnv.problem.instances import checked, instance_of, refuse_a_rule, refuse_a_whole_shop
from jaxnv.problem.planning import checked_plan, solving
from jaxnv.problem.problem import OPTIONS, Problem
from jaxnv.smooth.variables import as_variables, split_variables
from jaxnv.solver.policies import Planner
from jaxnv.studies.derivatives import LinearisationPoint, derivatives, held_back
from jaxnv.studies.rival import nearest_rival

_FLAT = 1e5  # If an order's elasticity exceeds this, profit is flat in it and its derivatives mean nothing.


@dataclass(frozen=True, eq=False, repr=False)
class Sensitivity:
    """Derivatives at the best plan, with its assortment held fixed. With a `Risk`, "profit" is the objective.

    Attributes:
        plan: the best plan.
        profit_gradient: by parameter. A product column has a value for each product, "matrix" one for each entry,
            and a key of the whole problem, such as "constraints.budget", one in all.
        order_gradient: by parameter, with a row for each order: [i, j] is order i in product j's value. For
            "matrix" it is order i in the entry [i, j].
        rival: the best plan with another assortment; None if no other is possible.
        notes: what the derivatives assume.
        decision_gradient: by a user's decision and then by parameter. It has the decision's axes, and then one for
            the products if the parameter is a column.
    """

    plan: Plan
    profit_gradient: dict[str, np.ndarray]
    order_gradient: dict[str, np.ndarray]
    rival: Plan | None
    notes: tuple[str, ...]
    decision_gradient: dict[str, dict[str, np.ndarray]] = dataclasses.field(default_factory=dict)

    @property
    def distance(self) -> float | None:
        """How much less the rival earns. A change that closes this gap switches the assortment."""
        return None if self.rival is None else self.plan.objective - self.rival.objective

    @property
    def rival_changes(self) -> dict[str, list[str]]:
        """The products that the rival "adds" and "drops"."""
        names, own = np.array(self.plan.names, object), self.plan.stocked
        other = own if self.rival is None else self.rival.stocked
        return {"adds": list(names[other & ~own]), "drops": list(names[own & ~other])}

    def to_frame(self) -> pd.DataFrame:
        """A row for each product and parameter: the derivatives of profit, and of that product's order."""
        rows = []
        for at, name in enumerate(self.plan.names):
            for parameter, (profit, order) in self._of_product(at).items():
                if parameter == "matrix":
                    rows += [(name, f"matrix.{other}", profit[other], order[other]) for other in profit]
                else:
                    rows.append((name, parameter, profit, order))
        return pd.DataFrame(rows, columns=["name", "parameter", "profit_gradient", "order_gradient"])

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints: the plan's fields, and the derivatives."""
        document = self.plan.to_dict()
        shared = [key for key, slope in self.profit_gradient.items() if not slope.ndim]
        for at, product in enumerate(document["products"]):
            own = {key: slopes for key, slopes in self._of_product(at).items() if key not in shared}
            product["profit_gradient"] = {key: profit for key, (profit, _) in own.items()}
            product["order_gradient"] = {key: order for key, (_, order) in own.items()}
        rival = self.rival and {
            **self.rival_changes,
            "distance": self.distance,
            "expected_profit": self.rival.expected_profit,
            "products": self.rival.to_frame()[["name", "stocked", "order"]].to_dict("records"),
        }
        return _with_nulls(
            document
            | {
                "assortment_held_fixed": True,
                "notes": list(self.notes),
                "rival": rival,
                "profit_gradient": {key: self.profit_gradient[key].item() for key in shared},
                **(
                    {"decision_jacobian": jax.tree.map(np.ndarray.tolist, self.decision_gradient)}
                    if self.decision_gradient
                    else {}
                ),
                "order_jacobian": {
                    key: slope.tolist() for key, slope in self.order_gradient.items() if key != "matrix"
                },
            }
        )

    def _of_product(self, at: int) -> dict[str, tuple[Any, Any]]:
        slopes: dict[str, tuple[Any, Any]] = {}
        for key, profit in self.profit_gradient.items():
            order = self.order_gradient[key][at]
            if key == "matrix":
                others = [(other, name) for other, name in enumerate(self.plan.names) if other != at]
                slopes[key] = (
                    {name: profit[at, to].item() for to, name in others},
                    {name: order[to].item() for to, name in others},
                )
            else:
                slopes[key] = (profit[at].item(), order[at].item()) if profit.ndim else (profit.item(), order.item())
        return slopes

    def __repr__(self) -> str:
        return f"<Sensitivity to {', '.join(self.profit_gradient)}>"


def sensitivity(problem: Problem, *, progress: Progress | None = None) -> Sensitivity:
    """The derivatives of the best profit and orders in the problem's numbers, and the nearest rival assortment.

    >>> problem = Problem({"name": "bread", "price": 3, "cost": 1}, demand=[[10], [20]])
    >>> sensitivity(problem).profit_gradient["cost"].round(1)
    array([-20.])
    """
    refuse_a_rule(problem, "sensitivity")
    refuse_a_whole_shop(problem, "sensitivity")
    problem = checked(problem)
    instance, clock = instance_of(problem), Clock(None, progress)
    with solving(problem, None, progress) as runtime:
        planner = Planner([instance], runtime)
        (found,) = planner.decide("global", runtime.clock)
        plan = checked_plan(problem, found, "global")
        rival = nearest_rival(problem, planner, found, runtime._replace(clock=clock))
    if rival is not None and rival.objective > plan.objective:  # the search missed it, by a hair or for lack of time
        plan, rival = rival.in_place_of(plan), plan
    packs, coarse = instance.feasible.has_packs, instance.is_coarse
    clock.report("Differentiating", 0, 1)
    with jax.enable_x64(), on_device(problem.solver.device):
        point, values = _linearisation_point(problem, plan)
        # The slope of an order is that of a density, so fewer scenarios need more smoothing.
        temperature = 0.2 if coarse else 0.07 * (4096 / len(problem.scenarios)) ** 0.2
        temperature *= point.model.profit.differentiation.smoothing
        nothing: Any = {name: np.zeros(np.shape(value)) for name, value in values.items()}
        at_stake = next((limit for limit in plan.binding if limit.constraint == "most_at_stake"), None)
        profit, orders = derivatives(point, nothing, packs or at_stake is not None, temperature)
        if at_stake is not None and at_stake.shadow_price and (stake := planner.stake(0)) is not None:
            best, earned, _ = stake.without_substitution
            plain = point._replace(
                stocked=best.stocked.astype(float), orders=best.orders + plan.quantities - plan.orders
            )
            multiplier = at_stake.shadow_price / (abs(earned) or 1.0)
            profit, orders = held_back((profit, orders), point, plain, multiplier, at_stake.limit, nothing, temperature)
    profit, orders = (_by_key(problem, {name: slopes[name] + 0.0 for name in values}) for slopes in (profit, orders))
    places = split_variables(np.arange(len(point.orders)), plan.decisions)[1]
    decisions = {
        name: {key: np.asarray(slopes[rows]) for key, slopes in orders.items() if key != "matrix"}
        for name, rows in places.items()
    }
    orders, flat = {key: slopes[: len(plan.names)] for key, slopes in orders.items()}, np.zeros(len(plan.names), bool)
    for name in (name for name, value in values.items() if np.ndim(value) == 1 and name not in point.slopes.own):
        # A cost of zero has no size of its own to take an elasticity at.
        size = np.maximum(np.abs(values[name]), problem.products["cost"] * name.endswith("cost"))
        flat |= ~(np.abs(orders[name].diagonal() * size) <= _FLAT * (plan.quantities + plan.demand))
    for slopes in orders.values():
        slopes[flat] = np.nan
    is_held_back = at_stake is not None and not packs
    notes = {
        "The assortment is held fixed: the derivatives hold until a rival assortment overtakes it.": True,
        "Profit is flat in some orders, so they have no derivative.": flat.any(),
        "most_at_stake holds the plan back. The orders' derivatives are at its present shadow price.": is_held_back,
        "Whole decisions are held fixed.": any(each.whole for each in problem.variables.values()),
        "The budget is held fixed, though the service level would move it.": problem.derives_budget,
        "Profit here is the objective, which blends the mean with the CVaR.": instance.risk is not None,
        "Orders are in whole units or packs, and move in jumps. Their derivatives are those of any amounts.": packs,
        "Demand takes few values, so the best orders move in jumps. Their derivatives are the trend.": coarse
        and not packs,
    }
    return Sensitivity(
        plan, profit, orders, rival, tuple(note for note, applies in notes.items() if applies), decisions
    )


def _with_nulls(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _with_nulls(each) for key, each in value.items()}
    if isinstance(value, list):
        return list(map(_with_nulls, value))
    return None if isinstance(value, float) and np.isnan(value) else value


def _linearisation_point(problem: Problem, plan: Plan) -> tuple[LinearisationPoint, dict[str, Any]]:
    """And the value of each parameter there. Of demand's own parameters, only the shape is right."""
    model, slopes = smooth_model(problem), DemandSlopes({})
    # A whole decision is held fixed, like the assortment.
    held = {name: (plan.decisions[name],) * 2 for name, variable in problem.variables.items() if variable.whole}
    chosen: dict[str, Any] = {"decisions": plan.decisions, "decision_bounds": model.decision_bounds | held}
    model = dataclasses.replace(model, **in_default_precision(chosen))
    if plan.on_hand is not None:  # Whether its stock is topped up is held fixed, like the assortment.
        least, most = problem.products["min_order"], problem.products["max_order"]
        without = (plan.on_hand > 0) & (plan.orders == 0) & (least > 0)
        order_bounds = {"min_order": least * ~without, "max_order": np.where(without, 0, most)}
        model = dataclasses.replace(model, **in_default_precision(order_bounds))
    if problem.demand is not None:
        slopes = problem.sampler.slopes() if problem.sampler else shift_and_stretch(problem.sources.with_random)
    values = {name: np.asarray(value) for name, value in model.profit.parameters(model).items()}
    if problem.model is None and problem.substitution.rule == "none":
        del values["walk_away"]
    values |= {name: np.zeros(len(plan.names)) for name in slopes.own}
    limits = {f"constraints.{resource.key}": resource.limit for resource in problem.constraints.shared}
    follows = not problem.products.has("share") and (
        problem.model is not None or problem.substitution.rule in ("market-share", "similar")
    )
    if follows:
        values.pop("share", None)
    return LinearisationPoint._make(
        (model, slopes, plan.stocked.astype(float), as_variables(plan.quantities, plan.decisions, np), follows)
    ), values | limits


def _by_key(problem: Problem, slopes: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """With the keys of the whole problem last, under their names in the file."""
    shared = {key: slopes.pop(key) for key in sorted(slopes) if key.partition(".")[0] in OPTIONS}
    for name in ("mean", "std"):
        if name in slopes and getattr(problem.demand, name, None) is not None:
            shared[f"demand.{name}"] = slopes[name] @ problem.products["share"] / problem.products["share"].sum()
    return {key: np.array(slope) for key, slope in (slopes | shared).items()}
