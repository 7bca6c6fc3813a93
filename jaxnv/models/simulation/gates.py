"""Find the actions that have a fixed cost, and give each a gate, which decides whether to act at all.

A rule that is continuous in the state cannot jump from no order to a large one, as the best rule then does.
"""

import numpy as np

from jaxnv.models.simulation.draft import Draft

_LEAST_JUMP = 1e-3  # of the spread of a period's profit
_SIZES = np.array([0, *2 ** np.arange(-2, 5.5, 0.5)])  # What is added to an order, in periods of its mean amount.
_WAITS = (0.25, 0.5, 1)  # How much further the stock falls before an order, as a part of what is added.
_WARM_UP, _PERIODS = 64, 256


def with_fixed_costs(draft: Draft) -> tuple[str, ...]:
    """The actions whose first unit costs more than their second. The rule must still be a constant."""
    (low, _, unit), level, gated = draft.system.bounds, draft.parameters.level, []
    lowest, step = np.where(np.isfinite(low), low, level), np.maximum(unit, 1e-3 * draft.system.spread)
    for (name, _), block in zip(draft.layout.actions, draft.layout.blocks, strict=True):
        units = draft.layout.rows_in(block.outputs) * np.repeat([0, 1, 2, 2], draft.trials.runs // 4)
        how = {"copies": 4, "shifts": lowest - level + step * units, "shifted_periods": 1}
        calls = draft.trials.play(draft.parameters, draft.delay, **how)
        none, one, two, _ = np.sum([each.credits.sum(axis=(0, 1), dtype=float) for each in calls], axis=0).reshape(
            4, -1
        )
        jump = (none - one) - (one - two)
        is_sure = jump.mean() > _LEAST_JUMP * draft.money + 4 * jump.std() / np.sqrt(len(jump))
        gated += [name] * bool(is_sure and np.isfinite(low[block.rows]).all())
    return tuple(gated)


def add_gates(draft: Draft, gated: tuple[str, ...]) -> None:
    """Each opens where its amount is above the bound, so the rule stays the same. The shared one follows their sum."""
    old, weights = draft.system, draft.parameters
    draft.respread(old.spread, gated)
    amounts, above = {block.action: block for block in old.layout.blocks}, weights.level - old.bounds.low
    levels, slopes = [weights.level], [weights.linear]
    for own in (amounts[name] for name in gated):
        levels.append(0.5 + above[own.rows] / old.spread[own.rows])
        slopes.append(weights.linear[own.outputs] / old.layout.as_outputs(old.spread)[own.outputs, None])
    if draft.layout.blocks[-1].action is None:
        rows, in_all = draft.layout.is_gated[: len(above)], np.zeros(weights.linear.shape[1:])
        for own in (amounts[name] for name in gated):  # An output of no product is the mean of the units' own.
            in_all += weights.linear[own.outputs].sum(axis=0) * (1 if own.axis is None else old.layout.units)
        levels.append(0.5 + above[rows].sum().reshape(1, 1) / _shared_spread(draft))
        slopes.append(in_all[None] / _shared_spread(draft))
    hidden = weights.hidden._replace(last=np.zeros((draft.layout.outputs, len(weights.hidden.first))))
    draft.parameters = weights._replace(level=np.concatenate(levels), linear=np.concatenate(slopes), hidden=hidden)


def order_less_often(draft: Draft) -> None:
    """Raise the amounts and lower the gates together, which makes an (s, S) rule of the line. Neither pays alone."""
    system, weights, layout = draft.system, draft.parameters, draft.layout
    assert layout.gates is not None
    size = np.where(layout.is_gated, np.maximum(weights.level - system.bounds.low, system.spread), 0)
    own, shared, rows = *np.zeros((2, *size.shape)), layout.is_gated[:, 0]
    own[layout.gates[0, rows]] = (size / system.spread)[rows]
    shared[-1] = size.sum() / _shared_spread(draft) if layout.blocks[-1].action is None else 0
    directions = np.array([size - wait * gates for wait in _WAITS for gates in (own, shared) if gates.any()])
    seed = draft.trials.new_seed()
    earned = np.hstack([draft.trials.along(weights, each, _SIZES, _WARM_UP, _PERIODS, seed) for each in directions])
    which, rung = np.divmod(np.resize(earned.argmax(axis=1), len(size)), len(_SIZES))
    move = directions[which, np.arange(len(size))] * _SIZES[rung, None]
    draft.parameters = weights._replace(level=weights.level + move)
    draft.lengthen(2 + 3 * np.quantile(_SIZES[rung], 0.8))  # It takes a few orders to forget an action.
    draft.delay = draft.memory
    draft.go_on(0.0)
    draft.parameters = draft.trials.searched(draft.parameters, draft.directions(), 4 * draft.memory, 128, sweeps=3)
    # The best amount may jump from state to state, between enough for one period and enough for several.
    draft.respread(np.maximum(system.spread, np.where(layout.is_gated, draft.parameters.level - system.bounds.low, 0)))


def _shared_spread(draft: Draft) -> float:
    return float(np.linalg.norm(draft.system.spread * draft.layout.is_gated))
