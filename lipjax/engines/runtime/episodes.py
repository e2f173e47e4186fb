"""Whole episodes under a horizon or a discount, on any simulating engine.

The engines' own steps are used as they are. Each step has prices of its own, so visits become
rewards and losses inside the loop, and an episode leaves only its losses and one reward.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lipjax import rows
from lipjax.bandit import Bandit
from lipjax.engines import budgets, initial_states, losses
from lipjax.engines.budgets import Budget, Resources
from lipjax.engines.interface import Model, Simulator, State, StepLayout, Visits
from lipjax.engines.kernels import arms
from lipjax.engines.runtime import devices, driver
from lipjax.engines.runtime.driver import EngineKernel
from lipjax.engines.runtime.loop import Advance, Body, Loop, Replicates, Run, Stretch
from lipjax.policies import Policy, Problem
from lipjax.sampling import philox, select
from lipjax.sampling.fusion import barrier
from lipjax.solve.priority_orders import order_of
from lipjax.solve.relaxation import staged

_WIDER = 2  # than a batch of the long run, since an episode keeps no count of its visits
_BYTES_A_STEP = 32  # of one episode: its loss, and the host's copies
_BYTES_A_PAIR = 96  # of step and state: the relaxation, the prices and a policy's own tables


Values = TypeVar("Values", np.ndarray, Array)


class StepLosses(NamedTuple, Generic[Values]):
    """What is lost at each step, as `losses` has it for the long run."""

    advantages: tuple[Values, ...]  # [step, flat state], for `losses.by_action`
    slot: Values  # [step]: for each unused slot
    unit: Values | None  # [step, resource]: with costs, for each unit that is left unspent


def prices(problem: Problem) -> StepLosses[np.ndarray]:
    relaxation, bandit = staged(problem.relaxation), problem.bandit
    unit = relaxation.step_prices if bandit.has_costs else None
    slot = losses.slot_prices(bandit, relaxation.step_prices)
    return StepLosses(losses.beyond_passive(relaxation.step_advantage), slot, unit)


def loss_at(problem: Problem, visits: np.ndarray, step: int) -> np.ndarray:
    """The loss per arm of the visits [..., row] of one step."""
    advantages = losses.beyond_passive(staged(problem.relaxation).step_advantage[step])
    lost = rows.join(*losses.by_action(*advantages))
    return (visits @ lost + unspent_at(problem, visits, step)) / problem.n_arms


def unspent_at(problem: Problem, visits: np.ndarray, step: int) -> np.ndarray:
    """What all arms lose in one step by the budget that its visits [..., row] leave unspent."""
    bandit, unit = problem.bandit, staged(problem.relaxation).step_prices[step]
    if bandit.has_costs:
        return losses.unspent(bandit, visits, problem.n_arms) @ unit
    unused = np.maximum(problem.n_active - rows.total_active(visits), 0)
    return np.asarray(losses.slot_prices(bandit, unit) * unused)


def started(bandit: Bandit, start: str) -> Bandit:
    """With a run's `start` as its initial laws. The default leaves the model's own."""
    initial_states.check(bandit, start)
    if start == "stationary":
        return bandit
    labels = (label for arm in bandit.arms for label in arm.states)
    return bandit.started(np.array([start in ("uniform", label) for label in labels], float))


@dataclass(frozen=True)
class _WholeArms:
    """A layout's `draw`, with the problem's own start in the place of what it drew."""

    draw: Callable[[Bandit, int, np.ndarray, np.ndarray], np.ndarray]
    by_arm: bool

    def __call__(
        self, bandit: Bandit, n_arms: int, law: np.ndarray, streams: np.ndarray
    ) -> np.ndarray:
        first, counts = self.draw(bandit, n_arms, law, streams), bandit.initial_counts(n_arms)
        if not self.by_arm:
            first[:] = counts
            return first
        # States are interleaved within each type, so that the first k arms are a fair sample.
        states = np.repeat(np.arange(len(counts), dtype=first.dtype), counts)
        place = (np.arange(n_arms) - (counts.cumsum() - counts)[states] + 0.5) / counts[states]
        by_type = np.argsort(initial_states.arm_types(bandit, n_arms), kind="stable")
        first[:, by_type] = states[np.lexsort([place, bandit.type_of[states]])]
        return first


def from_whole_arms(engine: Simulator) -> Simulator:
    """The engine, starting every replicate from the counts that the bound starts from."""

    def whole(layout: StepLayout) -> StepLayout:
        return layout._replace(draw=_WholeArms(layout.draw, engine.name == arms.engine.name))

    return engine._replace(
        layout=lambda policy, problem: whole(engine.layout(policy, problem)),
        following=engine.following and whole(engine.following),
    )


class _EpisodeSetting(NamedTuple):
    """What all episodes share."""

    model: Model
    start: np.ndarray  # as the layout draws it, for one replicate
    weights: Array  # [step]
    prices: StepLosses[Array]
    rewards: tuple[Array, ...]  # for each action, [flat state]
    caps: Array  # the flat states that stand for an unbounded tail
    budget: Budget


class Played(NamedTuple):
    """Each field has a leading axis of episodes. Amounts are for all arms together."""

    reward: np.ndarray  # the weighted mean over steps
    loss: np.ndarray  # [episode, step], without the weights
    capped: np.ndarray  # [episode, cap]: the weighted mean number of arms there
    broken: np.ndarray  # whether a step broke the budget


class _EpisodeCarry(NamedTuple):
    state: State
    reward: Array
    capped: Array
    broken: Array


def _playing(kernel: EngineKernel, stretch: Stretch, batch: Replicates) -> Body:
    """A replicate's state is an episode's number, which is that episode's place in the stream."""
    setting, count = stretch.shared, len(batch.state)
    streams = barrier(philox.bits(batch.streams, batch.state))
    starts = Replicates(streams, jnp.broadcast_to(setting.start, (count, *setting.start.shape)))

    def step(time: Array, carry: _EpisodeCarry) -> tuple[_EpisodeCarry, Array]:
        state, seen = kernel.step_all(setting.model, streams, time, carry.state)
        visits = seen if kernel.layout.replicates_last else jax.tree.map(jnp.transpose, seen)
        advantages = [own[time] for own in setting.prices.advantages]
        weight = setting.weights[time]
        sums = _sums(visits, setting.rewards, losses.by_action(*advantages))
        loss, broken = sums.loss, carry.broken
        if isinstance(setting.budget, Resources):
            loss += _unspent_loss(setting.budget, setting.prices.unit[time], visits)
            broken |= setting.budget.watch(visits, 0)[1] | (sums.signs < 0)
        elif kernel.counts_budget:
            loss += setting.prices.slot[time] * (setting.budget.most - sums.spent)
            broken |= setting.budget.is_broken_by(sums.spent) | (sums.signs < 0)
        capped = carry.capped + weight * reduce(jnp.add, (own[setting.caps] for own in visits))
        reward = carry.reward + weight * sums.reward
        return _EpisodeCarry(state, reward, capped, broken), loss

    def finish(end: _EpisodeCarry, loss: Array) -> Advance:
        return Advance((), Played._make([end.reward, loss.T, end.capped.T, end.broken]))

    start = _EpisodeCarry(
        state=kernel.transposed(driver.initial_state(kernel, setting.model, starts)),
        reward=jnp.zeros(count),
        capped=jnp.zeros((len(setting.caps), count)),
        broken=jnp.zeros(count, bool),
    )
    return Body(start, step, finish)


class _Sums(NamedTuple):
    reward: Array
    loss: Array
    spent: Array
    signs: Array  # negative if any count is


def _sums(visits: Visits, rewards: tuple[Array, ...], lost: tuple[Array, ...]) -> _Sums:
    """Over the actions and states of visits [flat state, episode]."""
    size = len(visits[0])

    def joined(join: Callable[[Array, Array], Array], counts: Visits) -> Array:
        return select.folded(join, lambda part: reduce(join, (own[part] for own in counts)), size)

    spent, signs = joined(jnp.add, visits[1:]), joined(jnp.bitwise_or, visits)
    return _Sums(_total(rewards, visits), _total(lost, visits), spent, signs)


def _total(prices: tuple[Array, ...], visits: Visits) -> Array:
    def terms(part: slice) -> Array:
        pairs = zip(prices, visits, strict=True)
        return reduce(jnp.add, (price[part, None] * own[part] for price, own in pairs))

    return select.folded(jnp.add, terms, len(visits[0]))


def _unspent_loss(budget: Resources, unit: Array, visits: Visits) -> Array:
    """[episode], at the prices `unit` [resource]."""
    loss = jnp.zeros(visits[0].shape[1])
    for costs, available, price in zip(budget.costs, budget.available, unit, strict=True):
        spent = _total(tuple(costs[1:]), visits[1:])
        loss += price * jnp.where(spent < available * losses.ALL_SPENT, available - spent, 0)
    return loss


def caps(bandit: Bandit) -> np.ndarray:
    """The flat states that stand for an unbounded tail."""
    return (bandit.offsets[1:] - 1)[[arm.capped for arm in bandit.arms]]


def check(policy: Policy, problem: Problem) -> None:
    """Raise if the policy has no meaning here."""
    with jax.enable_x64():
        policy.prepare(problem)


def all_alike(policy: Policy, problem: Problem) -> bool:
    """Whether neither the policy nor the arms can make one episode differ from another."""
    if policy.allocator is not None:
        draws = policy.allocator.draws(problem)
    elif policy.order is None:
        draws = not policy.deterministic
    else:
        draws = order_of(policy, problem.relaxation).has_ties
    sure_moves = (np.diff(problem.bandit.kernel.indptr) == 1).all()
    return not draws and bool(sure_moves or problem.bandit.criterion.n_steps == 1)


def _fitted(engine: Simulator, policy: Policy, problem: Problem) -> tuple[int, devices.Batching]:
    """The episodes that are in memory together, and their batches. Raises if they cannot run.

    Neither depends on how many are asked for, so one compilation serves.
    """
    working = engine.footprint(policy, problem, 1).working
    size = max(_WIDER * driver.cached_replicates(working), 1)
    count = size * devices.concurrent_batches() * len(devices.local())
    driver.fitted(engine, policy, problem, count)
    with devices.placed(count * engine.step_cost(policy, problem)):
        return count, devices.batching(count, engine.footprint(policy, problem, count), size)


def memory(engine: Simulator, policy: Policy, problem: Problem, recorded: int) -> int:
    """Bytes, with `recorded` steps of all episodes in one `play`."""
    (count, batching), bandit = _fitted(engine, policy, problem), problem.bandit
    tables = (
        _BYTES_A_PAIR * bandit.criterion.n_steps * bandit.n_states * (bandit.n_actions - 1) ** 2
    )
    kept = tables + _BYTES_A_STEP * recorded
    return batching.bytes(engine.footprint(policy, problem, count)) + kept


class Episodes:
    """Episode k of one policy at one N depends on `stream` and k alone."""

    def __init__(
        self, policy: Policy, problem: Problem, engine: Simulator, stream: np.uint64
    ) -> None:
        self.name, self.problem, self.stream = policy.name, problem, stream
        count, self.batching = _fitted(engine, policy, problem)
        self.step_cost = count * engine.step_cost(policy, problem)
        bandit, layout = problem.bandit, from_whole_arms(engine).layout(policy, problem)
        kernel = EngineKernel.of(policy, problem, layout)
        if policy.stacked and not bandit.at_most:  # LIP's queue holds every arm, so it spends M
            kernel = kernel._replace(counts_budget=False)
        # Apart from the loop, the last step draws no moves. Its code is compiled twice, which is
        # cheap only for a stacked policy.
        self.loop = Loop(
            _playing,
            kernel,
            bandit.criterion.n_steps,
            last_apart=policy.stacked and not bandit.has_costs,
        )
        with jax.enable_x64(), devices.placed(self.step_cost):
            self.setting = _EpisodeSetting(
                model=layout.prepare(policy, problem),
                start=layout.draw(bandit, problem.n_arms, bandit.initial, np.array([stream]))[0],
                weights=jnp.asarray(staged(problem.relaxation).weights),
                prices=jax.tree.map(jnp.asarray, prices(problem)),
                rewards=rows.apart(jnp.asarray(bandit.rewards.ravel()), bandit.n_actions),
                caps=jnp.asarray(caps(bandit), jnp.int32),
                budget=budgets.of(problem),
            )

    def play(self, first: int, count: int) -> Played:
        numbered = Replicates(np.full(count, self.stream), np.arange(first, first + count))
        run = Run[Played](self.loop, self.setting, numbered, self.batching, self.step_cost)
        played = run.advance(self.problem.bandit.criterion.n_steps)
        if played.broken.any():
            raise budgets.broken(self.name, self.problem)
        return played
