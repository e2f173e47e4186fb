"""The one interface that every policy has."""

from collections.abc import Callable
from typing import Any, NamedTuple, NoReturn, Protocol

import numpy as np
from jax import Array

from lipjax.bandit import Bandit
from lipjax.solve import Relaxation, relax
from lipjax.solve.priority_orders import Rule

Params = Any  # a pytree of arrays
Memory = Any  # another


class Problem(NamedTuple):
    """What a policy may know: the bandit that N arms really form, and its relaxation."""

    bandit: Bandit
    relaxation: Relaxation
    n_arms: int
    n_active: int  # 0 with costs, where `bandit.capacity(n_arms)` is what may be spent
    unsized: Bandit | None = None  # before its budget and shares were rounded to whole arms

    @classmethod
    def of(cls, bandit: Bandit, n_arms: int) -> "Problem":
        sized = bandit.at_size(n_arms)
        n_active = 0 if bandit.has_costs else bandit.n_active(n_arms)
        return cls(sized, relax(sized), int(n_arms), n_active, bandit)


class Outcomes(NamedTuple):
    """What a policy may do with some counts."""

    ways: np.ndarray  # int [way, flat state, action]
    weights: np.ndarray  # [way]: their chances


class Divisible(Protocol):
    """A pytree: a policy's rule as N → ∞."""

    def shares(self, mu: Array) -> Array:
        """[flat state, action, point], from the shares of all arms [flat state, point]."""


class Allocator(Protocol):
    """What is known of a rule on the counts of a model with costs, as an order is without them."""

    def divisible(self, relaxation: Relaxation) -> Divisible: ...

    def outcomes(self, problem: Problem, placements: np.ndarray) -> list[Outcomes]:
        """For each of the counts [placement, flat state]."""

    def draws(self, problem: Problem) -> bool:
        """Whether it leaves anything to chance."""

    def step_cost(self, problem: Problem) -> float:
        """Nanoseconds."""


def _no_memory(params: Params, key: Array, states: Array) -> Memory:
    return ()


def _remember_nothing(
    params: Params, key: Array, memory: Memory, states: Array, active: Array, moved: Array
) -> Memory:
    return memory


def _on_the_host(_: object) -> NoReturn:
    raise AssertionError("a kernel must not prepare a policy")


class _Parts(NamedTuple):
    name: str
    prepare: Callable[[Problem], Params]
    step: Callable[[Params, Array, Memory, Array], tuple[Memory, Array]]
    init: Callable[[Params, Array, Array], Memory] = _no_memory
    observe: Callable[[Params, Array, Memory, Array, Array, Array], Memory] = _remember_nothing
    allocate: Callable[[Params, Array, Array], Array] | None = None
    order: Rule | None = None
    step_cost: float = 0.0
    at_step: Callable[[Params, Array], Params] | None = None
    over_time: "Policy | None" = None
    deterministic: bool = False
    stacked: bool = False
    with_costs: "Policy | None" = None
    allocator: Allocator | None = None


_UNDECLARED = {"order": None, "over_time": None, "deterministic": False, "stacked": False}
_UNDECLARED |= {"with_costs": None, "allocator": None}


class Policy(_Parts):
    """A rule for who is activated. All but `prepare` are pure functions that JAX can trace.

    `states` is int32 [arm], in flat states, and `active` is bool [arm].

        prepare(problem) -> params                            once for each N, on the host
        init(params, key, states) -> memory
        step(params, key, memory, states) -> memory, active
        observe(params, key, memory, states, active, next_states) -> memory
        allocate(params, key, counts) -> active counts        both int64 [flat state]
        at_step(params, time) -> params                       what the three above get at that step

    A policy that depends only on how many arms are in each state can give `allocate`, the same
    rule on those counts. It then runs at any N.

    On a model with costs, `step` gives each arm's action as an integer, and `allocate` the numbers
    of arms [flat state, action]. Those that it gives no other action take action 0.

    The other fields are for lipjax's own policies. `order` declares a priority policy, which
    `priority` builds: engines may then follow that order and never call `step`. `step_cost` is
    about how many nanoseconds a step takes for each flat state, beyond the usual. `over_time` is
    the form that it takes under a horizon or a discount. `allocate` is `deterministic` if it
    ignores its key, and `stacked` if it also takes int32 counts, with replicates on a last axis.
    `with_costs` is the form that it takes on a model with costs, where `allocator` tells the exact
    engine and the mean field what `allocate` does.
    """

    __slots__ = ()

    def _replace(self, **changes: Any) -> "Policy":  # type: ignore[override]
        """With another function, the policy no longer declares what held for the old one."""
        if changes.keys() - {"name", "step_cost"}:
            changes = _UNDECLARED | changes
        return super()._replace(**changes)

    def traceable(self) -> "Policy":
        """Without its name and what runs on the host, so that policies which differ only in their
        data compare equal and share a compilation."""
        order = None if self.order is None else _on_the_host
        forms = {"over_time": None, "with_costs": None, "allocator": None}
        return super()._replace(name="", prepare=_on_the_host, order=order, **forms)  # type: ignore[arg-type]
