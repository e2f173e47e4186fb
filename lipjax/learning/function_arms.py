"""A user's own arm, given as a JAX function: (key, state, action) → (next state, reward)."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from lipjax.errors import LipjaxError, checked_integer
from lipjax.formats.size_limits import MAX_STATES
from lipjax.learning.interface import LARGEST_REWARD, Transition
from lipjax.policies import fingerprints
from lipjax.sampling import callbacks, fusion, philox
from lipjax.sampling.fusion import barrier, vmap_or_loop

Step = Callable[[Array, Array, Array], tuple[ArrayLike, ArrayLike]]
Start = ArrayLike | Callable[[Array], ArrayLike]

_STARTING = 2**32 - 2  # the position in a seed's stream that draws its arms' first states
_SAMPLE_ARMS, _SAMPLE_STEPS = 64, 200


@jax.tree_util.register_static
@dataclass(frozen=True)
class FunctionArm:
    """It is known by what it computes, so an edited function finds no old result or kernel."""

    digest: str
    n_states: int | None  # None if a state is a vector of features
    like: jax.ShapeDtypeStruct  # a state
    function: Step = field(compare=False)
    start: Callable[[Array], ArrayLike] = field(compare=False)

    def first_states(self, origin: Array, n_arms: int) -> Array:
        keys = _keys(philox.bits(origin, _STARTING), n_arms)
        return vmap_or_loop(lambda key: jnp.asarray(self.start(key)), keys)

    def unchecked(self, stream: Array, states: Array, active: Array) -> Transition:
        def one(key: Array, state: Array, action: Array) -> tuple[Array, Array]:
            moved, reward = self.function(key, state, action)
            return jnp.asarray(moved), jnp.asarray(reward, jnp.float64)

        moved, rewards = vmap_or_loop(
            one, _keys(stream, len(states)), states, active.astype(jnp.int32)
        )
        return Transition(states, active, rewards, moved)

    def is_state(self, states: Array) -> Array:
        """bool [arm]."""
        if self.n_states is None:
            return jnp.isfinite(states.reshape(len(states), -1)).all(axis=1)
        return (states >= 0) & (states < self.n_states) & (states == jnp.floor(states))

    def step(self, stream: Array, states: Array, active: Array) -> Transition:
        """A kernel cannot raise, so a fault makes the reward NaN, which `check` looks for."""
        seen = self.unchecked(stream, states, active)
        sound = self.is_state(seen.moved) & (jnp.abs(seen.rewards) <= LARGEST_REWARD)
        moved = seen.moved.astype(self.like.dtype)
        if self.n_states is not None:  # tables are read without a check of bounds
            moved = jnp.clip(moved, 0, self.n_states - 1)
        rewards, moved = barrier((jnp.where(sound, seen.rewards, jnp.nan), moved))
        return Transition(states, active, rewards, moved)

    def check(self, rewards: np.ndarray, time: int) -> None:
        if np.isnan(rewards).any():
            raise LipjaxError(
                f"by step {time:,}, the arm's function had given a bad next state or reward. "
                f"{self.promise}"
            )

    @property
    def promise(self) -> str:
        if self.n_states is None:
            return "Rewards and features must be finite"
        return f"Rewards must be finite, and states whole numbers from 0 to {self.n_states - 1}"


def _keys(stream: Array, count: int) -> Array:
    return philox.as_key(barrier(philox.bits(stream, jnp.arange(count))))


def _uniform(n_states: int, key: Array) -> Array:
    return jax.random.randint(key, (), 0, n_states)


def _fixed(state: np.ndarray, key: Array) -> Array:
    return jnp.asarray(state)


def checked(function: Step, n_states: int | None, start: Start | None) -> FunctionArm:
    """Trace the function once, and refuse it if it is not an arm."""
    if n_states is not None:
        n_states = checked_integer("n_states", n_states, 1, MAX_STATES)
    draw: Callable[[Array], ArrayLike]
    if callable(start):
        draw = start
    elif start is not None:
        draw = partial(_fixed, np.array(start))
    elif n_states is not None:
        draw = partial(_uniform, n_states)
    else:
        raise LipjaxError(
            "for an arm given as a function, give `n_states` if its states are numbered, or "
            "`start` if they are vectors of features"
        )
    with jax.enable_x64():
        like = _state_type(function, draw, n_states)

        def both(key: Array, state: Array, action: Array) -> object:
            return draw(key), function(key, state, action)

        traced = jax.make_jaxpr(both)(jax.random.key(0), like, jnp.int32(0))
        digest = fingerprints.of_traced(traced, f"{n_states} ")
    return FunctionArm(digest, n_states, like, function, draw)


def _state_type(
    function: Step, draw: Callable[[Array], ArrayLike], n_states: int | None
) -> jax.ShapeDtypeStruct:
    key = jax.random.key(0)
    (first,) = _traced("`start`", lambda: (jnp.asarray(draw(key)),))
    if n_states is not None:
        if first.shape != ():
            raise LipjaxError(f"with `n_states` a state is one number, not of shape {first.shape}")
        first = jax.ShapeDtypeStruct((), jnp.int32)

    def pair(state: Array) -> tuple[Array, Array]:
        given = function(key, state, jnp.int32(0))
        if not isinstance(given, tuple | list) or len(given) != 2:
            raise LipjaxError("the arm's function must return a pair: (next state, reward)")
        return jnp.asarray(given[0]), jnp.asarray(given[1])

    moved, reward = _traced("the arm's function", pair, first)
    if reward.shape != ():
        raise LipjaxError(
            f"the arm's function must return (next state, reward) for one arm, and its reward "
            f"has shape {reward.shape}"
        )
    if moved.shape != first.shape or moved.size == 0:
        raise LipjaxError(
            f"the arm's function turns a state of shape {first.shape} into one of {moved.shape}"
        )
    if n_states is not None:
        return first
    # A start written as [0, 0] must not round the states that follow it.
    return jax.ShapeDtypeStruct(first.shape, jnp.promote_types(first.dtype, moved.dtype))


def _traced(
    what: str, function: Callable[..., tuple[Array, ...]], *arguments: object
) -> tuple[jax.ShapeDtypeStruct, ...]:
    try:
        return jax.eval_shape(function, *arguments)
    except LipjaxError:
        raise
    except (TypeError, ValueError, IndexError) as error:
        cause = str(error).partition("\n")[0]
        raise LipjaxError(
            f"JAX cannot trace {what}: {cause}. It gets JAX arrays, so use jax.numpy and "
            f"jax.random, and jnp.where in place of `if`"
        ) from error


@partial(fusion.jit, static_argnums=0)
def _first_states(n_arms: int, arm: FunctionArm, origins: Array) -> Array:
    return vmap_or_loop(lambda origin: arm.first_states(origin, n_arms), origins)


def draw_states(arm: FunctionArm, n_arms: int, origins: np.ndarray) -> np.ndarray:
    """[seed, arm, ...]."""
    states = callbacks.call_interruptibly(_first_states, n_arms, arm, origins)
    with jax.enable_x64():
        flat = states.reshape(-1, *arm.like.shape)
        if not (sound := np.asarray(arm.is_state(flat))).all():
            raise LipjaxError(f"`start` gave {np.asarray(flat)[sound.argmin()]}. {arm.promise}")
    return np.asarray(states).astype(arm.like.dtype)


@partial(fusion.jit, static_argnums=0)
def _random_run(arm: FunctionArm, budget: Array, origin: Array, first: Array) -> Transition:
    """[step, arm, ...], with arms activated at random."""

    def step(states: Array, time: Array) -> tuple[Array, Transition]:
        stream = philox.bits(origin, time)
        active = philox.uniform(philox.branch(stream, 1), jnp.arange(len(states))) < budget
        seen = arm.unchecked(stream, states, active)
        return seen.moved.astype(arm.like.dtype), seen

    return lax.scan(step, jnp.asarray(first), jnp.arange(_SAMPLE_STEPS))[1]


def sample(arm: FunctionArm, budget: float, origin: np.uint64) -> np.ndarray:
    """States [example, ...] that arms pass through when they are activated at random.

    They scale a network's inputs. This short run also finds most faults, and can say where.
    """
    (first,) = draw_states(arm, _SAMPLE_ARMS, np.array([origin]))
    steps = callbacks.call_interruptibly(_random_run, arm, budget, origin, first)
    seen = Transition._make(np.concatenate(part) for part in steps)
    with jax.enable_x64():
        sound = np.asarray(arm.is_state(seen.moved)) & (np.abs(seen.rewards) <= LARGEST_REWARD)
    if not sound.all():
        state, active, reward, moved = (part[sound.argmin()] for part in seen)
        raise LipjaxError(
            f"in state {state} under action {int(active)}, the arm's function gave the next state "
            f"{moved} and the reward {reward}. {arm.promise}"
        )
    return np.asarray(seen.states)
