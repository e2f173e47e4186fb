"""The relaxations of many one-arm bandits at once, by the parametric simplex method.

As the subsidy rises from −∞, where acting is best everywhere, one state at a time changes its
action. The subsidy sought is that of the change which takes the passive share past 1 − α.

`dual` seeks one subsidy for all types, in whatever precision it needs, and spends milliseconds on
the smallest bandit. Here each arm has its own subsidy, and only a plain answer is kept: one that
is unique, splits one state, and has no indices near a tie.
"""

from typing import NamedTuple

import numpy as np

from lipjax.solve.markov.policy_iteration import Mdps, action_losses, evaluate

_PIVOTS = 4  # for each state. An indexable arm needs at most one
_CLEAR = 1e-6  # of a share, or of the rewards' size: anything nearer to a tie is not plain
_ACCURATE = 1e-12  # of the rewards' size: the most rounding in an index


class Solutions(NamedTuple):
    """Each field has a first axis [arm], and means nothing where `is_plain` is false."""

    is_plain: np.ndarray
    bound: np.ndarray
    subsidy: np.ndarray
    gain: np.ndarray
    lagrangian_index: np.ndarray  # [arm, state]
    q_values: np.ndarray  # [arm, state, action]
    occupation: np.ndarray  # [arm, state, action]


@np.errstate(all="ignore")  # what overflows is not plain
def solve(transitions: np.ndarray, rewards: np.ndarray, budgets: np.ndarray) -> Solutions:
    """For positive transitions [arm, state, action, next], and exact budgets [arm]."""
    count = len(rewards)
    arms = np.arange(count)
    mdps = Mdps.of(arms, transitions, rewards)._replace(last_resort=np.ones(count, bool))
    before, after, subsidy = _last_pivot(mdps, 1 - budgets)
    at = np.stack([np.ones(count), subsidy], axis=1)[..., None]
    values = evaluate(mdps, before)
    splits = before != after
    index = np.where(splits, 0.0, (values.advantage[:, :, 1] @ at)[..., 0])
    bias = (values.bias @ at)[..., 0]
    gain = (values.gain[:, :1] @ at)[:, 0, 0] + mdps.centre
    more, fewer = _occupation(mdps, before), _occupation(mdps, after)
    most, least = more[..., 1].sum(axis=1), fewer[..., 1].sum(axis=1)
    occupation = fewer + ((budgets - least) / (most - least))[:, None, None] * (more - fewer)

    scale = np.abs(rewards).max(axis=(1, 2)) + np.abs(subsidy)
    rounding = (values.noise[:, :, 1] @ np.abs(at)).max(axis=(1, 2))
    taken = np.stack([~before, before], axis=-1) | splits[..., None]
    is_plain = (splits.sum(axis=1) == 1) & (rounding < _ACCURATE * scale)
    is_plain &= (splits | (before == (index > 0))).all(axis=1)
    is_plain &= (np.diff(np.sort(index)) > _CLEAR * scale[:, None]).all(axis=1)
    is_plain &= ((occupation > _CLEAR) == taken).all(axis=(1, 2))
    losses = action_losses(index.ravel()).reshape(rewards.shape)
    q_values = (bias - bias[:, :1])[..., None] - losses
    bound = gain - (1 - budgets) * subsidy
    return Solutions(is_plain, bound, subsidy, gain, index, q_values, occupation)


def _last_pivot(mdps: Mdps, passive_share: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The policies [arm, state] on both sides of that share, and the subsidy [arm] between them."""
    after = np.ones(mdps.speed.shape, bool)
    before, subsidy, going = after.copy(), np.zeros(len(after)), np.arange(len(after))
    for _ in range(_PIVOTS * mdps.speed.shape[-1]):
        values = evaluate(mdps.take(going), after[going])
        is_short = values.gain[:, 0, 1] < passive_share[going]
        going = going[is_short]
        if not len(going):
            break
        level, slope = np.moveaxis(values.advantage[is_short, :, 1], -1, 0)
        turns = np.where(after[going], slope < 0, slope > 0)
        roots = np.where(turns, -level / slope, np.inf)
        before[going], subsidy[going] = after[going], roots.min(axis=1)
        after[going, roots.argmin(axis=1)] ^= True
    return before, after, subsidy


def _occupation(mdps: Mdps, active: np.ndarray) -> np.ndarray:
    law = mdps.chains(active).limit(np.full(active.shape, 1 / active.shape[1]))
    return law[..., None] * np.stack([~active, active], axis=-1)
