"""Where the network's training starts: from actions of the right size, which order up to a level.

A gradient cannot be trusted before that. Under constant orders a backlog wanders without bound, its slopes are those of
wherever it happens to be, and a rule that follows them is easily unstable, or stuck where an action does nothing.
"""

import jax
import numpy as np

from jaxnv.models.simulation.draft import Draft
from jaxnv.solver.training.trials import RUNGS

_FACTORS = 4.0 ** np.array([0, *range(1, 8), *range(-1, -9, -1)])  # of the guess at an action.
_FAR = 16  # Within this factor, training finds an action's size by itself.
_RIDGE = 1e-3
_AT_A_BOUND, _REVIVED = 0.98, 0.1  # parts of the time
_REACHES = np.append(0, np.geomspace(0.4, 200, RUNGS - 1))  # the shifts of an action that are tried, in spreads
_FELT = 0.2  # A shift has an effect if it changes the profit of this part of the runs.
_ROUNDING = 1e-5


def find_sizes(draft: Draft) -> None:
    """Rescale any action whose best constant value is far from the guess, as when it is counted in other units."""
    for block in draft.layout.blocks:
        rows, level, system = draft.layout.rows_in(block.outputs), draft.parameters.level, draft.system
        size = rows * np.where(level != 0, level, system.spread)
        earned = draft.trials.along(draft.parameters, size, _FACTORS - 1, 2 * draft.memory, 2 * draft.memory)
        best, extremes = _FACTORS[earned.argmax(axis=1)], earned[:, [_FACTORS.argmin(), _FACTORS.argmax()]]
        # An action that does about as well at nothing, or without limit, says nothing of its size by its best value.
        is_peak = (earned.max(axis=1, keepdims=True) - extremes > 0.1 * np.abs(extremes)).all(axis=1)
        is_far = is_peak & (np.maximum(best, 1 / best) >= _FAR)
        factor = np.where(rows, np.resize(np.where(is_far, best, 1), len(rows))[:, None], 1)
        if (factor != 1).any():
            low, high, _ = system.bounds
            draft.parameters = draft.parameters._replace(level=np.clip(level + size * (factor - 1), low, high))
            draft.respread(np.minimum(system.spread * factor, np.where(high > low, high - low, np.inf) / 3))


def order_up_to(draft: Draft) -> None:
    """Give each action a *position*, and make the line order up to a level of it, if that beats constant actions.

    An action's position is the weighted sum of the state that rises by one, for good, with each unit of the action,
    and that no other action changes. The weights are fitted by least squares to the measured responses. With one
    supplier it is the inventory position, and with stages in series it is the echelon stock (Clark and Scarf, 1960).
    """
    weights, layout, delay, nudges = draft.parameters, draft.layout, draft.delay, draft.directions(together=False)
    assert draft.system.scales is not None
    spread = draft.system.scales.state_spread
    if layout.units > 1 and not layout.separable:  # Opposite nudges tell a unit's own stock from the total.
        signs = layout.as_rows(np, np.tile((-1.0) ** np.arange(layout.units)[:, None], (layout.outputs, 1, 1)))
        nudges += [each * signs for each in nudges if np.count_nonzero(each) > 1]
    # Units × inputs × (nudges × periods), and units × (nudges × periods) × outputs.
    seen = (np.concatenate([_response(draft, each) for each in nudges], axis=2) / spread).swapaxes(0, 1)
    wanted = np.concatenate([layout.as_outputs(each) for each in nudges], axis=2).repeat(delay, 2).transpose(1, 2, 0)
    slopes = seen @ np.linalg.solve(seen.mT @ seen + _RIDGE * np.eye(seen.shape[2]), wanted)
    tried = weights._replace(linear=-slopes.T[..., None] / spread)
    directions = [draft.nudge] * (len(layout.blocks) > 1) + draft.directions()
    tried = draft.trials.searched(tried, directions, 2 * delay, 2 * delay, sweeps=6)
    if draft.trials.gain(tried, weights, 2 * delay, 2 * delay)[0] > 0:
        draft.parameters = tried
        # The search may have run far out to where an action no longer matters, which would spoil the scales.
        draft.parameters = tried._replace(level=revived(draft))


def _response(draft: Draft, nudge: np.ndarray) -> np.ndarray:
    """Inputs × units × periods: the mean change of the network's inputs."""
    layout, delay = draft.layout, draft.delay
    calls = (each.states.state for each in draft.trials.responses(draft.parameters, nudge, delay, 0.5))
    state = jax.tree.map(lambda *each: np.moveaxis(np.concatenate(each)[:delay].mean(axis=-1), 0, -1), *calls)
    features = layout.features(np, state, np.zeros(delay, int))
    features[len(features) - len(layout.period_features) :] = 0
    return np.nan_to_num(features, posinf=0, neginf=0)


def revived(draft: Draft) -> np.ndarray:
    """The level, shifted so that every action has an effect. A gradient could never bring back one that has none."""
    proposed, (low, high, unit) = np.hstack(list(draft.go_on(0.0).proposed)), draft.system.bounds
    least, most = np.quantile(proposed, [1 - _AT_A_BOUND, _AT_A_BOUND], axis=1, keepdims=True)
    lower, upper = np.quantile(proposed, [_REVIVED, 1 - _REVIVED], axis=1, keepdims=True)
    up = np.where(most < low + unit / 2, low + unit / 2 - upper, 0)
    off_the_bounds = np.where(least > high - unit / 2, high - unit / 2 - lower, up)
    moves = sum(_to_an_effect(draft, each) for each in draft.directions(together=False))
    return draft.parameters.level + np.where(off_the_bounds != 0, off_the_bounds, moves)


def _to_an_effect(draft: Draft, direction: np.ndarray) -> np.ndarray:
    """The step itself may cap an action, as when it asks a stage for more than that ever has."""
    reaches = np.tile(_REACHES, (draft.system.parts, 1))
    down = _first_felt(draft, -direction, reaches)
    if (down == 1).all():
        return 0 * direction
    up = _first_felt(draft, direction, reaches)
    rung, sign = np.minimum(down, up), np.where(down <= up, -1, 1)[:, None]
    is_idle = (rung > 1) & (rung < RUNGS)
    if not is_idle.any():
        return 0 * direction
    # The rungs are far apart out there, and a step too far may be ruinous, so the last gap is searched again.
    before, after = _REACHES[np.clip([rung - 1, rung], 0, RUNGS - 1)]
    finer = sign * np.pad(np.linspace(before, after, RUNGS - 1, axis=1), ((0, 0), (1, 0)))
    move = finer[np.arange(len(finer)), np.minimum(_first_felt(draft, direction, finer), RUNGS - 1)]
    return np.resize(move * is_idle, len(direction))[:, None] * direction


def _first_felt(draft: Draft, direction: np.ndarray, multiples: np.ndarray) -> np.ndarray:
    """For each part, the first of its multiples whose shift of one period's action changes profit; `RUNGS` if none."""
    runs = draft.trials.runs // RUNGS
    shifts = direction * np.resize(multiples, (len(direction), RUNGS)).repeat(runs, axis=1)
    calls = draft.trials.play(draft.parameters, draft.delay, RUNGS, shifts, shifted_periods=1)
    credits = np.concatenate([each.credits for each in calls]).reshape(-1, len(multiples), RUNGS, runs)
    with np.errstate(invalid="ignore"):
        changes = np.abs(credits - credits[:, :, :1]).sum(axis=0)
    is_felt = (changes > _ROUNDING * np.abs(credits[:, :, :1]).sum(axis=0)).mean(axis=2) >= _FELT
    return np.where(is_felt.any(axis=1), is_felt.argmax(axis=1), RUNGS)
