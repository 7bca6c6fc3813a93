"""What it costs to plan under the wrong model."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxnv.core.plan import FORMAT, Plan
from jaxnv.core.runtime import Progress
from jaxnv.demand.distribution import Distribution, State
from jaxnv.errors import InputError, blaming, listing
from jaxnv.problem.instances import checked, model_of, refuse_a_rule
from jaxnv.problem.planning import solve
from jaxnv.problem.plans import evaluate
from jaxnv.problem.problem import Problem, check_problem


@dataclass(frozen=True, eq=False, repr=False)
class ModelError:
    """A plan made under one problem, and evaluated under another that is taken as true.

    Attributes:
        believed: the plan, evaluated under the problem that it was made for.
        actual: the same orders, evaluated under the true problem. Its `violations` are the true limits that it breaks.
        best: the true problem's own plan.
    """

    believed: Plan
    actual: Plan
    best: Plan

    @property
    def expected(self) -> float:
        return self.believed.assumed_profit

    @property
    def earned(self) -> float:
        return self.actual.expected_profit

    @property
    def forgone(self) -> float:
        """It is negative only if the plan breaks a true limit, or the true plan gives up profit to avoid risk."""
        return self.best.expected_profit - self.earned

    def to_frame(self) -> pd.DataFrame:
        """A row for each product: the order placed, and the best one."""
        return pd.DataFrame({"name": self.best.names, "order": self.actual.orders, "best_order": self.best.orders})

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints."""
        figures = {name: getattr(self, name) for name in ("expected", "earned", "forgone")}
        return {"format": FORMAT, **figures, **{name: plan.to_dict() for name, plan in vars(self).items()}}

    def __repr__(self) -> str:
        return f"<ModelError: expected {self.expected:.6g}, earned {self.earned:.6g}, forgone {self.forgone:.6g}>"


def model_error(truth: Problem, assumed: Problem, *, progress: Progress | None = None) -> ModelError:
    """Plan under `assumed`, and evaluate that plan under `truth`. Products are matched by name.

    >>> bread = {"name": "bread", "price": 3, "cost": 1}
    >>> model_error(Problem(bread, demand=[[10], [20]]), Problem(bread, demand=[[15]]))
    <ModelError: expected 30, earned 22.5, forgone 2.5>
    """
    for problem in (truth, assumed):
        refuse_a_rule(problem, "model-error", "use compare for the cost of ignoring substitution")
    truth, assumed = checked(truth), checked(assumed)
    if unknown := [name for name in assumed.names if name not in truth.names]:
        raise InputError(f"the true problem has no {listing(unknown)}; use its products' names", assumed.source)
    if model_of(truth).traits.whole_orders and not assumed.constraints.integer:
        cause = "under the true problem's model, orders must be whole; set it to true"
        raise InputError(cause, assumed.source, "[constraints] integer")
    believed, best = solve(assumed, progress=progress), solve(truth, progress=progress)
    actual = evaluate(truth, believed)
    is_open = not actual.violations and not any(limit.constraint == "most_at_stake" for limit in best.binding)
    if is_open and actual.objective > best.objective:  # by a rounding error, when the two agree
        best = actual.in_place_of(best)
    return ModelError(believed, actual, best)


def simplified(
    problem: Problem, *, average_substitution: bool = False, one_mode: bool = False, correlation: float | None = None
) -> Problem:
    """The problem under Vaagen, Wallace and Kaut's simplifications, for `model_error`.

    Args:
        problem: the true problem.
        average_substitution: one fraction for every pair, the mean of the matrix's.
        one_mode: lognormal demand with the same means, spreads and correlations.
        correlation: this one for every pair. With states and without `one_mode`, it holds within each state.
    """
    check_problem(problem)
    if problem.demand is None and (one_mode or correlation is not None):
        raise InputError("the problem has no distribution of demand to simplify", problem.source)
    changes: dict[str, Any] = {}
    problem = problem.as_fitted()
    with blaming(problem.source):
        if average_substitution:
            if (matrix := problem.customers.given_matrix) is None:
                raise InputError(
                    'there is no matrix to average; it needs rule = "matrix"', place="average_substitution"
                )
            pairs = (problem.customers.peers @ np.ones(len(matrix))).sum()
            changes["substitution.matrix"] = matrix.sum() / max(pairs, 1)
        if one_mode:
            changes["demand"] = _one_mode(problem, correlation)
        elif correlation is not None:
            if not isinstance(problem.demand, Distribution):
                raise InputError("a history's cannot be changed; ask for one mode as well", place="correlation")
            states = [dataclasses.replace(state, correlation=None) for state in problem.demand.states]
            changes["demand"] = dataclasses.replace(problem.demand, correlation=correlation, states=states)
        return problem.changed(changes)


def _one_mode(problem: Problem, correlation: float | None) -> Distribution:
    scenarios = problem.scenarios
    varies = scenarios.std > 1e-9 * scenarios.mean
    scores = (scenarios.demand - scenarios.mean[:, None]) / np.where(varies, scenarios.std, np.inf)[:, None]
    own = np.clip((scores * scenarios.weights) @ scores.T, -1, 1)
    np.fill_diagonal(own, 1)
    sampling: dict[str, Any] = {key: getattr(problem.demand, key) for key in ("scenarios", "seed") if problem.sampler}
    return Distribution(
        "lognormal",
        correlation=own if correlation is None else correlation,
        states=[State(1.0, "one mode", mean=scenarios.mean, std=scenarios.std * varies)],
        nearest_correlation=correlation is None,  # lognormals cannot be as opposed as two states can
        **sampling,
    )
