"""The learners' settings: our defaults, and those that the paper prints.

Step sizes and ε are Optax schedules: plain functions of a count. A number stands for a constant.
"""

import numbers
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields, replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from lipjax.errors import LipjaxError, checked_integer, unknown
from lipjax.policies import fingerprints
from lipjax.sampling.fusion import barrier

Schedule = Callable[[Array], ArrayLike]
ALGORITHMS = ("relaxed", "hard", "dqn", "restart", "whittle", "model")
PRESETS = ("default", "paper")


@dataclass(frozen=True)
class PowerDecay:
    """The schedule first·(1 + count/delay)^−power."""

    first: float
    delay: float = 1.0
    power: float = 0.0

    def __call__(self, count: ArrayLike) -> Array:
        slowing = jnp.log(1 + jnp.asarray(count, jnp.float32) / np.float32(self.delay))
        return np.float32(self.first) * jnp.exp(barrier(np.float32(-self.power) * slowing))


@dataclass(frozen=True)
class PaperEpsilon:
    """The schedule decay^count, down to 0.01."""

    decay: float

    def __call__(self, count: Array) -> ArrayLike:
        import optax  # slow to load, and the default preset does without it

        return optax.exponential_decay(1.0, 1, self.decay, end_value=0.01)(count)


def paper_subsidy_step(count: Array) -> Array:
    """β(n) = 1/(⌈n·log n/5000⌉ + 1), where n counts from 1."""
    n = count + 1.0
    return 1 / (jnp.ceil(n * jnp.log(n) / 5000) + 1)


@dataclass(frozen=True)
class OwnSchedule:
    """A user's function. It is known by what it computes, so an edited one finds no old kernel."""

    digest: str
    function: Schedule = field(compare=False)

    @classmethod
    def of(cls, function: Schedule) -> "OwnSchedule":
        try:
            with jax.enable_x64():
                # JAX would remember the trace of `function` itself, from before an edit.
                traced = jax.make_jaxpr(lambda count: function(count))(jnp.int64(0))
        except TypeError:  # the kernel traces it with its real arguments, and reports any fault
            return cls(fingerprints.unique(), function)
        return cls(fingerprints.of_traced(traced), function)

    def __call__(self, count: Array) -> ArrayLike:
        return self.function(count)


_EPSILON = PowerDecay(1.0, 500, 0.9)
_SUBSIDY_STEP = PowerDecay(0.03, 500, 1.0)


@dataclass(frozen=True)
class Settings:
    """How a learner runs. Each algorithm reads the fields that concern it."""

    tables: str = "type"  # one table for each "type", or for each "arm"
    epsilon: Schedule = _EPSILON  # of the step
    q_step: Schedule = PowerDecay(1.0, 4, 0.65)  # a(ν), of the visits ν to an entry
    subsidy_step: Schedule = _SUBSIDY_STEP  # β, of the step
    # λ moves along (ΣU − M)/N times the rewards' scale if set, and along ΣU − M if not.
    normalise_step: bool = True
    # Targets have the mean reward taken off, which shifts Q by a constant. The DQN also scales
    # its inputs and targets, and puts the current λ in the target, not the stored one.
    normalise_targets: bool = True
    bonus: float = 1.0  # targets gain bonus/√(1 + ν) times the rewards' spread
    estimate_p: bool = False  # restart: learn each p from the probes
    hidden: tuple[int, ...] = (64, 64)
    learning_rate: Schedule = PowerDecay(2e-3, 5000, 1.0)
    batch_size: int = 64
    buffer_size: int = 30_000
    target_every: int = 50  # steps between copies to the target network
    train_per_arm: bool = False  # a batch for each arm in each step, not one in all


def _ours(algorithm: str, n_arms: int) -> Settings:
    epsilon, subsidy_step = {
        "dqn": (PowerDecay(1.0, 1000, 1.2), PowerDecay(0.005, 5000, 0.8)),
        "restart": (PowerDecay(0.01, 100, 1.0), PowerDecay(0.2, 200, 0.8)),
        "whittle": (PowerDecay(1.0, 1000, 0.7), PowerDecay(0.01, 1000, 0.8)),
    }.get(algorithm, (_EPSILON, _SUBSIDY_STEP))
    if algorithm in ("relaxed", "hard", "whittle"):  # few arms must explore for longer
        slowing = min(n_arms / 100, 1) ** 0.25
        epsilon = replace(epsilon, power=round(epsilon.power * slowing, 3))
    return Settings(epsilon=epsilon, subsidy_step=subsidy_step)


def _papers(algorithm: str, ours: Settings) -> Settings:
    """Every setting that the paper prints, and ours for the rest."""
    if algorithm == "model":
        raise LipjaxError(f"the paper has no algorithm {algorithm!r}, so it has no preset for it")
    if algorithm == "restart":
        return replace(ours, epsilon=PowerDecay(0.01))
    plain = replace(ours, normalise_targets=False, bonus=0.0)
    if algorithm == "dqn":
        return replace(
            plain,
            epsilon=PaperEpsilon(0.9995),
            subsidy_step=paper_subsidy_step,
            normalise_step=False,
            hidden=(512, 256, 128),
            learning_rate=PowerDecay(1e-5),
            batch_size=32,
            buffer_size=1000,
            target_every=1,
            train_per_arm=True,
        )
    tabular = replace(plain, tables="arm", epsilon=PaperEpsilon(0.99))
    if algorithm == "whittle":
        # The paper prints no β for it. So little exploration needs a slower one than our default.
        return replace(tabular, subsidy_step=PowerDecay(0.003, 300, 0.8))
    return tabular


def choose(
    algorithm: str, preset: str = "default", n_arms: int = 100, **changes: object
) -> Settings:
    """The preset's settings for an algorithm, with `changes`."""
    if algorithm not in ALGORITHMS:
        raise unknown("algorithm", algorithm, ALGORITHMS)
    if preset not in PRESETS:
        raise unknown("preset", preset, PRESETS)
    settings = _ours(algorithm, n_arms)
    if preset == "paper":
        settings = _papers(algorithm, settings)
    settings = changed(settings, changes)
    if settings.tables == "arm" and algorithm in ("dqn", "model"):
        raise LipjaxError(f"{algorithm!r} pools the arms of a type, so its tables cannot be 'arm'")
    return settings


def changed(settings: Settings, changes: Mapping[str, object]) -> Settings:
    checked = {name: _checked(name, value) for name, value in changes.items()}
    return replace(settings, **checked)  # type: ignore[arg-type]


def _checked(name: str, value: object) -> object:
    """A setting must be of the same kind as its default."""
    known = [setting.name for setting in fields(Settings)]
    if name not in known:
        raise unknown("setting", name, known)
    default = getattr(Settings, name)
    if name == "tables":
        if value not in ("arm", "type"):
            raise unknown("kind of table", value, ["arm", "type"])
        return value
    if callable(default):
        return _schedule(name, value)
    if isinstance(default, bool):
        if not isinstance(value, bool):
            raise LipjaxError(f"{name} must be true or false, not {value!r}")
        return value
    if isinstance(default, float):
        if isinstance(value, numbers.Real) and not isinstance(value, bool):
            number = float(value)
            if 0 <= number < np.inf:
                return number
        raise LipjaxError(f"{name} must be a number from 0 up, not {value!r}")
    if isinstance(default, tuple):
        widths = np.atleast_1d(np.asarray(value)).tolist()
        return tuple(checked_integer("a layer's width", width, 1) for width in widths)
    return checked_integer(name, value, 1)


def _schedule(name: str, value: object) -> Schedule:
    most = 1 if name in ("epsilon", "q_step") else np.inf
    if isinstance(value, numbers.Real) and 0 <= float(value) <= most:
        return PowerDecay(float(value))
    if not callable(value):
        raise LipjaxError(f"{name} must be a schedule, or a number from 0 to {most}")
    if isinstance(value, PowerDecay | PaperEpsilon) or value is paper_subsidy_step:
        return value
    return OwnSchedule.of(value)


def sampled(schedule: Callable[..., ArrayLike]) -> dict[int, float]:
    """A schedule's values at many counts, by which it is known."""
    counts = np.unique(np.geomspace(1, 1e8, 100).astype(int)) - 1
    return {int(count): float(f"{np.asarray(schedule(count)).item():.6g}") for count in counts}


def describe(settings: Settings) -> dict[str, object]:
    """The settings as plain data."""

    def plain(value: object) -> object:
        if isinstance(value, PowerDecay):
            return repr(value)
        if callable(value):
            return sampled(value)
        return value

    return {name: plain(value) for name, value in vars(settings).items()}


def own_code(settings: Settings) -> list[str]:
    """The fingerprints of a user's schedules, which can differ between the `sampled` counts."""
    return [value.digest for value in vars(settings).values() if isinstance(value, OwnSchedule)]
