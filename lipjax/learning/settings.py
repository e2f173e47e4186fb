"""The learners' settings: our defaults, and those that the paper prints.

Step sizes and ε are Optax schedules: plain functions of a count. A number stands for a constant.
"""

import numbers
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import Any

import jax.numpy as jnp
import numpy as np
import optax

from lipjax.errors import LipjaxError, unknown, whole
from lipjax.sampling.fusion import stored

Schedule = Callable[[Any], Any]
ALGORITHMS = ("relaxed", "hard", "dqn", "restart", "whittle", "model")
PRESETS = ("default", "paper")


@dataclass(frozen=True)
class PowerDecay:
    """The schedule first·(1 + count/delay)^−power."""

    first: float
    delay: float = 1.0
    power: float = 0.0

    def __call__(self, count: Any) -> Any:
        slowing = jnp.log(1 + jnp.asarray(count, jnp.float32) / np.float32(self.delay))
        return np.float32(self.first) * jnp.exp(stored(np.float32(-self.power) * slowing))


def paper_subsidy_step(count: Any) -> Any:
    """β(n) = 1/(⌈n·log n/5000⌉ + 1), where n counts from 1."""
    n = count + 1.0
    return 1 / (jnp.ceil(n * jnp.log(n) / 5000) + 1)


@dataclass(frozen=True)
class Settings:
    """How a learner runs. Each algorithm reads the fields that concern it."""

    tables: str = "type"  # one table for each "type", or for each "arm"
    epsilon: Schedule = PowerDecay(1.0, 500, 0.9)  # of the step
    q_step: Schedule = PowerDecay(1.0, 4, 0.65)  # a(ν), of the visits ν to an entry
    subsidy_step: Schedule = PowerDecay(0.03, 500, 1.0)  # β, of the step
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


_DEFAULTS: dict[str, dict[str, Any]] = {
    "dqn": {"subsidy_step": PowerDecay(0.005, 5000, 0.8), "epsilon": PowerDecay(1.0, 1000, 1.2)},
    "restart": {"epsilon": PowerDecay(0.01, 100, 1.0), "subsidy_step": PowerDecay(0.2, 200, 0.8)},
    "whittle": {"epsilon": PowerDecay(1.0, 1000, 0.7), "subsidy_step": PowerDecay(0.01, 1000, 0.8)},
}
_PAPER_TABLES = {
    "tables": "arm",
    "epsilon": optax.exponential_decay(1.0, 1, 0.99, end_value=0.01),
    "normalise_targets": False,
    "bonus": 0.0,
}
_PAPER: dict[str, dict[str, Any]] = {
    "relaxed": _PAPER_TABLES,
    "hard": _PAPER_TABLES,
    # The paper prints no β for it. So little exploration needs a slower one than our default.
    "whittle": _PAPER_TABLES | {"subsidy_step": PowerDecay(0.003, 300, 0.8)},
    "restart": {"epsilon": PowerDecay(0.01)},
    "dqn": {
        "epsilon": optax.exponential_decay(1.0, 1, 0.9995, end_value=0.01),
        "subsidy_step": paper_subsidy_step,
        "normalise_step": False,
        "normalise_targets": False,
        "bonus": 0.0,
        "hidden": (512, 256, 128),
        "learning_rate": PowerDecay(1e-5),
        "batch_size": 32,
        "buffer_size": 1000,
        "target_every": 1,
        "train_per_arm": True,
    },
}


def choose(algorithm: str, preset: str = "default", n_arms: int = 100, **changes: Any) -> Settings:
    """The preset's settings for an algorithm, with `changes`."""
    if algorithm not in ALGORITHMS:
        raise unknown("algorithm", algorithm, ALGORITHMS)
    if preset not in PRESETS:
        raise unknown("preset", preset, PRESETS)
    if preset == "paper" and algorithm not in _PAPER:
        raise LipjaxError(f"the paper has no algorithm {algorithm!r}, so it has no preset for it")
    base: dict[str, Any] = {"epsilon": Settings.epsilon} | _DEFAULTS.get(algorithm, {})
    if algorithm in ("relaxed", "hard", "whittle"):  # few arms must explore for longer
        slower = round(base["epsilon"].power * min(n_arms / 100, 1) ** 0.25, 3)
        base["epsilon"] = replace(base["epsilon"], power=slower)
    base |= _PAPER[algorithm] if preset == "paper" else {}
    settings = replace(Settings(**base), **{key: _checked(key, changes[key]) for key in changes})
    if settings.tables == "arm" and algorithm in ("dqn", "model"):
        raise LipjaxError(f"{algorithm!r} pools the arms of a type, so its tables cannot be 'arm'")
    return settings


def _checked(name: str, value: Any) -> Any:
    known = [field.name for field in fields(Settings)]
    if name not in known:
        raise unknown("setting", name, known)
    default = getattr(Settings, name)
    if name == "tables":
        if value not in ("arm", "type"):
            raise unknown("kind of table", value, ["arm", "type"])
    elif callable(default):
        most = 1 if name in ("epsilon", "q_step") else np.inf
        if isinstance(value, numbers.Real) and 0 <= float(value) <= most:
            return PowerDecay(float(value))
        if not callable(value):
            raise LipjaxError(f"{name} must be a schedule, or a number from 0 to {most}")
    elif isinstance(default, bool):
        if not isinstance(value, bool):
            raise LipjaxError(f"{name} must be true or false, not {value!r}")
    elif isinstance(default, float):
        if (
            isinstance(value, bool)
            or not isinstance(value, numbers.Real)
            or not 0 <= float(value) < np.inf
        ):
            raise LipjaxError(f"{name} must be a number from 0 up, not {value!r}")
        return float(value)
    elif isinstance(default, tuple):
        return tuple(whole("a layer's width", width, 1) for width in np.atleast_1d(value).tolist())
    else:
        return whole(name, value, 1)
    return value


def describe(settings: Settings) -> dict[str, Any]:
    """The settings as plain data. A schedule is known by its values at many counts."""

    def plain(value: Any) -> Any:
        if isinstance(value, PowerDecay):
            return repr(value)
        if callable(value):
            counts = np.unique(np.geomspace(1, 1e8, 100).astype(int)) - 1
            return {int(count): float(f"{float(value(count)):.6g}") for count in counts}
        return value

    return {field.name: plain(getattr(settings, field.name)) for field in fields(Settings)}
