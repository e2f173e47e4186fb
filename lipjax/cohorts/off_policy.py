"""What a schedule can be expected to earn, by a doubly robust estimate with cross-fitting.

A model is fitted without some of the ids, and gives a schedule and the reward that it predicts.
The ids that were held out then correct the prediction. By the performance-difference identity

    gain over random calls = Σ_x (share in x under the schedule)·(its calls in x − budget)·A(x)

where A is what a call adds if later calls are random. The model's error in A shows in its
temporal-difference errors δ = reward + β·V(next) − Q(state, action). They are summed over a few
steps, so that the correction also holds where people differ in ways that the model does not know.

What an id's own history adds cannot be judged on other ids. It is the model's figure, times the
share of the predicted differences in A that later rows bear out.
"""

from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from lipjax import rows
from lipjax.bandit import Block
from lipjax.cohorts import personal, single_subsidy
from lipjax.cohorts.personal import People
from lipjax.cohorts.pooled import FittedArms, ratio
from lipjax.cohorts.ridge import N_FOLDS
from lipjax.cohorts.single_subsidy import Aim
from lipjax.formats.logs.observations import Log
from lipjax.solve.priority_orders import Order

_ENOUGH_IDS = 20  # with fewer, stretches of rows stand in for them
_STRETCHES = 50
_ENOUGH_ROWS, _ROWS_A_STATE = 250_000, 10_000
_ORIGINS = (0.5, 0.75, np.inf)  # shares of each id's history: one is fitted, and judged to the next
_DOUBT = 0.5  # in the share that later rows bear out, around 1, before they are seen
_DRAWN_IDS, _MOST_DRAWS = 10_000, 10
_LOOK_AHEAD = 1.5  # times the steps for which a state is remembered: how many δ are summed
_MOST_AHEAD = 12
_STEP_WORK, _FEWEST_STEPS, _MOST_STEPS = 2e7, 200, 5000  # transition probabilities × steps
_SETTLED = 1e-6  # a smaller change in the shares of arms ends a run
_MOST_COUNT = 1e15  # that a binomial draw takes


class Expected(NamedTuple):
    """Rewards per arm and step."""

    reward: float
    reward_se: float
    random_reward: float


class Method(NamedTuple):
    """A way to fit arms to a log. All else is over the flat states of those arms."""

    fit: Callable[[Log], FittedArms]
    people: People | None  # if it gives an arm for each id
    aim: Aim
    final: np.ndarray  # bool [flat state]: those that are called last


class _Split(NamedTuple):
    training: np.ndarray  # [row]: weights
    held_out: np.ndarray  # [row]: weights
    ids: np.ndarray | None = None  # those that are held out whole, if any are


def expected(log: Log, method: Method) -> Expected:
    """For a method that does not tell ids apart by their histories."""
    if method.people is None:
        log = _sampled(log)
    people, aim, unit = method.people, method.aim, _units(log)
    own = log if people is None else people.own(log)
    pair, moved = rows.of(log.state, log.action), log.moved >= 0
    visits = np.bincount(pair[moved], log.weight[moved], rows.count(len(log.labels)))
    type_state = np.arange(len(aim.start)) if people is None else people.type_states()
    predictions, corrections, variance = [], np.zeros(2), _Variance(unit)
    for split in _across_ids(log, people, unit):
        fit = method.fit(_weighted(log, split.training))
        blocks = fit.layout.blocks(fit.model, None if people is None else split.ids)
        scheduled = _occupation(blocks, aim, _served(_order(blocks, method), aim.budget))
        random = _occupation(blocks, aim, lambda mass: aim.budget * mass)
        values, at_random = _Values.of(blocks, aim), random.sum(axis=1)
        predictions.append([(shares * values.rewards).sum() for shares in (scheduled, random)])
        kept = slice(None) if split.ids is None else np.flatnonzero(split.held_out)
        part, weight = own.take(kept), split.held_out[kept] * moved[kept]
        # The share of arms in a type's state under random calls, over the times that it was seen.
        shares = np.bincount(type_state, at_random).repeat(rows.N_ACTIONS)
        scale = ratio(shares, visits)[pair[kept]]
        extra_calls = ratio(scheduled[:, 1] - aim.budget * scheduled.sum(axis=1), at_random)
        delta, summed = values.errors(part, aim)
        level = scale * np.where(part.action == 1, aim.budget, 1 - aim.budget) * delta
        gain = scale * extra_calls[part.state] * (2 * part.action - 1) * summed
        corrections += weight @ level, weight @ gain
        variance.add(kept, weight, level + gain)
    reward, random_reward = np.mean(predictions, axis=0) + corrections[0]
    return Expected(float(reward + corrections[1]), variance.total() ** 0.5, float(random_reward))


def with_history(
    log: Log, found: Expected, plain: Method, method: Method, arms: FittedArms
) -> Expected:
    """From what was `found` for the `plain` method, to the `method` that gave these `arms`."""
    assert method.people is not None
    blocks, aim = arms.layout.blocks(arms.model), method.aim
    there = slice(None) if plain.people else method.people.type_states()
    without = plain.fit(log)
    order = _order(without.layout.blocks(without.model), plain)
    orders = _order(blocks, method), order._replace(levels=order.levels[there])
    # Calls to the same people have diminishing returns, which their average arms would understate.
    # So the schedules are tried on people as the log makes them plausible.
    rng, gains = np.random.Generator(np.random.Philox(3)), []
    for _ in range(int(np.clip(_DRAWN_IDS // len(log.ids), 1, _MOST_DRAWS))):
        drawn = arms.draw(rng)
        blocks = arms.layout.blocks(drawn)
        own, other = (_occupation(blocks, aim, _served(order, aim.budget)) for order in orders)
        gains.append((own - other).ravel() @ drawn.r)
    added, (share, error) = float(np.mean(gains)), _borne_out(log, plain, method, there)
    reward_se = float(np.hypot(found.reward_se, error * added))
    return Expected(found.reward + float(share * added), reward_se, found.random_reward)


def _borne_out(
    log: Log, plain: Method, method: Method, there: np.ndarray | slice
) -> tuple[float, float]:
    """The slope of the true A on what the ids' histories add to it, and its standard error."""
    assert method.people is not None
    own, moved, count = method.people.own(log), log.moved >= 0, len(log.labels)

    def centred(values: np.ndarray, weight: np.ndarray) -> np.ndarray:
        sums, visits = (np.bincount(log.state, x, count) for x in (weight * values, weight))
        return values - ratio(sums, visits)[log.state]

    products, squares, variance = 0.0, 0.0, _Variance(_units(log))
    for split in _within_ids(log):
        part, weight = _weighted(log, split.training), split.held_out * moved
        fits = [(way.fit(part), way.aim) for way in (method, plain)]
        values, without = (_Values.of(fit.layout.blocks(fit.model), aim) for fit, aim in fits)
        added = np.diff(values.q - without.q[there])[own.state, 0]
        regressor = centred(log.action, weight) * centred(added, weight)
        terms = regressor * values.errors(own, method.aim)[1]
        products, squares = products + weight @ terms, squares + weight @ regressor**2
        variance.add(slice(None), weight, terms)
    if not variance.total() > 0:
        return 1.0, _DOUBT
    precision = squares**2 / variance.total() + _DOUBT**-2
    return 1 + products * squares / variance.total() / precision, precision**-0.5


class _Variance:
    """Of a weighted sum of terms whose mean is about 0. Only the units are independent."""

    def __init__(self, unit: np.ndarray | None) -> None:
        self._unit, self._squares = unit, 0.0
        self._sums = np.zeros(0 if unit is None else unit.max() + 1)

    def add(self, kept: np.ndarray | slice, weight: np.ndarray, terms: np.ndarray) -> None:
        self._squares += float(weight @ terms**2)
        if self._unit is not None:
            self._sums += np.bincount(self._unit[kept], weight * terms, len(self._sums))

    def total(self) -> float:
        count = len(self._sums)
        return float(count * self._sums.var(ddof=1)) if count > 1 else self._squares


def _sampled(log: Log) -> Log:
    """Of a very long log, enough ids to fit each pooled row well. The refits take the time."""
    every = len(log.state) // max(_ENOUGH_ROWS, _ROWS_A_STATE * len(log.labels))
    if every < 2 or log.arm is None or len(log.ids) < every * _ENOUGH_IDS**2:
        return log
    return log.take((personal.shuffled(len(log.ids)) < len(log.ids) / every)[log.arm])


def _weighted(log: Log, weight: np.ndarray) -> Log:
    return log._replace(weight=weight).take(weight > 0)


def _units(log: Log) -> np.ndarray | None:
    """[row]: groups that are about independent. None if each observation must count as one."""
    if len(log.ids) >= _ENOUGH_IDS:
        return log.arm
    if log.continued is None:
        return None
    return np.arange(len(log.state)) * _STRETCHES // max(len(log.state), _STRETCHES)


def _across_ids(log: Log, people: People | None, unit: np.ndarray | None) -> Iterator[_Split]:
    unit = unit if people is None else log.arm
    if unit is None:
        yield from _thinned(log.weight)
        return
    fold = personal.shuffled(unit.max() + 1) % N_FOLDS if people is None else people.fold
    for k in np.unique(fold):
        held_out = (fold == k)[unit]
        ids = np.flatnonzero(fold == k) if unit is log.arm else None
        yield _Split(log.weight * ~held_out, log.weight * held_out, ids)


def _within_ids(log: Log) -> Iterator[_Split]:
    """Each id's later rows are held out, or without times a random part of them."""
    if log.continued is None or log.arm is None:
        yield from _thinned(log.weight)
        return
    lengths = np.bincount(log.arm)
    elapsed = (np.arange(len(log.arm)) - (lengths.cumsum() - lengths)[log.arm]) / lengths[log.arm]
    for now, then in pairwise(_ORIGINS):
        yield _Split(
            log.weight * (elapsed < now), log.weight * ((now <= elapsed) & (elapsed < then))
        )


def _thinned(weight: np.ndarray) -> Iterator[_Split]:
    rng, left = np.random.Generator(np.random.Philox(2)), np.minimum(weight, _MOST_COUNT)
    each = ratio(weight, left)  # 1, unless a count is too large to draw from
    for n_left in range(N_FOLDS, 0, -1):
        taken = rng.binomial(left.astype(np.int64), 1 / n_left)
        left = left - taken
        yield _Split(weight - taken * each, taken * each)


class _Values(NamedTuple):
    """What a fitted model says of random calls."""

    q: np.ndarray  # [flat state, action]
    rewards: np.ndarray  # [flat state, action]
    ahead: int  # steps over which δ is summed

    @classmethod
    def of(cls, blocks: Sequence[Block], aim: Aim) -> "_Values":
        q, rewards = np.zeros((2, len(aim.start), rows.N_ACTIONS))
        spreads = np.zeros(2)
        for block in blocks:
            calls = np.full(block.flat.shape, aim.budget)
            own = single_subsidy.q_values(block, calls, block.rewards[..., None], aim.discount)
            q[block.flat], rewards[block.flat] = own[..., 0], block.rewards
            weight = aim.start[block.flat]
            means = np.array([own[..., 0], block.rewards]) @ [1 - aim.budget, aim.budget]
            means -= ratio((weight * means).sum(axis=2), weight.sum(axis=1))[..., None]
            spreads += (weight * means**2).sum(axis=(1, 2))
        # A state is remembered for about as many steps as values vary more than rewards do.
        memory = np.sqrt(spreads[0] / spreads[1]) if spreads[1] > 0 else 1.0
        return cls(q, rewards, int(np.clip(np.round(_LOOK_AHEAD * memory), 1, _MOST_AHEAD)))

    def errors(self, log: Log, aim: Aim) -> tuple[np.ndarray, np.ndarray]:
        """[row]: δ, and its discounted sum with those of the next rows."""
        pair = rows.of(log.state, log.action)
        reward = np.where(np.isnan(log.reward), self.rewards.ravel()[pair], log.reward)
        later = aim.discount * (self.q @ [1 - aim.budget, aim.budget])[log.moved]
        summed = delta = np.where(log.moved >= 0, reward + later - self.q.ravel()[pair], 0)
        if log.continued is not None:
            carried = aim.discount * log.continued
            for _ in range(self.ahead):
                summed = delta + carried * np.roll(summed, -1)
        return delta, summed


def _order(blocks: Sequence[Block], method: Method) -> Order:
    prices = single_subsidy.solve(blocks, method.aim, roughly=True)
    scores = np.where(method.final, -np.inf, prices.flat_index)
    return prices._replace(flat_index=scores).order(method.aim.at_most)


def _served(order: Order, budget: float) -> Callable[[np.ndarray], np.ndarray]:
    def active(mass: np.ndarray) -> np.ndarray:
        by_level = np.bincount(order.levels, mass)
        share = np.clip(ratio(budget - (by_level.cumsum() - by_level), by_level), 0, 1)
        share[order.n_eligible :] = 0
        return share[order.levels] * mass

    return active


def _occupation(
    blocks: Sequence[Block], aim: Aim, active: Callable[[np.ndarray], np.ndarray]
) -> np.ndarray:
    """[flat state, action]: the criterion's mean of the shares of a very large cohort.

    The mean-field map of `meanfield/` is for the long run, and lies above this layer.
    """
    if aim.criterion.long_run:
        work = sum(block.transitions.size for block in blocks)
        half = int(np.clip(_STEP_WORK / work, _FEWEST_STEPS, _MOST_STEPS)) // 2
        weights = np.repeat([0, 1 / half], half)
    else:
        weights = aim.criterion.weights()[: 10 * _MOST_STEPS]
    mass, total, left = aim.start_of(blocks), np.zeros((len(aim.start), rows.N_ACTIONS)), 1.0
    for weight in weights:
        acting = active(mass)
        plan = np.column_stack([mass - acting, acting])
        total += weight * plan
        left -= weight
        before, mass = mass, np.zeros(len(mass))
        for block in blocks:
            mass[block.flat] = np.einsum("kxu,kxuy->ky", plan[block.flat], block.transitions)
        if left * np.abs(mass - before).sum() < _SETTLED:
            break
    return total + left * plan
