"""Types of arm in their shares, under a budget.

The kernels number all states of all types in one sequence, type by type: the *flat* states.
"""

import hashlib
import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from lipjax import rows
from lipjax.bandit.apportionment import error_diffusion, largest_remainder
from lipjax.bandit.arm import Arm, altered
from lipjax.bandit.budgets import checked_at_most, checked_budget
from lipjax.bandit.criteria import Criterion
from lipjax.checks import as_floats, check_distinct
from lipjax.checks.labelled import in_order
from lipjax.errors import LipjaxError, checked_integer, storable

MAX_ARMS = 10**12
_SUMS_TO_ONE = 1e-14  # shares this close to a sum of 1 stay untouched, so that they load back equal
_SPARE = 1e-13  # of a capacity, so that rounding keeps out no costs that add up to it
_SETTINGS = ("budget", "shares", "at_most", "name", "horizon", "discount")


class Block(NamedTuple):
    """All types that have the same number of states, stacked for batched linear algebra."""

    types: np.ndarray  # [type]: positions in `Bandit.arms`
    flat: np.ndarray  # [type, state]: flat state numbers
    transitions: np.ndarray  # [type, state, action, next]
    rewards: np.ndarray  # [type, state, action]


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Bandit:
    """Types of arm, their shares of the population, and the share `budget` that is activated.

    With N arms, exactly M = ⌈budget·N⌉ are active at each step, or at most M if `at_most`.
    `shares` are weights, equal by default. Arms that have the same name are numbered.

    Arms with costs spend at most budget·N at each step, and `budget` is a list if there are
    several resources.

    The aim is the long-run average reward, unless there is a `horizon` T or a `discount` β. Then
    it is the mean over steps t = 0 … T − 1 with the weights βᵗ, from each arm's `initial` law.
    """

    arms: tuple[Arm, ...]
    budget: float  # a tuple with several resources: see `budgets`
    shares: np.ndarray
    at_most: bool
    name: str
    horizon: int | None = None
    discount: float | None = None

    def __init__(
        self,
        arms: Arm | Sequence[Arm],
        budget: float | Sequence[float],
        *,
        shares: ArrayLike | None = None,
        at_most: bool | None = None,
        name: str = "bandit",
        horizon: int | None = None,
        discount: float | None = None,
    ) -> None:
        types = tuple(arms) if isinstance(arms, Sequence) else (arms,)
        if not types or not all(isinstance(arm, Arm) for arm in types):
            raise LipjaxError("a bandit needs an Arm, or a list of at least one")
        vars(self).update(
            arms=_numbered(types),
            budget=checked_budget(budget, types),
            shares=_shares(shares, types),
            at_most=checked_at_most(at_most, types[0].costs is not None),
            name=storable(name),
            **Criterion.checked(horizon, discount)._asdict(),
        )

    def replace(self, **changes: object) -> "Bandit":
        """A copy with another `budget`, `shares`, `at_most`, `name`, `horizon` or `discount`."""
        return self._with(self.arms, **changes)

    def _with(self, arms: Sequence[Arm], **changes: object) -> "Bandit":
        """`arms` move and earn as this bandit's do, so what follows from that is shared."""
        kept = {key: getattr(self, key) for key in _SETTINGS}
        kept.update(changes)
        other = Bandit(arms, **kept)
        derived = ("offsets", "type_of", "blocks", "rewards", "kernel", "costs", "allowed")
        vars(other).update({key: vars(self)[key] for key in derived if key in vars(self)})
        return other

    @property
    def criterion(self) -> Criterion:
        return Criterion(self.horizon, self.discount)

    @property
    def has_costs(self) -> bool:
        return self.arms[0].costs is not None

    @property
    def n_actions(self) -> int:
        return self.arms[0].n_actions

    @property
    def budgets(self) -> np.ndarray:
        """[resource], per arm and step."""
        return np.array(self.budget, ndmin=1)

    @cached_property
    def costs(self) -> np.ndarray:
        """[resource, flat state, action]. Without costs, the active action takes 1."""
        if not self.has_costs:
            return np.broadcast_to([0.0, 1.0], (1, self.n_states, 2))
        return np.concatenate([arm.costs for arm in self.arms], axis=1)

    @cached_property
    def allowed(self) -> np.ndarray:
        """bool [flat state, action]."""
        if not self.has_costs:
            return np.broadcast_to(True, (self.n_states, 2))
        return np.concatenate([arm.allowed for arm in self.arms])

    def capacity(self, n_arms: int) -> np.ndarray:
        """[resource]: the most that N arms may spend in a step."""
        if not self.has_costs:
            return np.array([float(self.n_active(n_arms))])
        return n_arms * self.budgets * (1 + _SPARE)

    @cached_property
    def initial(self) -> np.ndarray:
        """[flat state]: each type's initial law, which is uniform if it has none."""
        law = 1 / np.diff(self.offsets)[self.type_of]
        for arm, first in zip(self.arms, self.offsets.tolist(), strict=False):
            if arm.initial is not None:
                law[first : first + len(arm.initial)] = arm.initial
        law.flags.writeable = False
        return law

    def started(self, weights: np.ndarray) -> "Bandit":
        """With initial laws in proportion to `weights` [flat state], in types that have any."""
        totals = np.bincount(self.type_of, weights)[self.type_of]
        law = np.divide(weights, totals, out=self.initial.copy(), where=totals > 0)
        law.flags.writeable = False
        pairs = zip(self.arms, self.by_type(law), strict=True)
        return self._with([altered(arm, initial=own) for arm, own in pairs])

    def initial_counts(self, n_arms: int) -> np.ndarray:
        """[flat state]: each type's arms at step 0, by largest remainder.

        Types of few arms would all round the same way. Then each makes up for the rounding of the
        similar types before it, so that the cohort as a whole follows the initial laws.
        """
        sizes, counts = self.type_counts(n_arms), np.empty(self.n_states, np.int64)
        for block in self.blocks:
            counts[block.flat] = largest_remainder(self.initial[block.flat], sizes[block.types])
        quota = self.initial * sizes[self.type_of]
        rounded = np.bincount(self.type_of, quota != counts) > 0
        order, edges = self._by_likeness(), self.offsets.tolist()
        groups = [slice(edges[k], edges[k + 1]) for k in order[rounded[order]].tolist()]
        return error_diffusion(quota, counts, groups)

    def _by_likeness(self) -> np.ndarray:
        """The types, sorted by their size, then by how they start, earn and move on average."""
        order = []
        for block in self.blocks:
            places = np.arange(block.flat.shape[1])
            starts = self.initial[block.flat] @ places
            earnings, moves = block.rewards.mean(axis=1), (block.transitions @ places).mean(axis=1)
            order.append(block.types[np.lexsort([*moves.T, *earnings.T, starts])])
        return np.concatenate(order)

    def n_active(self, n_arms: int) -> int:
        """M = ⌈budget·N⌉, reading the budget as the decimal or simple fraction that it shows."""
        require_two_actions(self, "a fixed number of active arms")
        n_arms = checked_integer("the number of arms N", n_arms, 2, MAX_ARMS)
        budget = _as_fraction(self.budget)
        n_active = math.ceil(budget * n_arms)
        if n_active == n_arms:
            raise LipjaxError(
                f"at N = {n_arms} the budget {self.budget:g} activates every arm (M = N), which "
                f"leaves nothing to choose. Use N ≥ {math.ceil(1 / (1 - budget))}"
            )
        return n_active

    def type_counts(self, n_arms: int) -> np.ndarray:
        """The number of arms of each type, by largest remainder. Earlier types win ties."""
        return largest_remainder(self.shares[None], np.array([n_arms]))[0]

    def at_size(self, n_arms: int) -> "Bandit":
        """The bandit that N arms really form: budget M/N, and shares in whole arms.

        Under a horizon or a discount the start is part of the problem, and is in whole arms too.
        With costs the budgets are not rounded.
        """
        n_arms = checked_integer("the number of arms N", n_arms, 2, MAX_ARMS)
        budget = self.budget if self.has_costs else self.n_active(n_arms) / n_arms
        sized = self.replace(budget=budget, shares=self.type_counts(n_arms))
        return sized if self.criterion.long_run else sized.started(sized.initial_counts(n_arms))

    @cached_property
    def offsets(self) -> np.ndarray:
        """[type + 1]: the first flat state of each type, then the number of flat states."""
        return np.cumsum([0] + [len(arm.states) for arm in self.arms])

    @property
    def n_states(self) -> int:
        """The number of flat states."""
        return int(self.offsets[-1])

    @cached_property
    def type_of(self) -> np.ndarray:
        """[flat state]: the type that it belongs to."""
        return np.repeat(np.arange(len(self.arms)), np.diff(self.offsets))

    @cached_property
    def blocks(self) -> tuple[Block, ...]:
        sizes = np.diff(self.offsets)
        blocks = []
        for size in np.unique(sizes):
            types = np.flatnonzero(sizes == size)
            arms = [self.arms[k] for k in types.tolist()]
            flat = self.offsets[types, None] + np.arange(size)
            transitions = np.array([arm.transitions for arm in arms])
            blocks.append(Block(types, flat, transitions, np.array([arm.rewards for arm in arms])))
        return tuple(blocks)

    @cached_property
    def rewards(self) -> np.ndarray:
        """[flat state, action]."""
        rewards = np.empty((self.n_states, self.n_actions))
        for block in self.blocks:
            rewards[block.flat] = block.rewards
        return rewards

    @cached_property
    def kernel(self) -> sparse.csr_array:
        """[row, next flat state]: all transition probabilities, sparse."""
        parts = []
        for block in self.blocks:
            k, x, u, y = entries = np.nonzero(block.transitions)
            own_rows = rows.of(block.flat[k, x], u, self.n_actions)
            parts.append((block.transitions[entries], own_rows, block.flat[k, y]))
        data, sources, targets = (np.concatenate(part) for part in zip(*parts, strict=True))
        shape = rows.count(self.n_states, self.n_actions), self.n_states
        return sparse.csr_array((data, (sources, targets)), shape=shape)

    def by_type(self, flat: np.ndarray) -> tuple[np.ndarray, ...]:
        """Cut an array over flat states into one array for each type."""
        edges = self.offsets.tolist()
        return tuple(flat[edges[k] : edges[k + 1]] for k in range(len(self.arms)))

    @cached_property
    def digest(self) -> str:
        """A hash of everything that can affect a result: all but the bandit's own name."""
        hashed = hashlib.sha256(repr((self.budget, self.at_most)).encode() + self.shares.tobytes())
        for arm in self.arms:
            features = None if arm.features is None else arm.features.tolist()
            hashed.update(repr((arm.name, arm.states, arm.capped, features)).encode())
            hashed.update(arm.transitions.tobytes() + arm.rewards.tobytes())
            if arm.initial is not None:
                hashed.update(b"initial" + arm.initial.tobytes())
            if arm.costs is not None:
                hashed.update(repr(arm.actions).encode() + arm.costs.tobytes())
                hashed.update(arm.allowed.tobytes())
        if not self.criterion.long_run:
            hashed.update(str(self.criterion).encode())
        return hashed.hexdigest()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Bandit) and (
            (self.arms, self.budget, self.at_most) == (other.arms, other.budget, other.at_most)
            and self.criterion == other.criterion
            and np.array_equal(self.shares, other.shares)
        )

    def __hash__(self) -> int:
        return hash((len(self.arms), self.budget))

    def __repr__(self) -> str:
        budget = "at most " * self.at_most + ", ".join(f"{own:g}" for own in self.budgets)
        actions = f", {self.n_actions} actions" if self.has_costs else ""
        types = "1 type" if len(self.arms) == 1 else f"{len(self.arms)} types"
        aim = "" if self.criterion.long_run else f", {self.criterion}"
        size = f"{types}, {self.n_states} states{actions}"
        return f"Bandit({self.name!r}, {size}, budget {budget}{aim})"


def require_long_run(bandit: Bandit, what: str) -> Bandit:
    """Refuse a horizon or a discount. `what` names the thing that has no meaning under them."""
    if not bandit.criterion.long_run:
        raise LipjaxError(
            f"{what} is for the long-run average reward only, and {bandit.name!r} has "
            f"{bandit.criterion}. Use index, sweep or schedule, or a model with no horizon or "
            f"discount"
        )
    return bandit


def require_two_actions(bandit: Bandit, what: str) -> Bandit:
    """Refuse a model with costs. `what` names the thing that does not carry over to one."""
    if bandit.has_costs:
        raise LipjaxError(
            f"{what} is for two actions without costs only, and {bandit.name!r} has "
            f"{bandit.n_actions} actions with costs"
        )
    return bandit


@lru_cache(maxsize=256)
def _as_fraction(budget: float) -> Fraction:
    """Remembered, as a survey asks for each of its models at each N."""
    simple = Fraction(budget).limit_denominator(10**6)
    return simple if float(simple) == budget else Fraction(repr(budget))


def _numbered(arms: tuple[Arm, ...]) -> tuple[Arm, ...]:
    names = [arm.name for arm in arms]
    if len(set(names)) == len(arms):
        return arms
    uses = Counter(names)
    renamed = tuple(
        arm if uses[arm.name] == 1 else altered(arm, name=f"{arm.name} {k}")
        for k, arm in enumerate(arms)
    )
    check_distinct([arm.name for arm in renamed], "the arm name")
    return renamed


def _shares(given: ArrayLike | None, arms: tuple[Arm, ...]) -> np.ndarray:
    shares = np.ones(len(arms)) if given is None else as_floats(given, "shares")
    if shares.shape != (len(arms),):
        raise LipjaxError(f"shares has shape {shares.shape}, but there are {len(arms)} types")
    if given is not None:
        shares = in_order(given, shares, [arm.name for arm in arms], "shares")
    if not (valid := (shares >= 0) & (shares < 1e300)).all():
        k = int(valid.argmin())
        raise LipjaxError(f"arm {arms[k].name!r}: a share must be 0 or more, not {shares[k]:g}")
    if shares.sum() == 0:
        raise LipjaxError("the shares are all zero")
    if abs(shares.sum() - 1) > _SUMS_TO_ONE:
        shares /= shares.sum()
    shares.flags.writeable = False
    return shares
