"""`Arm` and `Bandit`: validated, immutable data.

Action 0 is passive and action 1 is active. The kernels number all states of all types in one
sequence, type by type: the *flat* states. Flat state x under action u is *row* 2x + u.
"""

import hashlib
import math
import numbers
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from lipjax.checks import ACTIONS, as_floats, check_distinct, check_rows
from lipjax.errors import LipjaxError, storable, whole

MAX_ARMS = 10**12


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Arm:
    """One type of arm: a Markov decision process with a passive and an active action.

    `transitions` is [state, action, next] and `rewards` is [state, action]. `states` are labels.
    `features` [state, feature] describes the states to a neural network. `capped` says that the
    last state stands for an unbounded tail, so that runs which reach it are reported.
    """

    transitions: np.ndarray
    rewards: np.ndarray
    name: str
    states: tuple[str, ...]
    features: np.ndarray | None = None
    capped: bool = False

    def __init__(
        self,
        transitions: ArrayLike,
        rewards: ArrayLike,
        *,
        name: str = "arm",
        states: Sequence[object] | None = None,
        features: ArrayLike | None = None,
        capped: bool = False,
    ) -> None:
        where = f"arm {name!r}"
        (arm,) = Arm.batch(
            as_floats(transitions, f"{where}: transitions")[None],
            as_floats(rewards, f"{where}: rewards")[None],
            names=[name],
            states=states,
        )
        if features is not None:
            features = as_floats(features, f"{where}: features")
            if features.shape[:-1] != (arm.n_states,) or not np.isfinite(features).all():
                raise LipjaxError(f"{where}: features must be finite, with one row for each state")
            features.flags.writeable = False
        vars(self).update(vars(arm), features=features, capped=bool(capped))

    @classmethod
    def from_matrices(
        cls, P0: ArrayLike, P1: ArrayLike, R0: ArrayLike, R1: ArrayLike, **details: Any
    ) -> "Arm":
        """An arm from its passive and active matrices and rewards. Keywords are those of `Arm`."""
        where = f"arm {details.get('name', 'arm')!r}"
        given = {"P0": P0, "P1": P1, "R0": R0, "R1": R1}
        parts = {key: as_floats(value, f"{where}: {key}") for key, value in given.items()}
        size = len(np.atleast_1d(parts["P0"]))
        for key, part in parts.items():
            expected = (size, size) if key[0] == "P" else (size,)
            if part.shape != expected:
                raise LipjaxError(
                    f"{where}, {ACTIONS[int(key[1])]} action: {key} has shape {part.shape}, "
                    f"but the {size} rows of P0 call for {expected}"
                )
        transitions = np.stack([parts["P0"], parts["P1"]], axis=1)
        return cls(transitions, np.stack([parts["R0"], parts["R1"]], axis=1), **details)

    @classmethod
    def batch(
        cls,
        transitions: ArrayLike,
        rewards: ArrayLike,
        *,
        names: Sequence[object] | None = None,
        states: Sequence[object] | None = None,
    ) -> list["Arm"]:
        """Many arms with the same states, checked at once. The arrays have a leading arm axis."""
        p, r = as_floats(transitions, "transitions"), as_floats(rewards, "rewards")
        count = len(np.atleast_1d(p))
        titles = [str(name) for name in (["arm"] * count if names is None else names)]
        if count == 0 or len(titles) != count:
            raise LipjaxError(f"there are {count} arms and {len(titles)} names")
        where = f"arm {titles[0]!r}"
        if p.ndim != 4 or p.shape[1:] != (p.shape[1], 2, p.shape[1]) or p.size == 0:
            raise LipjaxError(
                f"{where}: transitions must be [state, action, next], of shape (S, 2, S), "
                f"not {p.shape[1:]}"
            )
        if r.shape != p.shape[:3]:
            raise LipjaxError(
                f"{where}: rewards must be [state, action], of shape {p.shape[1:3]} for each "
                f"arm, not {r.shape[1:]}"
            )
        labels = tuple(str(label) for label in (range(p.shape[1]) if states is None else states))
        if len(labels) != p.shape[1]:
            raise LipjaxError(f"{where}: {len(labels)} state labels for {p.shape[1]} states")
        check_distinct(labels, f"{where}: the state label")
        check_rows(p, r, titles, labels)
        p.flags.writeable = r.flags.writeable = False
        arms = [object.__new__(cls) for _ in titles]
        for arm, own_p, own_r, title in zip(arms, p, r, titles, strict=True):
            vars(arm).update(transitions=own_p, rewards=own_r, name=title, states=labels)
        return arms

    @property
    def n_states(self) -> int:
        return len(self.states)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Arm) and all(
            np.array_equal(getattr(self, field), getattr(other, field))
            for field in ("name", "states", "transitions", "rewards")
        )

    def __hash__(self) -> int:
        return hash((self.name, self.states))

    def __repr__(self) -> str:
        return f"Arm({self.name!r}, {self.n_states} states)"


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
    """

    arms: tuple[Arm, ...]
    budget: float
    shares: np.ndarray
    at_most: bool
    name: str

    def __init__(
        self,
        arms: Arm | Sequence[Arm],
        budget: float,
        *,
        shares: ArrayLike | None = None,
        at_most: bool = False,
        name: str = "bandit",
    ) -> None:
        types = tuple(arms) if isinstance(arms, Sequence) else (arms,)
        if not types or not all(isinstance(arm, Arm) for arm in types):
            raise LipjaxError("a bandit needs an Arm, or a list of at least one")
        if not isinstance(budget, numbers.Real) or not 0 < float(budget) < 1:
            raise LipjaxError(
                f"the budget is the share of arms that are active, so it must be a number "
                f"strictly between 0 and 1, not {budget!r}"
            )
        if not isinstance(at_most, bool | np.bool_):
            raise LipjaxError(f"at_most must be true or false, not {at_most!r}")
        vars(self).update(
            arms=_numbered(types),
            budget=float(budget),
            shares=_shares(shares, types),
            at_most=bool(at_most),
            name=storable(name),
        )

    def replace(self, **changes: Any) -> "Bandit":
        """A copy with another `budget`, `shares`, `at_most` or `name`."""
        kept = {key: getattr(self, key) for key in ("budget", "shares", "at_most", "name")}
        other = Bandit(self.arms, **(kept | changes))
        derived = ("offsets", "type_of", "blocks", "rewards", "kernel")
        vars(other).update({key: vars(self)[key] for key in derived if key in vars(self)})
        return other

    def n_active(self, n_arms: int) -> int:
        """M = ⌈budget·N⌉, reading the budget as the decimal or simple fraction that it shows."""
        n_arms = whole("the number of arms N", n_arms, 2, MAX_ARMS)
        budget = Fraction(self.budget).limit_denominator(10**6)
        if float(budget) != self.budget:
            budget = Fraction(repr(self.budget))
        n_active = math.ceil(budget * n_arms)
        if n_active == n_arms:
            raise LipjaxError(
                f"at N = {n_arms} the budget {self.budget:g} activates every arm (M = N), which "
                f"leaves nothing to choose. Use N ≥ {math.ceil(1 / (1 - budget))}"
            )
        return n_active

    def type_counts(self, n_arms: int) -> np.ndarray:
        """The number of arms of each type, by largest remainder. Earlier types win ties."""
        quota = self.shares * n_arms
        counts = np.floor(quota).astype(np.int64)
        largest = np.argsort(np.round(counts - quota, 9), kind="stable")
        counts[largest[: n_arms - counts.sum()]] += 1
        return counts

    def at_size(self, n_arms: int) -> "Bandit":
        """The bandit that N arms really form: budget M/N, and shares in whole arms."""
        return self.replace(budget=self.n_active(n_arms) / n_arms, shares=self.type_counts(n_arms))

    @cached_property
    def offsets(self) -> np.ndarray:
        """[type + 1]: the first flat state of each type, then the number of flat states."""
        return np.cumsum([0, *(arm.n_states for arm in self.arms)])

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
        rewards = np.empty((self.n_states, 2))
        for block in self.blocks:
            rewards[block.flat] = block.rewards
        return rewards

    @cached_property
    def kernel(self) -> sparse.csr_array:
        """[row, next flat state]: all transition probabilities, sparse."""
        parts = []
        for block in self.blocks:
            k, x, u, y = entries = np.nonzero(block.transitions)
            parts.append((block.transitions[entries], 2 * block.flat[k, x] + u, block.flat[k, y]))
        data, rows, columns = (np.concatenate(part) for part in zip(*parts, strict=True))
        return sparse.csr_array((data, (rows, columns)), shape=(2 * self.n_states, self.n_states))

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
        return hashed.hexdigest()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Bandit) and (
            (self.arms, self.budget, self.at_most) == (other.arms, other.budget, other.at_most)
            and np.array_equal(self.shares, other.shares)
        )

    def __hash__(self) -> int:
        return hash((len(self.arms), self.budget))

    def __repr__(self) -> str:
        budget = f"{'at most ' if self.at_most else ''}{self.budget:g}"
        size = f"{len(self.arms)} type{'s' * (len(self.arms) > 1)}, {self.n_states} states"
        return f"Bandit({self.name!r}, {size}, budget {budget})"


def _numbered(arms: tuple[Arm, ...]) -> tuple[Arm, ...]:
    uses = Counter(arm.name for arm in arms)
    if len(uses) == len(arms):
        return arms
    renamed = tuple(object.__new__(Arm) for _ in arms)
    for k, (new, old) in enumerate(zip(renamed, arms, strict=True)):
        vars(new).update(vars(old), name=old.name if uses[old.name] == 1 else f"{old.name} {k}")
    check_distinct([arm.name for arm in renamed], "the arm name")
    return renamed


def _shares(given: ArrayLike | None, arms: tuple[Arm, ...]) -> np.ndarray:
    shares = np.ones(len(arms)) if given is None else as_floats(given, "shares")
    if shares.shape != (len(arms),):
        raise LipjaxError(f"shares has shape {shares.shape}, but there are {len(arms)} types")
    if not (valid := (shares >= 0) & (shares < 1e300)).all():
        k = int(valid.argmin())
        raise LipjaxError(f"arm {arms[k].name!r}: a share must be 0 or more, not {shares[k]:g}")
    if shares.sum() == 0:
        raise LipjaxError("the shares are all zero")
    if abs(shares.sum() - 1) > 1e-14:
        shares /= shares.sum()
    shares.flags.writeable = False
    return shares
