"""One ascent, step by step, so that optimisers can be compared."""

from dataclasses import replace
from typing import Any

import numpy as np
import optax
import pandas as pd

from jaxnv.core.choices import Choices
from jaxnv.core.instance import Job
from jaxnv.core.runtime import Clock
from jaxnv.errors import InputError
from jaxnv.problem.instances import checked, instance_of, refuse_a_rule, refuse_a_whole_shop
from jaxnv.problem.planning import check_optimizer, solve, solving
from jaxnv.problem.problem import Problem
from jaxnv.solver import tuning
from jaxnv.solver.search.engine import Engine
from jaxnv.solver.search.judge import objectives

_MOST_STEPS = 2000


def trace(
    problem: Problem,
    stocked: Any = None,
    *,
    optimizer: optax.GradientTransformation | None = None,
    steps: int = tuning.TRACE.steps,
) -> pd.DataFrame:
    """A row for the start of one assortment's ascent and for each of its steps. `plots.trace` draws it.

    It is the search's own compiled ascent, from the search's own start, within the limits but for packs. The columns
    are `step`, the unsmoothed `objective` after it, its `step_size` and `temperature`, and the largest `move` of any
    order. The last three are in standard deviations of demand.
    The step size multiplies what the optimiser proposes. A user's other decisions stay at the best plan's values.

    Args:
        problem: the problem.
        stocked: true or 1 for each product in the assortment. By default it is the best plan's.
        optimizer: as for `solve`.
        steps: the step size and the temperature fall from first to last over this many.

    >>> problem = Problem({"name": "bread", "price": 3, "cost": 1}, demand=[[10], [20]])
    >>> list(trace(problem, steps=5).columns)
    ['step', 'objective', 'step_size', 'temperature', 'move']
    """
    refuse_a_rule(problem, "a trace", "use compare for order-up-to levels")
    refuse_a_whole_shop(problem, "a trace")
    problem = checked(problem)
    check_optimizer(optimizer, problem)
    instance = instance_of(problem)
    if instance.model.pytree(instance).profit.ascent is not None:
        raise InputError(
            f"the {instance.model.name} model has an ascent of its own, which has no trace", problem.source
        )
    if not isinstance(steps, int | np.integer) or not 1 <= steps <= _MOST_STEPS:
        raise InputError(f"should be a whole number from 1 to {_MOST_STEPS:,}, not {steps!r}", place="steps")
    if stocked is None or problem.decisions:
        best = solve(problem)
        stocked, instance = best.stocked if stocked is None else stocked, replace(instance, decisions=best.decisions)
    stocked = np.asarray(stocked, bool)
    if stocked.shape != (len(problem.names),):
        raise InputError(f"give true or false for each of the {len(problem.names)} products", place="stocked")
    with solving(problem, optimizer, None) as runtime:
        feasible = instance.feasible
        stocked = stocked | (feasible.on_hand > 0)
        if not feasible.allows(stocked[None])[0]:
            raise InputError("the constraints allow no orders for this assortment", place="stocked")
        engine = Engine.of(Job(instance, feasible, Choices.only(stocked)), runtime._replace(clock=Clock(None)))
        start, schedule = engine.surrogate.starts(stocked[None], stocked[None]), engine.fitted(tuning.TRACE)
        schedule = schedule._replace(steps=int(steps))
        # The ascent is deterministic, so stopping it after each step in turn shows it without slowing any other.
        ascents = (schedule._replace(steps_skipped=int(steps) - step) for step in range(steps + 1))
        orders = np.vstack([engine.run_as_given(start, each, "", None, finishing=True).orders for each in ascents])
        objective = objectives(engine, np.tile(stocked, (len(orders), 1)), orders)
    progress, scale = schedule.progress(np.arange(steps)), engine.surrogate.demand_scale(stocked, start.orders[0])
    after_each = {
        "step_size": schedule.step_size(progress),
        "temperature": schedule.temperature(progress),
        "move": np.abs(np.diff(orders, axis=0) / scale).max(axis=1),
    }
    columns = {name: np.append(np.nan, values) for name, values in after_each.items()}
    return pd.DataFrame({"step": np.arange(steps + 1), "objective": objective, **columns})
